"""The standard field, and the figures by which its cleaning is judged."""

import numpy as np
import pytest
from scipy.special import ndtr

from fourierdither import FourierCombiner
from fourierdither.datasets import simulate_field

from ..skies import observe, output_grid

PATTERNS = pytest.mark.parametrize(("count", "k"), [(4, 2), (8, 2), (12, 3)])


def standard_fields(count, k):
    """Yield a few fields with noise, each with a generator for its blemishes."""
    for seed in range(5 if count == 4 else 3):
        yield simulate_field(count, subsample=k, seed=seed), np.random.default_rng(seed)


def combiner_of(field, k=2, **keywords):
    return FourierCombiner(field.frames, subsample=k, offsets=field.offsets, **keywords)


def medians(rows):
    """Return, and show under ``pytest -rP``, the median of each figure over the fields."""
    figures = {name: float(np.median([row[name] for row in rows])) for name in rows[0]}
    print(", ".join(f"{name} {value:.4g}" for name, value in figures.items()))
    return figures


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


SIZE = 96
BOX = np.array([(0, 0), (4.52, 1.03), (2.47, 5.54), (-1.96, 3.48)])
EIGHT = np.r_[BOX, [(7.27, -3.22), (-4.24, -2.77), (-5.73, 6.79), (6.78, 7.74)]]
# Eight steady stars, around a middle that is left free.
STEADY = np.array([(x, y) for x in (20, 46, 72) for y in (20, 46, 72) if (x, y) != (46, 46)])
STEADY = STEADY + np.random.default_rng(0).uniform(-2, 2, STEADY.shape)
MIDDLE = np.array([46.3, 45.8])


def stars(places, flux, sigma):
    """Gaussian stars with a fifth of their light in a halo, integrated over the pixels."""
    edges, image = np.arange(SIZE + 1) - 0.5, 0
    for share, width in ((0.8, sigma), (0.2, 1.8 * sigma)):
        x, y = (np.diff(ndtr((edges - c[:, None]) / width)) for c in np.atleast_2d(places).T)
        image = image + (y.T * share * flux) @ x
    return image


def field_with(extra, offsets=EIGHT, sigma=0.6, seed=0):
    """Return frames of the steady stars and of ``extra(frame's number, offset)``."""
    sigmas = np.broadcast_to(sigma, len(offsets))
    light = [stars(STEADY + o, 4e4, sigmas[n]) + extra(n, o) for n, o in enumerate(offsets)]
    return observe(light, np.random.default_rng(seed))


def rejected(kind, frames, offsets):
    combiner = kind(frames, offsets=offsets, workers=1)
    combiner.reject_outliers()
    return combiner


def flux_at(result, place, radius=9):
    """Return the light over the sky within a radius of a place in the first frame."""
    x, y = output_grid(result)
    return np.sum((result.data - 25)[np.hypot(x - place[0], y - place[1]) < radius])
