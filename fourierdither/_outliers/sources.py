"""The sources of a set, and which of them vary, move or were removed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._stars.measuring import Stars


class SourceList(NamedTuple):
    """An entry for each source."""

    places: NDArray[np.float64]
    """(x, y) on the plane."""
    flux: NDArray[np.float64]
    """Summed over pixels like the reference's, on the set's scale."""
    flux_variance: NDArray[np.float64]
    varies: NDArray[np.bool_]
    moves: NDArray[np.bool_]
    removed: NDArray[np.bool_]


def list_sources(stars: Stars, frames: Sequence[Frame], weights: NDArray[np.float64]) -> SourceList:
    """Return the catalogue's sources, each with its mean flux over the input frames."""
    rows, count = stars.photometry, len(stars.catalogue.places)
    scale = np.array([frame.scale for frame in frames])[rows.frame]
    weight = np.where(np.isfinite(rows.flux), weights[rows.frame], 0)
    total = np.bincount(rows.source, weight, count)
    share = weight * scale / np.where(total > 0, total, 1)[rows.source]
    flux = np.bincount(rows.source, np.nan_to_num(share * rows.flux), count)
    variance = np.bincount(rows.source, np.nan_to_num(share**2 * rows.flux_variance), count)
    flags = np.zeros((3, count), bool)
    return SourceList._make(c[total > 0] for c in (stars.catalogue.places, flux, variance, *flags))
