"""The standard field, and the figures by which its cleaning is judged."""

import numpy as np
import pytest

from fourierdither import FourierCombiner
from fourierdither.datasets import simulate_field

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
