"""The catalogue's fluxes on one scale, and each frame beside the better frames of its stars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._stars.measuring import Stars
from .._stars.statistics import group_medians
from .joint_fit import Array, Indices
from .sky_samples import pixel_side

# A flux is compared with others only if it is this many times its error.
LEAST_SIGNAL = 8.0


@dataclass(frozen=True)
class StarTable:
    """A row for each source in each of some frames that covers it, on the stack's scale."""

    frame: Indices
    source: Indices
    flux: Array
    variance: Array
    chi_square: Array
    is_star: NDArray[np.bool_]

    @classmethod
    def of(cls, stars: Stars, frames: Sequence[Frame], chosen: Sequence[int]) -> StarTable:
        """Take the rows of some input frames, which are numbered anew."""
        rows, number = stars.photometry, np.full(len(frames), -1)
        number[list(chosen)] = np.arange(len(chosen))
        is_star = stars.catalogue.is_star[rows.source]
        table = cls(
            rows.frame, rows.source, rows.flux, rows.flux_variance, rows.chi_square, is_star
        )
        table = table.times(np.array([frame.scale for frame in frames]))
        return replace(table, frame=number[rows.frame]).rows(number[rows.frame] >= 0)

    def rows(self, chosen: NDArray[np.bool_]) -> StarTable:
        return StarTable(*(column[chosen] for column in vars(self).values()))

    def times(self, factors: Array) -> StarTable:
        """Return the table with each frame's fluxes multiplied by its factor."""
        own = factors[self.frame]
        return replace(self, flux=self.flux * own, variance=self.variance * own**2)

    def averaged(self, groups: Indices) -> StarTable:
        """Return a row for each source that all frames of a group have, under the first of them."""
        sizes, leaders = np.bincount(groups), np.unique(groups, return_index=True)[1]
        if sizes.max() == 1:
            return self
        own = groups[self.frame]
        keys = self.source * len(sizes) + own
        _, first, row, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        table = StarTable(
            leaders[own[first]],
            self.source[first],
            np.bincount(row, self.flux) / counts,
            np.bincount(row, self.variance) / counts**2,
            np.bincount(row, self.chi_square) / counts,
            self.is_star[first],
        )
        return table.rows(counts == sizes[own[first]])

    def count(self, chosen: NDArray[np.bool_] | bool = True) -> Array:
        """Return for each row how many rows of its source are chosen."""
        weights = np.broadcast_to(chosen, self.source.shape)
        return np.asarray(np.bincount(self.source, weights)[self.source])

    def upper_quartiles(self, values: Array) -> Array:
        """Return that of each row's source. It is the highest only if there are one or two."""
        sizes = np.bincount(self.source)
        place = np.where(sizes > 2, 3 * (sizes - 1) // 4, sizes - 1)
        chosen = (np.cumsum(sizes) - sizes + place)[self.source]
        return np.asarray(values[np.lexsort((values, self.source))][chosen])


class Quality(NamedTuple):
    """Each field has an entry for each frame."""

    sources: Indices
    """How many it is judged by."""
    light: Array
    """Its share of their flux in the better frames."""
    light_error: Array
    blur: Array
    """The width of its PSF over theirs, going by the peak."""
    chi_square: Array
    """Of the PSF model on its stars; 0 if it has none."""
    own_sources: Indices
    """How many it shows that the others lack, such as hits, or stars if it is misplaced."""


def judge_frames(table: StarTable, frames: Sequence[Frame]) -> Quality:
    """Compare every frame with the upper quartile, so that half of the frames may be poor."""
    count, errors = len(frames), np.sqrt(table.variance)
    flux, depth = table.upper_quartiles(table.flux), table.count()
    is_bright = flux > 2 * LEAST_SIGNAL * -table.upper_quartiles(-errors)
    if table.is_star.any():
        rows = is_bright & table.is_star & (depth > 1)
    else:
        # Hits that fell on one place in two frames seldom have the same energy.
        is_repeated = table.count(np.abs(table.flux - flux) < flux / 3) > 1
        rows = is_bright & (is_repeated | (count == 2) & (depth == 2))
    # A frame says nothing of a star that its bad pixels hide.
    rows &= errors < flux / 3
    peaks = np.array([f.profile.at(0, 0, f.blur.terms[0]) if f.profile else 1.0 for f in frames])
    peaks = peaks[table.frame]
    light, error, blur = (
        group_medians(table.frame[rows], values[rows] / standard[rows], count)
        for values, standard in (
            (table.flux, flux),
            (errors, flux),
            (table.upper_quartiles(peaks), peaks),
        )
    )
    is_clear = table.flux > LEAST_SIGNAL * errors
    is_own = is_clear & (depth > 1) & (table.count(table.flux > 2 * errors) == 1)
    number, own = (np.bincount(table.frame[r], minlength=count) for r in (rows, is_own))
    # Larger pixels lower the peaks too.
    sides = np.array([pixel_side(frame) if frame.pixel_map else np.inf for frame in frames])
    blur = np.sqrt(blur) * sides.min() / sides
    stars = is_bright & table.is_star
    chi_square = group_medians(table.frame[stars], table.chi_square[stars], count)
    error /= np.sqrt(np.maximum(number, 1))
    return Quality(number, light, error, blur, chi_square, own)
