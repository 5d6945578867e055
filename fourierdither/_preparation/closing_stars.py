"""The closing check's judgement of places, scales and clipped cores, from the stars.

Each star in each frame is compared with the median of the other frames that cover it, and a frame's
figure is the median over its stars. Variable stars, movers and hits therefore count for little. A
figure is a fault if it passes its tolerance by three times its error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._core.errors import percent, some
from .closing_probes import Apertures, Array, Rows
from .prepare import PreparedSet
from .tracking import is_tracked

_SIGMAS = 3.0
# Tolerances: of a flux; and of a place, in FWHMs. Good real sets keep to half of each.
_FLUX, _PLACE = 0.03, 0.1
# A source is used if most frames show it at this signal-to-noise ratio, and if the inner circle
# holds this share of the outer's light, which that of a planet or a nebula does not.
_BRIGHT, _COMPACT = 20.0, 0.7
# With fewer stars than this, a variable star or a hit could pass for a frame's fault.
_SEVERAL = 3
# If their offset was measured, they may lie this many more tolerances apart: half the FWHM in all.
_LONE_SLACK = 4.0
# Cores count as clipped if this share of the stars has lost light.
_CLIPPED_SHARE = 0.2
# Stars have drifted if they were moved this many times as far as the headers disagree.
_DRIFT = 4.0
_MEDIAN_ERROR_PER_MAD = 1.86  # times 1 / sqrt(n), for a normal distribution


@dataclass(frozen=True, eq=False)
class StarComparison:
    """``frame``, ``source`` and ``seen`` have a row for each bright star in each frame."""

    prepared: PreparedSet
    frame: Rows
    source: Rows
    seen: Apertures
    result: Apertures
    """With a row for each source, as ``places`` has."""
    places: Array
    weights: Array
    width: float
    radius: float

    @classmethod
    def of(
        cls,
        prepared: PreparedSet,
        frame: Rows,
        source: Rows,
        seen: Apertures,
        result: Apertures,
        places: Array,
        is_star: NDArray[np.bool_],
        weights: Array,
        width: float,
        radius: float,
    ) -> StarComparison:
        """Keep the measurements of sources that are bright and compact in most frames."""
        rows = np.flatnonzero(np.isfinite(seen.flux).all(axis=1) & (seen.flux[:, 0] != 0))
        group, (inner, outer) = source[rows], seen.flux[rows].T
        keep = quantile(inner / seen.error[rows], group, 0.5) > _BRIGHT
        keep &= np.abs(quantile(outer / inner, group, 0.5) - 1) < 1 / _COMPACT - 1
        # What one frame alone shows may be a hit, unless it is shaped like a star.
        rows = rows[keep & (is_star[group] | (np.bincount(group)[group] > 1))]
        seen = Apertures._make(column[rows] for column in seen)
        exposures = np.array([own.exposure for own in prepared.frames])[frame[rows]]
        seen = _by_exposure(seen, exposures * len(places) + source[rows])
        return cls(
            prepared, frame[rows], source[rows], seen, result, places, weights, width, radius
        )

    def faults(self) -> Iterator[str]:
        """Yield a message for the first step that went wrong, which misleads the later ones."""
        if not len(self.frame):
            return
        prepared = self.prepared
        if message := self._misplaced():
            # A moving target and its stars cannot both line up, as the placing has said.
            tracked = is_tracked(prepared.images[prepared.reference].meta)
            if not (tracked and isinstance(prepared.settings.offsets, str)):
                yield message
        elif message := self._misscaled() or self._lost_light() or self._drifted():
            yield message

    def summary(self) -> str:
        measured = np.isfinite(self._kept[:, 0])
        if not measured.any():
            return "no star is bright enough"
        count = len(np.unique(self.source[measured]))
        miss = np.hypot(*(self.result.shift[self.source] - self.seen.shift)[measured].T)
        flux = self.result.flux[self.source, 0] / self.seen.flux[:, 0]
        return (
            f"{count} {'star has' if count == 1 else 'stars have'} "
            f"{np.median(flux[measured]):.3f} of the flux, within {np.median(miss):.2f} px"
        )

    @cached_property
    def _shared(self) -> dict[int, Rows]:
        """Each frame's rows for stars that another frame shows too."""
        rows = np.flatnonzero(np.bincount(self.source)[self.source] > 1)
        return {int(self.frame[own[0]]): own for own in split_by(rows, self.frame[rows])}

    @cached_property
    def _typical(self) -> Array:
        """The other frames' flux, in both circles."""
        return median_of_others(self.seen.flux, self.source)

    @cached_property
    def _errors(self) -> Array:
        """Of a flux over that of the other frames, which are taken to be as noisy as one."""
        others = median_of_others(self.seen.error[:, None], self.source)[:, 0]
        return np.hypot(self.seen.error, others) / np.abs(self._typical[:, 0])

    @cached_property
    def _kept(self) -> Array:
        """The result's flux over the frames', in both circles: 1 from their quartile to their mean.

        A variable star is kept as the mean. Hits raise that, and many raise the median too.
        """
        weights, kept = self.weights[self.frame], []
        weights = weights / weights.max(initial=0)
        for own, result in zip(self.seen.flux.T, self.result.flux[self.source].T, strict=True):
            sums = np.bincount(self.source, weights * own)[self.source]
            mean = sums / np.bincount(self.source, weights)[self.source]
            low, high = np.sort([mean, quantile(own, self.source, 0.25)], axis=0)
            kept.append(result / np.clip(result, low, high))
        return np.column_stack(kept)

    def _misplaced(self) -> str | None:
        misses = self.seen.shift - median_of_others(self.seen.shift, self.source)
        ratios = self.seen.flux[:, 0] / self._typical[:, 0]
        tolerance, found = _PLACE * max(self.width, self.radius / 2), {}
        # A lone source's centroid also moves with its speckles, which a measured offset ignores.
        slack = tolerance
        if self.prepared.placement.source == "pixels":
            slack *= np.inf if self.prepared.stars.profile is None else _LONE_SLACK
        for n, rows in self._shared.items():
            # The first moment of noise in a circle is half its radius times the flux's error.
            errors = self.radius / 2 * self._errors[rows]
            if len(rows) < _SEVERAL:
                errors = errors + self.radius / 2 * np.abs(ratios[rows] - 1) + slack / _SIGMAS
            middle, lengths = np.median(misses[rows], axis=0), np.hypot(*misses[rows].T)
            error = _error_of_median(misses[rows] - middle, errors)
            shifted = np.hypot(*middle) - _SIGMAS * error > tolerance
            turned = np.median(lengths - _SIGMAS * errors) > _SIGMAS * tolerance
            if shifted or (turned and len(rows) >= _SEVERAL):
                found[n] = float(np.median(lengths))
        if not found:
            return None
        facts = (
            f"the stars of {self._names(found)} lie up to {max(found.values()):.2f} px from where "
            "the other frames show them, which smears the result."
        )
        offsets = self.prepared.settings.offsets
        if not isinstance(offsets, str) or offsets == "wcs":
            whose = "headers'" if isinstance(offsets, str) else "given"
            return f'{facts} The {whose} offsets are wrong: pass offsets="auto" to measure them.'
        return f"{facts} The alignment failed: {self._without_alignment}."

    def _misscaled(self) -> str | None:
        scaling, prepared = self.prepared.settings.scaling, self.prepared
        if scaling is None:
            return None
        auto = isinstance(scaling, str)
        pairs = zip(prepared.frames, prepared.as_read, strict=True)
        applied = np.array([now.scale / (then.scale if auto else 1) for now, then in pairs])
        read = self.seen.flux[:, :1] / applied[self.frame, None]
        before = (read / median_of_others(read, self.source))[:, 0] - 1
        excess = self.seen.flux / self._typical - 1
        found = {}
        for n, rows in self._shared.items():
            inner, outer = np.median(excess[rows], axis=0)
            error = _error_of_median(excess[rows, 0] - inner, self._errors[rows])
            # Seeing moves light between the circles, so only what both show is a scale.
            sure = abs(outer) - abs(inner - outer) - _SIGMAS * error > _FLUX
            # Few stars may vary. But then the frames would have differed as they were read, too.
            worse = np.abs(before[rows]).max() < abs(inner) / 2
            if sure and (len(rows) >= _SEVERAL or worse):
                found[n] = float(inner)
        if not found:
            return None
        sizes = {n: abs(np.log(max(1 + value, _FLUX))) for n, value in found.items()}
        worst = max(sizes, key=sizes.__getitem__)
        ratio = 1 + found[worst]
        names = self._names(sizes)
        facts = f"the stars of {names} have {ratio:.2f} times their flux in the other frames."
        if not auto:
            return f'{facts} The given scaling is wrong: pass scaling="auto" to measure it.'
        if np.ptp(applied[list(self._shared)]) < _FLUX:
            return f"{facts} The scaling missed that: give the factors with scaling=... instead."
        return f"{facts} The scaling failed: pass scaling=None to turn it off, or give the factors."

    def _lost_light(self) -> str | None:
        rows = np.flatnonzero(np.isfinite(self._kept).all(axis=1))
        stars = split_by(rows, self.source[rows])
        if not stars:
            return None
        kept = self._kept[[own[0] for own in stars]]
        errors = np.array(
            [np.median(self.seen.error[own] / np.abs(self.seen.flux[own, 0])) for own in stars]
        )
        # A wider PSF takes light from the inner circle alone.
        lost = 1 - kept.max(axis=1) - _SIGMAS * errors > _FLUX
        clipped = lost & [self.seen.rejected[own].any() for own in stars]
        if clipped.sum() >= max(_CLIPPED_SHARE * len(stars), min(len(stars), 2)):
            return (
                f"the rejection of outliers clipped the cores of {clipped.sum()} of {len(stars)} "
                f"bright stars, which keep {percent(np.median(kept[clipped, 0]))} of their flux. "
                "Raise the threshold, or go without reject_outliers()."
            )
        inner, outer = np.median(kept, axis=0) - 1
        error = _error_of_median(kept[:, 0] - 1 - inner, errors)
        if abs(outer) - abs(inner - outer) - _SIGMAS * error > _FLUX and len(stars) >= _SEVERAL:
            return (
                f"the stars of the result have {1 + outer:.2f} times their flux in the frames, so "
                "the combining itself failed. Check the frames' masks, and the size of its pixels."
            )
        return None

    def _drifted(self) -> str | None:
        """Say so, if headers that agree in every overlap have been left far behind."""
        placement = self.prepared.placement
        stated = placement.evidence.stated
        if (
            placement.source != "pixels"
            or placement.tie
            or self.prepared.reference not in self._shared
        ):
            return None
        if not stated.keys() >= set(self.frame.tolist()):
            return None
        now = self.places[self.source] + self.seen.shift
        then = now.copy()
        for rows in split_by(np.arange(len(now)), self.frame):
            n = int(self.frame[rows[0]])
            own = self.prepared.frames[n].pixel_map
            assert own is not None
            then[rows] = stated[n](own.locate(now[rows]))

        def disagreement(places: Array) -> float:
            lengths = np.hypot(*(places - median_of_others(places, self.source)).T)
            return max(float(np.median(lengths[rows])) for rows in self._shared.values())

        checked = np.isin(self.frame, list(self._shared))
        moved = np.percentile(np.hypot(*(now - then)[checked].T), 90)
        before, after = disagreement(then), disagreement(now)
        if before > 2 * after or moved < max(_DRIFT * before, _PLACE * self.width):
            return None
        return (
            f"the alignment moved stars by {moved:.2f} px from where the headers put them, though "
            f"the headers agree to {before:.2f} px wherever frames overlap. "
            'Pass offsets="wcs" to turn it off.'
        )

    @property
    def _without_alignment(self) -> str:
        if self.prepared.placement.evidence.stated.keys() >= set(self.prepared.used.tolist()):
            return 'pass offsets="wcs" to turn it off, or give the offsets'
        return "give the offsets, or leave such a frame out"

    def _names(self, sizes: dict[int, float]) -> str:
        """Name the frames that are far off. The rest differ only by comparison with them."""
        worst = sorted(sizes, key=sizes.__getitem__, reverse=True)
        labels = (self.prepared.frames[n].label for n in worst if sizes[n] > 0.7 * sizes[worst[0]])
        return some(labels)


