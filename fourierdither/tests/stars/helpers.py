"""Frames of stars with a known PSF, and their measurement with the true places."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from fourierdither._core.parallel import Runner
from fourierdither._core.pixel_map import PixelMap
from fourierdither._nddata.frames import to_frames
from fourierdither._stars.finder import StarFinder
from fourierdither._stars.measuring import measure_stars

from ..skies import BOX, observe


def measure(images, offsets=None, sides=1.0, workers=1):
    """Place frames by their offsets and the sides of their pixels, or else by their WCS."""
    if offsets is None:
        corners = [image.wcs.all_pix2world([(0, 0), (1, 0), (0, 1)], 0) for image in images]
        places = [images[0].wcs.all_world2pix(world, 0) for world in corners]
        maps = [PixelMap((p[1:] - p[0]).T, p[0]) for p in places]
    else:
        pairs = zip(offsets, np.broadcast_to(sides, len(images)), strict=True)
        maps = [PixelMap(s * np.eye(2), (s - 1) / 2 - np.array(offset)) for offset, s in pairs]
    runner = Runner(workers)
    frames = [replace(f, pixel_map=m) for f, m in zip(to_frames(images, runner), maps, strict=True)]
    return measure_stars(frames, StarFinder(runner), None, runner)


def scattered(count, size, seed=0, faintest=3e3):
    """Return rows of (x, y, flux)."""
    rng = np.random.default_rng(seed)
    fluxes = np.exp(rng.uniform(np.log(faintest), np.log(1e5), count))
    return np.column_stack([rng.uniform(8, size - 8, (count, 2)), fluxes])


def light(stars, size, offset=(0, 0), matrix=(0.6, 0, 0.6), halo=0.15):
    """Return an image of Gaussians with a halo. ``matrix`` may be a function of (x, y)."""
    image = np.zeros((size, size))
    for x0, y0, flux in stars:
        xx, xy, yy = matrix(x0, y0) if callable(matrix) else matrix
        reach = int(5 * np.sqrt(max(xx, yy) + 2.5))
        x0, y0 = x0 + offset[0], y0 + offset[1]
        x, y = (np.arange(max(int(c) - reach, 0), min(int(c) + reach + 2, size)) for c in (x0, y0))
        dx, dy = x - x0, y[:, None] - y0
        for share, extra in (1 - halo, 0), (halo, 2.5):
            a, c = xx + extra, yy + extra
            squares = (c * dx**2 - 2 * xy * dx * dy + a * dy**2) / (a * c - xy**2)
            height = share * flux / (2 * np.pi * np.sqrt(a * c - xy**2))
            image[np.ix_(y, x)] += height * np.exp(-squares / 2)
    return image


def expose(stars, size, matrices=((0.6, 0, 0.6),) * 4, offsets=BOX, seed=0):
    images = [light(stars, size, *pair) for pair in zip(offsets, matrices, strict=True)]
    return observe(images, np.random.default_rng(seed))


def gaussian_fwhm(psf):
    """Fit a Gaussian and a constant, within two FWHM of the middle."""
    squares, width = np.sum((np.indices(psf.shape) - len(psf) // 2) ** 2, axis=0), len(psf)

    def misfit(p, near):
        return p[0] * 2 ** (-4 * squares[near] / p[1] ** 2) + p[2] - psf[near]

    for _ in range(2):
        width = abs(optimize.leastsq(misfit, [psf.max(), 5, 0], squares < 4 * width**2)[0][1])
    return width


def blurs(found):
    """Return each frame's S at its middle."""
    return np.array([blur.at(blur.centre) for blur in found.blurs])


def rows_at(found, places):
    """Return the catalogue's nearest row to each place, which must be within half a pixel."""
    apart = np.linalg.norm(found.catalogue.places - np.asarray(places)[:, None, :2], axis=-1)
    assert apart.min(axis=1).max() < 0.5
    return apart.argmin(axis=1)


def table(found, column):
    """Return a column of the photometry as (sources, frames); NaN where there is no row."""
    photometry = found.photometry
    values = getattr(photometry, column)
    spread = np.full((len(found.catalogue.places), len(found.blurs), *values.shape[1:]), np.nan)
    spread[photometry.source, photometry.frame] = values
    return spread
