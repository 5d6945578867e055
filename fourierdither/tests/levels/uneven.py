"""Frames at any place and roll of one simple scene, for spoiling in known ways."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from ..skies import tangent_wcs

SKY, SIGMA = 100.0, np.sqrt(125.0)
EIGHT = np.array(
    [
        *((0, 0), (3.57, -1.06), (-1.92, 2.44), (1.43, 0.58)),
        *((6.21, 4.27), (-4.28, -2.71), (-5.76, 5.74), (2.72, -6.24)),
    ]
)
FOUR = EIGHT[:4]


def star_list(size, count=30, seed=0):
    """Return rows of (x, y, flux), kept apart from each other and from the edges."""
    rng, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(count)))
    cells = np.array(np.divmod(np.arange(count), side)).T + rng.uniform(0.3, 0.7, (count, 2))
    return np.column_stack([10 + cells * (size - 20) / side, 10 ** rng.uniform(4.3, 5.2, count)])


def light(x, y, stars, width=0.75):
    """Return Gaussian stars at some places."""
    image = np.zeros(np.shape(x))
    for a, b, flux in stars:
        near = (np.abs(x - a) < 7 * width) & (np.abs(y - b) < 7 * width)
        squares = (x[near] - a) ** 2 + (y[near] - b) ** 2
        image[near] += flux / (2 * np.pi * width**2) * np.exp(-squares / (2 * width**2))
    return image


def galaxy(size):
    """Return a scene that fills a frame, and peaks at 45 times the sky's noise."""
    return lambda x, y: (
        500 * np.exp(-np.hypot(np.hypot(x - 0.45 * size, y - 0.55 * size), 4) * 8 / size)
    )


def expose(scene, offsets=FOUR, size=128, rolls=0.0, seed=0, noise=True):
    """Return frames of ``scene(n, x, y)`` plus the sky, where (x, y) are pixels of the first."""
    rng, frames = np.random.default_rng(seed), []
    rows, columns = np.indices((size, size))
    for n, (offset, roll) in enumerate(zip(offsets, rolls + np.zeros(len(offsets)), strict=True)):
        wcs = tangent_wcs(size, roll=roll, shift=offset)
        cos, sin, middle = np.cos(np.radians(roll)), np.sin(np.radians(roll)), (size - 1) / 2
        u, v = columns - middle - offset[0], rows - middle - offset[1]
        mean = SKY + scene(n, middle + cos * u + sin * v, middle - sin * u + cos * v)
        frames.append(
            CCDData(
                rng.normal(mean, np.sqrt(mean + 25) * noise),
                unit="electron",
                uncertainty=VarianceUncertainty(mean + 25),
                wcs=wcs,
                meta={"EXPTIME": 100.0},
            )
        )
    return frames


def leveled(combiner):
    """Return the values that enter the combination, in each frame's own shape."""
    images = []
    for frame in combiner._frames:
        images.append(np.empty(frame.data.shape))
        frame.read_data(frame.box, 0.0, images[-1])
    return images
