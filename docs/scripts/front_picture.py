"""A quasar among stars, in seeing that changes: the README's picture and its table.

Run as a script, this measures the table, and writes it and the picture for the README.
"""

import os
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import readme_table
from astropy.table import Table
from astropy.visualization import AsinhStretch, ImageNormalize
from common import SCRIPTS, drizzle_images, pixel_maps, record, stamp, write_table
from photutils.psf import ImagePSF, PSFPhotometry
from scipy import ndimage, signal

from fourierdither import MosaicCombiner
from fourierdither.tests.mosaic.helpers import PATTERNS, StarGrid, seeing
from fourierdither.tests.skies import observe

GEOMETRIES = {"box": "4-point box", "3-point line": "3-point line", "four rolls": "four rolls"}
PIXFRACS = (0.6, 0.8, 1.0)
SIZE, SKY = 120, 25  # a frame's side, and the sky in an output pixel
NUCLEUS, HOST = 3e5, 1e5  # electrons in a frame
FINE = 4  # samples along a pixel, for drawing the host
# Output pixels from the middle of a PSF, of the part of the host that is judged, and of a panel.
PSF_REACH, HOST_REACH, VIEW = 12, 8, 14


def host_galaxy(x, y):
    """Return a two-armed spiral's light at (x, y) px from its middle, in no particular unit."""
    radius, angle = np.hypot(x, y / 0.8) + 1e-9, np.arctan2(y / 0.8, x)
    arms = np.cos(angle - 1.8 * np.log(radius)) ** 6 * radius**2 / (radius**2 + 2)
    return np.exp(-radius / 2.2) * (0.35 + arms)


class Field:
    """Forty equal stars around a quasar, and their mosaic."""

    def __init__(self, pattern):
        self.stars, self.point = StarGrid(side=7, size=SIZE), StarGrid(1, 1, 1, SIZE)
        outer = np.abs(self.stars.places - SIZE / 2).max(axis=1) > 18
        self.stars.world, self.stars.flux = self.stars.world[outer], self.stars.flux[outer]
        self.blurs = seeing(len(PATTERNS[pattern][0]))
        plain = self.stars.frames(*PATTERNS[pattern], blurs=self.blurs)
        y, x = np.indices((SIZE, SIZE))
        self.hosts, images = [], []
        for frame, blur in zip(plain, self.blurs, strict=True):
            self.hosts.append(self.host(frame.wcs, blur))
            nucleus = NUCLEUS * self.point.seen(frame.wcs, x, y, blur)
            images.append(frame.data - 4 * SKY + nucleus + self.hosts[-1][::FINE, ::FINE])
        self.frames = observe(images, np.random.default_rng(0), meta={"EXPTIME": 100.0})
        for frame, model in zip(self.frames, plain, strict=True):
            frame.wcs = model.wcs
        self.combiner = MosaicCombiner(self.frames)
        self.combiner.reject_outliers()
        self.mosaic = self.combiner.combine()
        self.places = self.mosaic.wcs.all_world2pix(self.stars.world, 0)
        self.quasar = self.mosaic.wcs.all_world2pix(self.point.world, 0)[0]
        self.maps = pixel_maps(self.frames, self.mosaic.wcs)

    def host(self, wcs, blur):
        """Return what a frame's pixels would see of the host, at FINE places along each."""
        y, x = np.indices((SIZE * FINE, SIZE * FINE)) / FINE
        on_sky = self.point.standard.all_world2pix(*wcs.all_pix2world(x, y, 0), 0)
        light = host_galaxy(*(np.array(on_sky).T - self.point.places[0]).T)
        x0, y0 = wcs.all_world2pix(self.point.world, 0)[0]
        dy, dx = np.indices((40 * FINE + 1,) * 2) / FINE - 20
        psf = self.point.seen(wcs, x0 + dx, y0 + dy, blur)
        return signal.fftconvolve(HOST * light / light.sum(), psf, mode="same")

    def true_host(self):
        """Return the mean of the hosts that the frames see, on the mosaic's grid."""
        world = self.mosaic.wcs.all_pix2world(*np.indices(self.mosaic.shape)[::-1], 0)
        seen = [
            ndimage.map_coordinates(host, np.array(frame.wcs.all_world2pix(*world, 0))[::-1] * FINE)
            for frame, host in zip(self.frames, self.hosts, strict=True)
        ]
        return np.mean(seen, axis=0) / 4

    def drizzled(self, images, pixfrac):
        return drizzle_images(images, self.maps, self.mosaic.shape, pixfrac) / 4

    def mean_star(self, image):
        """Return the mean of an image's stars, each centred on its true place."""
        stars = [
            shifted(stamp(image - SKY, x, y, PSF_REACH), round(x) - x, round(y) - y)
            for x, y in self.places
        ]
        mean = np.mean(stars, axis=0)
        mean -= np.median(mean[[0, -1]])  # the rim holds the light of neighbours
        return mean / mean.sum()

    def results(self):
        """Return each method's image, its PSF, and its image of the host alone."""
        hosts, middle = [host[::FINE, ::FINE] for host in self.hosts], len(self.mosaic.psf) // 2
        psf = stamp(self.mosaic.psf, middle, middle, min(middle, PSF_REACH))
        results = {"mosaic": (self.mosaic.data, psf, self.combiner.apply(hosts))}
        for pixfrac in PIXFRACS:
            image = self.drizzled([frame.data for frame in self.frames], pixfrac)
            host = self.drizzled(hosts, pixfrac)
            results[f"drizzle {pixfrac}"] = image, self.mean_star(image), host
        return results


