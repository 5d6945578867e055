"""Blank frames of known noise, and circles to measure them in."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from photutils.aperture import CircularAperture

from fourierdither import FourierCombiner, MosaicCombiner

from ..mosaic.helpers import PATTERNS
from ..skies import tangent_wcs

SETS = [
    (MosaicCombiner, "box"),
    (MosaicCombiner, "3-point line"),
    (MosaicCombiner, "four rolls"),
    (FourierCombiner, "box"),
]


def blank_frames(pattern, size, variances=100.0, seed=0):
    offsets, rolls = PATTERNS[pattern]
    rng, frames = np.random.default_rng(seed), []
    variances = np.broadcast_to(variances, (len(offsets), size, size))
    for offset, roll, variance in zip(offsets, np.resize(rolls, 9), variances, strict=False):
        frames.append(
            CCDData(
                rng.normal(0, np.sqrt(variance)),
                unit="electron",
                uncertainty=VarianceUncertainty(variance.copy()),
                wcs=tangent_wcs(size, roll=roll, shift=offset),
            )
        )
    return frames


def circles(shape, radius, count, seed=0):
    """Return circles at random places in the middle of an image."""
    places = np.random.default_rng(seed).uniform(0.3, 0.7, (count, 2)) * shape[::-1]
    return CircularAperture(places, radius)


def sums(image, apertures):
    return np.array([mask.multiply(image).sum() for mask in apertures.to_mask()])