def _by_exposure(seen: Apertures, keys: Rows) -> Apertures:
    """Average rows with one key. Each lattice of a colour camera misses a share of a sharp star."""
    groups = np.unique(keys, return_inverse=True)[1]
    sums = np.zeros((len(keys), 5))
    columns = [seen.flux, seen.shift * seen.flux[:, :1], np.ones(len(keys))]
    np.add.at(sums, groups, np.column_stack(columns))
    own = sums[groups]
    return seen._replace(flux=own[:, :2] / own[:, 4:], shift=own[:, 2:4] / own[:, :1])


def split_by(rows: Rows, groups: Rows) -> list[Rows]:
    """Return the rows of each group."""
    order = np.argsort(groups, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(groups[order])) + 1) if len(rows) else []


def quantile(values: Array, groups: Rows, share: float) -> Array:
    """Return, for each value, a quantile of its group; between two values, the lower."""
    counts = np.bincount(groups)
    places = np.cumsum(counts) - counts + ((counts - 1) * share).astype(int)
    return values[np.lexsort((values, groups))][places[groups]]


def median_of_others(values: Array, groups: Rows) -> Array:
    """Return, for each of (rows, columns) values, the median of the rest of its group; or NaN."""
    counts = np.bincount(groups)
    first, others = (np.cumsum(counts) - counts)[groups], counts[groups] - 1
    medians = np.empty(values.shape)
    for column, out in zip(values.T, medians.T, strict=True):
        order = np.lexsort((column, groups))
        rank = np.argsort(order) - first
        middles = [first + k + (k >= rank) for k in ((others - 1) // 2, others // 2)]
        out[:] = np.where(others > 0, column[order].take(middles, mode="clip").mean(axis=0), np.nan)
    return medians


def _error_of_median(residuals: Array, errors: Array) -> float:
    """Return it from the scatter of the values, or from their errors if that gives more."""
    scatter = _MEDIAN_ERROR_PER_MAD * np.median(np.abs(residuals))
    return float(max(scatter, np.median(errors)) / np.sqrt(len(errors)))