field_of = cache(Field)


def shifted(image, dx, dy):
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), (dy, dx))).real


def psf_model(psf):
    """Return photutils' model of a PSF, resampled so that its spline adds no error of its own."""
    for axis in (0, 1):
        psf = signal.resample(psf, FINE * psf.shape[axis], axis=axis)
    return ImagePSF(psf[: 1 - FINE, : 1 - FINE], oversampling=FINE)


def fit_stars(image, psf, places):
    """Return photutils' x, y and flux of the sources near some places."""
    start = Table({"x": places[:, 0], "y": places[:, 1], "flux": np.full(len(places), 1e5)})
    photometry = PSFPhotometry(psf_model(psf), fit_shape=11)
    table = photometry(np.nan_to_num(image), init_params=start)
    return np.transpose([table["x_fit"], table["y_fit"]]), np.array(table["flux_fit"])


def without_nucleus(field, image, psf, host):
    """Subtract the PSF where it best fits the nucleus, given a perfect model of the host."""
    (place,), (flux,) = fit_stars(image - SKY - host, psf, field.quasar[None])
    y, x = np.indices(image.shape)
    return image - SKY - psf_model(psf).evaluate(x, y, flux, *place)


def host_error(field, image, psf, host):
    """Return the rms of what the nucleus leaves, over the host's mean light there."""
    left = without_nucleus(field, image, psf, host) - host
    left, light = (stamp(values, *field.quasar, HOST_REACH) for values in (left, host))
    return np.sqrt(np.mean(left**2)) / light.mean()


def measure():
    """Return the table's rows."""
    titles = "FWHM (px),stars differ by,position scatter (px),flux scatter,error on the host"
    rows = [["frames", "method", *titles.split(",")]]
    for pattern, name in GEOMETRIES.items():
        field = field_of(pattern)
        for method, (image, psf, host) in field.results().items():
            places, flux = fit_stars(image - SKY, psf, field.places)
            cells = [
                f"{field.stars.measure(image, field.mosaic)[2].mean():.2f}",
                f"{field.stars.difference(image, field.mosaic):.1%}",
                f"{np.sqrt(np.var(places - field.places, axis=0).mean()) / 2:.3f}",
                f"{flux.std() / flux.mean():.2%}",
                f"{host_error(field, image, psf, host):.0%}",
            ]
            rows.append([name if method == "mosaic" else "", method, *cells])
    return rows


def draw():
    """Draw the quasar, and its host after each method's PSF is subtracted."""
    field = field_of("box")
    results, truth = field.results(), field.true_host()
    hosts = {method: without_nucleus(field, *result) for method, result in results.items()}
    best = min(list(results)[1:], key=lambda method: host_error(field, *results[method]))
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.45), dpi=100, layout="constrained")
    peak = truth.max()
    norm = ImageNormalize(vmin=-0.1 * peak, vmax=1.3 * peak)
    frame = field.frames[0]
    place = frame.wcs.all_world2pix(field.point.world, 0)[0]
    bright = ImageNormalize(vmin=0, stretch=AsinhStretch(0.02))
    panels = [
        ("A quasar in one of four frames", "", frame.data - 4 * SKY, bright),
        ("Its true host", "", truth, norm),
        ("drizzle, less the PSF", f"at its best pixfrac, {best.split()[1]}", hosts[best], norm),
        ("fourierdither, less the PSF", "mosaic, with no option", hosts["mosaic"], norm),
    ]
    for ax, (title, label, image, scale) in zip(axes, panels, strict=True):
        view = (*place, VIEW // 2) if ax is axes[0] else (*field.quasar, VIEW)
        ax.imshow(stamp(image, *view), origin="lower", cmap="magma", norm=scale)
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, size=13)
        ax.set_xlabel(label, size=12)
    return figure


def update_readme(rows):
    write_table("psf_photometry", rows)
    readme_table.write()
    plt.close(figure := draw())
    figure.savefig(SCRIPTS.parent / "demo.png")


def quasar():
    """For the manual: check the table, and draw the picture."""
    rows = measure()
    if os.environ.get("FOURIERDITHER_UPDATE_TABLES"):
        update_readme(rows)
    record("psf_photometry", rows)
    draw()


if __name__ == "__main__":
    update_readme(measure())
