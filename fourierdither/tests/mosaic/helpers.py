"""The star grid: bright stars at random phases, seen by frames at any offset and roll."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, optimize, special

from ..skies import Stars, observe, tangent_wcs

SIZE = 96
PATTERNS = {
    "2-point line": ([(0, 0), (2.5, 1.5)], 0),
    "3-point line": ([(0, 0), (3.33, 3.33), (6.67, 6.67)], 0),
    "box": ([(0, 0), (4.0, 1.5), (2.5, 4.0), (-1.5, 2.5)], 0),
    "one phase": ([(0, 0), (3.17, -1.04), (-1.95, 2.18), (1.13, 4.12)], 0),
    "four rolls": ([(0, 0), (3.2, -1.7), (-2.4, 2.9), (1.6, 0.3)], [0, 17, 48, 71]),
    "three rolls of two": (
        [(0, 0), (2.5, 1.5), (-1.2, 0.7), (1.3, 2.2), (0.4, -2.1), (2.9, -0.6)],
        [0, 0, 25, 25, 63, 63],
    ),
}


@dataclass(frozen=True)
class Smear:
    """A blur that is no Gaussian: a line of a length at an angle in degrees, and a disc."""

    length: float = 0.0
    angle: float = 0.0
    radius: float = 0.0

    def response(self, fx, fy):
        along = fx * np.cos(np.radians(self.angle)) + fy * np.sin(np.radians(self.angle))
        waves = 2 * np.pi * self.radius * np.hypot(fx, fy) + 1e-9
        return np.sinc(self.length * along) * 2 * special.j1(waves) / waves


TRAILS = (0.0, Smear(1.2, 20), Smear(0.8, 110), Smear(radius=0.7))


def seeing(count):
    """Return the sigmas of the Gaussian blurs of so many frames."""
    return np.linspace(0.1, 0.45, count)


@cache
def star_profile(cutoff=0.96, blur=0.0):
    if not blur:
        return Stars(0, 0, 1, cutoff).spline
    spline = star_profile(cutoff)
    if not isinstance(blur, Smear):
        return ndimage.gaussian_filter(spline, blur * Stars.FINE)
    f = np.fft.fftfreq(len(spline), 1 / Stars.FINE)
    return np.fft.ifft2(np.fft.fft2(spline) * blur.response(f, f[:, None])).real


class StarGrid:
    """Stars 12 px apart. Each frame sees them with its own square pixel, which turns with it."""

    def __init__(self, seed=0, side=5, flux=1e5, size=SIZE, cutoff=0.96):
        rng = np.random.default_rng(seed)
        steps = (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2) * 12
        self.size, self.cutoff, self.standard = size, cutoff, tangent_wcs(size)
        self.places = steps + (size - 1) / 2 + rng.uniform(-0.5, 0.5, steps.shape)
        self.world = self.standard.wcs_pix2world(self.places, 0)
        self.flux = np.resize(flux, len(steps))

    def seen(self, wcs, x, y, blur=0.0):
        """Return what pixels of a camera would hold if they were centred on (x, y)."""
        image, spline = np.zeros(x.shape), star_profile(self.cutoff, blur)
        for (x0, y0), flux in zip(wcs.all_world2pix(self.world, 0), self.flux, strict=True):
            near = np.hypot(x - x0, y - y0) < 20
            at = (np.array([y[near] - y0, x[near] - x0]) + Stars.REACH) * Stars.FINE
            image[near] += flux * ndimage.map_coordinates(spline, at, order=5, prefilter=False)
        return image

    def frames(self, offsets, rolls=0, rng=None, blurs=0.0, **keywords):
        y, x = np.indices((self.size, self.size))
        rolls, blurs = (np.broadcast_to(v, len(offsets)) for v in (rolls, blurs))
        wcss = [
            tangent_wcs(self.size, roll=roll, shift=offset, **keywords)
            for offset, roll in zip(offsets, rolls, strict=True)
        ]
        images = [self.seen(wcs, x, y, blur) for wcs, blur in zip(wcss, blurs, strict=True)]
        frames = observe(images, rng, meta={"EXPTIME": 100.0})
        for frame, wcs in zip(frames, wcss, strict=True):
            frame.wcs = wcs
        return frames

    def truth(self, frames, mosaic, blurs=0.0):
        """Return the mean of the scenes that the frames see, per pixel of the mosaic."""
        world = mosaic.wcs.all_pix2world(*np.indices(mosaic.shape)[::-1], 0)
        scenes = [
            self.seen(f.wcs, *f.wcs.all_world2pix(*world, 0), blur)
            for f, blur in zip(frames, np.broadcast_to(blurs, len(frames)), strict=True)
        ]
        return (np.mean(scenes, axis=0) + 100) / mosaic.meta["FDSUBX"] ** 2

    def measure(self, image, mosaic):
        """Return each star's x, y and FWHM by a Gaussian fit, in input pixels, flux and trough."""
        k = mosaic.meta["FDSUBX"]
        places = mosaic.wcs.all_world2pix(self.world, 0)
        return np.array([measure_star(image - 100 / k**2, *place, k) for place in places]).T

    def stamps(self, image, mosaic):
        """Return the stars out to 4 px, each centred by a Fourier shift and with a sum of 1."""
        k, stamps = mosaic.meta["FDSUBX"], []
        for x, y in mosaic.wcs.all_world2pix(self.world, 0):
            i, j = round(y), round(x)
            spectrum = np.fft.fft2(image[i - 6 * k : i + 6 * k + 1, j - 6 * k : j + 6 * k + 1])
            stamp = np.fft.ifft2(ndimage.fourier_shift(spectrum, (i - y, j - x))).real - 100 / k**2
            stamps.append(stamp[2 * k : -2 * k, 2 * k : -2 * k])
        return stamps / np.sum(stamps, axis=(1, 2), keepdims=True)

    def difference(self, image, mosaic):
        """Return the largest difference between a star and the stars' mean, over its peak."""
        stamps = self.stamps(image, mosaic)
        return np.abs(stamps - stamps.mean(axis=0)).max() / stamps.mean(axis=0).max()


