"""Gaussian stars seen through any WCS, and their places and fluxes in a result."""

import numpy as np
from astropy.wcs import WCS
from scipy.special import erf

from ..skies import observe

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
