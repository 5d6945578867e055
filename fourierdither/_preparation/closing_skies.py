"""The closing check's judgement of the sky, from patches of it in the frames and in the result.

Differences are counted in the scatter of a patch's pixels, so that a galaxy or a crowded field sets
its own scale. Two skies differ only as far as both their medians and their means do: a hit moves a
mean, and a change of the PSF or of the noise moves a median.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.errors import some
from .closing_probes import Array, Patches, Rows
from .closing_stars import split_by
from .prepare import PreparedSet

# The tolerance of a frame's typical patch, in the scatter of its pixels; five times its error.
_LEVEL = 0.5
# The levelling has spoilt a sky if it made it this many times as uneven, or its pixels as noisy.
_UNEVEN, _NOISY = 2.0, 1.3
# Frames without noise are judged on this share of their level.
_LEAST_SCATTER = 1e-3
_FEWEST_PATCHES = 4
_TURN_OFF = "The matching of skies failed: pass background=None to turn it off."


@dataclass(frozen=True, eq=False)
class SkyComparison:
    """All but the set have a row for each patch in each frame."""

    prepared: PreparedSet
    frame: Rows
    patch: Rows
    read: Patches
    levelled: Patches
    result: Patches

    @classmethod
    def of(
        cls,
        prepared: PreparedSet,
        frame: Rows,
        patch: Rows,
        read: Patches,
        levelled: Patches,
        result: Patches,
    ) -> SkyComparison:
        """Keep the patches that could be measured. ``result`` has a row for each patch."""
        rows = np.isfinite(read.mean + levelled.mean + result.mean[patch])
        read, levelled = (Patches._make(c[rows] for c in kind) for kind in (read, levelled))
        result = Patches._make(column[patch[rows]] for column in result)
        return cls(prepared, frame[rows], patch[rows], read, levelled, result)

    def faults(self) -> Iterator[str]:
        """Yield a message if the sky is spoilt, unless the user asked for it to be left alone."""
        background = self.prepared.settings.background
        if background is None or not self._by_frame:
            return
        if not isinstance(background, str):
            if facts := self._unmatched():
                yield f'{facts} The given levels are wrong: pass background="match" instead.'
        elif facts := self._unmatched() or self._roughened():
            yield f"{facts} {_TURN_OFF}"

    def summary(self) -> str:
        if not len(self.frame):
            return "no patch of sky is large enough"
        differences = np.abs(self.levelled.mean - self.result.mean) / self._sigma
        return f"the skies agree to {np.median(differences):.2f} sigma"

    @cached_property
    def _by_frame(self) -> dict[int, Rows]:
        groups = split_by(np.arange(len(self.frame)), self.frame)
        return {int(self.frame[rows[0]]): rows for rows in groups if len(rows) >= _FEWEST_PATCHES}

    @cached_property
    def _sigma(self) -> Array:
        numbers, rows = np.unique(self.frame, return_inverse=True)
        noise = np.sqrt([self.prepared.frames[n].noise for n in numbers])[rows]
        least = _LEAST_SCATTER * np.abs(self.result.mean)
        return np.max([noise, self.read.scatter, least], axis=0)

    @cached_property
    def _differences(self) -> Array:
        """Each levelled frame less the result."""
        return _difference(self.levelled, self.result) / self._sigma

    def _unmatched(self) -> str | None:
        shared, sizes = np.bincount(self.patch)[self.patch] > 1, {}
        for n, rows in self._by_frame.items():
            # Where a frame is alone it is the result, which would hide what its overlaps show.
            rows = rows[shared[rows]] if shared[rows].sum() >= _FEWEST_PATCHES else rows
            sizes[n] = float(np.median(np.abs(self._differences[rows])))
        worst = max(sizes.values())
        if worst < _LEVEL:
            return None
        odd = [n for n in sorted(sizes, key=lambda n: -sizes[n]) if sizes[n] > worst / 2]
        return (
            f"the sky of {some(self.prepared.frames[n].label for n in odd)} differs from the "
            f"result's by {worst:.2g} times a pixel's noise."
        )

    def _roughened(self) -> str | None:
        """Say so, if the frames agree on a sky that none of them had."""
        if facts := self._reshaped():
            return facts
        for n, rows in self._by_frame.items():
            if (ratio := np.median((self.levelled.scatter / self._sigma)[rows])) > _NOISY:
                label = self.prepared.frames[n].label
                return f"the sky of {label} is {ratio:.2g} times as noisy as when it was read."
        return None

    def _reshaped(self) -> str | None:
        sigma, frames = float(np.median(self._sigma)), self._by_frame.values()
        before = self.read.median
        after = before - _difference(self.read, self.result)
        within = max(_span(before[rows]) for rows in frames)
        for then, now in (
            (_span(before), _span(after)),
            (within, np.median([_span(after[rows]) for rows in frames])),
        ):
            if now > _UNEVEN * then + sigma:
                return (
                    f"the result's sky varies by {now / sigma:.2g} times a pixel's noise, and that "
                    f"of the frames as read by only {then / sigma:.2g}."
                )
        moves = [np.median((after - before)[rows]) for rows in frames]
        least = min(np.abs(moves)) if min(moves) * max(moves) > 0 else 0
        if self.prepared.reference in self._by_frame and least > within + sigma:
            return (
                f"the result's sky is {least / sigma:.2g} times a pixel's noise from every frame's."
            )
        return None


def _difference(one: Patches, other: Patches) -> Array:
    """Return as much of one less the other as both their medians and their means show."""
    medians, means = one.median - other.median, one.mean - other.mean
    return np.asarray(np.median([medians, means, np.zeros_like(means)], axis=0))


def _span(levels: Array) -> float:
    """Return the range of some levels, but for the few that a source has raised."""
    return float(np.ptp(np.percentile(levels, [10, 90])))
