"""Stars seen through any WCS, and their places and fluxes in a result."""

import numpy as np
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from photutils.aperture import CircularAperture
from scipy import ndimage
from scipy.special import erf

from ..mosaic.helpers import PATTERNS, star_profile
from ..skies import Stars, observe, tangent_wcs

STEPS = np.array([(0, 0), (4.52, 1.03), (2.47, 5.54), (-1.96, 3.48)])
TRUSTED = {"offsets": "wcs", "background": None, "scaling": None, "workers": 1}


def make_wcs(axes, centre, scale, shape, projection="TAN", shift=(0, 0), hand=-1):
    """Return a north-up WCS; ``scale`` is in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{name:-<4}-{projection}" for name in axes]
    wcs.wcs.crval, wcs.wcs.cdelt = centre, [hand * scale, scale]
    wcs.wcs.crpix = (np.broadcast_to(shape, 2)[::-1] + 1) / 2 + shift
    wcs.wcs.set()
    return wcs


def star_image(pixels, flux, size, sigma=0.7):
    """Return Gaussian stars, integrated over the pixels."""
    edges = np.arange(size + 1) - 0.5
    x, y = (np.diff(erf((edges - c[:, None]) / (sigma * 2**0.5))) / 2 for c in pixels.T)
    return (y.T * flux) @ x


def frames_through(wcss, world, size, flux=1e5, rng=None, sigma=0.7, **keywords):
    """Return a frame for each WCS, of stars at (longitude, latitude) on its own axes."""
    images = [star_image(wcs.all_world2pix(world, 0), flux, size, sigma) for wcs in wcss]
    frames = observe(images, rng, **keywords)
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs = wcs
    return frames


def misses(image, pixels, sigma=2.0):
    """Return how far the stars of an image lie from some (x, y), by windowed centroids."""
    data, reach = image.data - np.nanmedian(image.data), int(4 * sigma)
    found = np.array(pixels, float)
    for place in found:
        y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1] + place.round()[::-1, None, None]
        values = np.nan_to_num(data[y.astype(int), x.astype(int)])
        for _ in range(30):
            weights = values * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (2 * sigma**2))
            place[:] = np.sum(weights * [x, y], axis=(1, 2)) / weights.sum()
    return np.hypot(*(found - pixels).T)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


SCALE = 0.05  # arcseconds, as `tangent_wcs` has
YEAR = 2026.0


class Field:
    """Stars at random, well apart, as diffraction-limited cameras see them."""

    def __init__(self, size=112, count=25, seed=0, flux=(4, 5.3)):
        rng, places = np.random.default_rng(seed), []
        while len(places) < count:
            place = rng.uniform(14, size - 14, 2)
            if all(np.hypot(*(place - other)) > 11 for other in places):
                places.append(place)
        self.size, self.rng, self.flux = size, rng, 10 ** rng.uniform(*flux, count)
        self.world = tangent_wcs(size).wcs_pix2world(places, 0)

    def frames(self, roll=0.0, error=(0, 0, 0), cutoff=0.96, blur=0.0, **cards):
        """Return a box of frames whose headers are wrong by (dx, dy, degrees); None: no WCS."""
        frames, spline = [], star_profile(cutoff, blur)
        y, x = np.indices((self.size, self.size))
        for step in PATTERNS["box"][0]:
            image, wcs = np.zeros(x.shape), tangent_wcs(self.size, roll=roll, shift=step)
            for (x0, y0), flux in zip(wcs.wcs_world2pix(self.world, 0), self.flux, strict=True):
                near = np.hypot(x - x0, y - y0) < 24
                at = (np.array([y[near] - y0, x[near] - x0]) + Stars.REACH) * Stars.FINE
                image[near] += flux * ndimage.map_coordinates(spline, at, order=3, prefilter=False)
            meta = {"EXPTIME": 100.0, "DATE-OBS": Time(YEAR, format="jyear").isot, **cards}
            frames += observe([image], self.rng, meta=meta)
            if error is not None:
                shift = np.add(step, error[:2])
                frames[-1].wcs = tangent_wcs(self.size, roll=roll + error[2], shift=shift)
        return frames

    def gaia(self):
        """Return the stars as they stood ten years before, among false rows and distant ones."""
        rng, count = np.random.default_rng(1), len(self.flux)
        false = rng.uniform(-self.size, 2 * self.size, (60, 2))
        world = np.concatenate([self.world, tangent_wcs(self.size).wcs_pix2world(false, 0)])
        motions = rng.normal(3, 6, world.shape)
        then = world - 10 * motions / 3.6e6 / [np.cos(np.radians(2)), 1]
        magnitudes = np.append(25 - 2.5 * np.log10(self.flux), rng.uniform(11, 18, 60))
        table = Table({"ra": then[:, 0], "dec": then[:, 1], "phot_g_mean_mag": magnitudes})
        table["pmra"], table["pmdec"] = motions.T
        table["ra_error"] = table["dec_error"] = 0.1
        table["ref_epoch"] = YEAR - 10
        return table[rng.permutation(count + 60)]

    def error(self, image):
        """Return the rms distance of the stars from where an image's WCS puts them, in input px."""
        pixels = image.wcs.all_world2pix(self.world, 0)
        pixels = pixels[((pixels > 12) & (pixels < np.subtract(image.shape[::-1], 12))).all(axis=1)]
        pixels = pixels[~image.mask[tuple(pixels.T[::-1].round().astype(int))]]
        assert len(pixels) > 0.7 * len(self.world)
        return rms(misses(image, pixels)) / image.meta["FDSUBX"]

    def fluxes(self, image, radius):
        """Return the sums in circles, above a sky of 100 in each input pixel."""
        k = image.meta["FDSUBX"]
        circles = CircularAperture(image.wcs.all_world2pix(self.world, 0), radius * k)
        light = np.nan_to_num(image.data - 100 / k**2)
        return np.array([mask.get_values(light).sum() for mask in circles.to_mask()])