def measure_star(image, x0, y0, k):
    reach = int(7 * k)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] + np.round([[[y0]], [[x0]]])
    values, radius = image[y.astype(int), x.astype(int)], np.hypot(x - x0, y - y0) / k
    core = radius < 3

    def misfit(p):
        squares = ((x[core] - p[0]) ** 2 + (y[core] - p[1]) ** 2) / k**2
        return p[3] * np.exp(-4 * np.log(2) * squares / p[2] ** 2) + p[4] - values[core]

    fit = optimize.leastsq(misfit, [x0, y0, 1.5, values[core].max(), 0])[0]
    flux = np.sum(values * np.clip((4.5 - radius) * k + 0.5, 0, 1))
    return fit[0] / k, fit[1] / k, abs(fit[2]), flux, values[radius < 7].min() / values[core].max()


def disc(shape, x0, y0, radius):
    y, x = np.indices(shape)
    return (np.hypot(x - x0, y - y0) < radius).astype(float)


def star_grid_figures(grid, frames, combiner, blurs=0.0):
    """Return how a mosaic of the star grid compares with the mean of what its frames saw."""
    mosaic = combiner.combine()
    truth = grid.truth(frames, mosaic, blurs)
    found, true = grid.measure(mosaic.data, mosaic), grid.measure(truth, mosaic)
    x0, y0 = mosaic.wcs.all_world2pix(grid.world, 0).mean(axis=0)
    inside = disc(mosaic.shape, x0, y0, 76) > 0
    # Blank sky within all frames. An interlace gives each pixel one frame's noise over N / 4.
    places = [(x0 + 72 * np.cos(a), y0 + 72 * np.sin(a)) for a in np.arange(4) * np.pi / 2 + 0.1]
    apertures = np.array([disc(mosaic.shape, *place, 4) for place in places])
    ideal = apertures.sum(axis=(1, 2)) * 125 / 16 / (len(frames) / 4)
    return {
        "error": np.abs(mosaic.data - truth)[inside].max() / (truth.max() - 25),
        "difference": grid.difference(mosaic.data, mosaic),
        "centroid": np.std(found[:2] - true[:2]),
        "noise": np.sqrt(np.mean(combiner.aperture_variance(apertures).value / ideal)),
        "fwhm": found[2].mean() / true[2].mean(),
        "flux": np.abs(found[3] / true[3] - 1).max(),
    }
