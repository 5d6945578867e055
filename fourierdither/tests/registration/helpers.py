"""Fields whose offsets have to be found."""

import numpy as np

from fourierdither.datasets import simulate_field

from ..skies import dithers


def misplaced_field(count, k, seed, *, wcs, **keywords):
    """Return the standard field with steps up to 12 px, and wrong headers or none."""
    offsets = dithers(count, k, seed, steps=6)
    field = simulate_field(subsample=k, offsets=offsets, seed=seed, **keywords)
    rng = np.random.default_rng(seed)
    for frame in field.frames:
        if wcs:
            frame.wcs.wcs.crpix += rng.normal(0, 0.12, 2)
        else:
            frame.wcs = None
    return field


def worst(combiner, offsets):
    return float(np.abs(combiner.offsets - offsets).max())


def turned(sky, degrees, centre, zoom=1.0):
    """Return a sky that appears turned counterclockwise, and enlarged, about a point."""
    cos, sin = np.cos(np.radians(degrees)) / zoom, np.sin(np.radians(degrees)) / zoom

    def view(x, y):
        x, y = x - centre, y - centre
        return sky(centre + cos * x + sin * y, centre - sin * x + cos * y)

    return view
