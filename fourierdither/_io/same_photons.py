"""Frames that hold the photons of other frames: copies, other calibrations, and sums.

Counted twice, photons make the stated noise too low. Neither headers nor noise alone will do to
find them: simulations borrow one header for many frames, and true repeats share their scene.
"""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from astropy.nddata import NDData

from .._core.errors import Rank, some, warn
from .._core.lazy import strips
from .._nddata.exposures import CHIP_ID, raw_sampling
from .._nddata.headers import frame_name, header_value
from .._nddata.times import time_span
from .instruments.filenames import SUMS, ending_of, product_rank
from .instruments.noise import sample
from .shared_noise import NoiseSample, correlations, noise_sample, stated_overlap, unexplained

_SECOND = 1 / 86400
# Frames are compared in batches of this many, in order of time, so that the work grows as N.
_BATCH = 96
# A sum of up to so many frames is correlated with each by more than this.
_MOST_PARTS, _RELATED = 25, 0.2
# The share of a frame's scatter that others leave unexplained, if it was made from them: with a
# second sign of that, from its errors or its times, and without.
_LEFT_IF_CONFIRMED, _LEFT_ALONE = 0.35, 0.05
# Two calibrations of one exposure are correlated by more than this, whatever was subtracted.
_SAME_EXPOSURE = 0.5
# More files of one chip than this with one time are under a borrowed header.
_MOST_AT_ONE_TIME = 2
_BRIGHTEST = 100  # pixels by which two frames that point differently are seen to show one scene


@dataclass(eq=False)
class _Candidate:
    frame: NDData
    span: tuple[float, float, float] | None
    replaced_by: _Candidate | None = None
    is_copy: bool = False

    @property
    def name(self) -> str:
        return frame_name(self.frame.meta) or "a frame"

    @property
    def file(self) -> str:
        return re.sub(r"(\[[^][]*\])+$", "", frame_name(self.frame.meta) or str(id(self)))

    @property
    def is_pipeline_sum(self) -> bool:
        """Hubble's sums are of repeats at one pointing, and are free of cosmic rays."""
        steps = [header_value(self.frame.meta, key) for key in ("CRCORR", "RPTCORR")]
        return ending_of(self.file) in SUMS or "COMPLETE" in steps

    @property
    def is_stack(self) -> bool:
        count = header_value(self.frame.meta, "NCOMBINE")
        return isinstance(count, int) and count > 1 and not self.is_pipeline_sum


def each_exposure_once(frames: list[NDData]) -> list[NDData]:
    """Return the frames without those whose photons are in others, and warn of these."""
    candidates = [_Candidate(frame, time_span(frame)) for frame in frames]
    _mark_copies(candidates)
    _mark_stacks(_left(candidates))
    _forget_borrowed_times(_left(candidates))
    doubtful: list[list[_Candidate]] = []
    for batch in _batches(_left(candidates)):
        doubtful += _mark_by_noise(_left(batch))
    for is_copy, relation in ((True, "is a copy of"), (False, "shares its photons with")):
        gone = [one for one in candidates if one.replaced_by and one.is_copy == is_copy]
        if gone and (other := gone[0].replaced_by):
            more = f", and {len(gone) - 1} more like it" if gone[1:] else ""
            warn(f"left out {gone[0].name}, which {relation} {other.name}{more}.", Rank.HANDLED)
    if doubtful:
        warn(
            f"{some(one.name for one in doubtful[0])} share their noise, so the result's errors "
            f"will be too low. If {doubtful[0][0].name} was made from the rest, leave it out."
        )
    return [one.frame for one in _left(candidates)]


def _left(candidates: list[_Candidate]) -> list[_Candidate]:
    return [one for one in candidates if one.replaced_by is None]


def _mark_copies(candidates: list[_Candidate]) -> None:
    """Equal pixels are a copy, unless they are blank or, as in simulations, point elsewhere."""
    alike: dict[Hashable, list[_Candidate]] = {}
    for one in candidates if len(candidates) > 1 else []:
        rows = sample(one.frame.data)
        earlier = alike.setdefault((zlib.crc32(rows.tobytes()), *_pointing(one.frame)), [])
        one.replaced_by = next((other for other in earlier if _equal(one, other)), None)
        one.is_copy = one.replaced_by is not None
        if not one.is_copy and np.fmax.reduce(rows, None) > np.fmin.reduce(rows, None):
            earlier.append(one)


def _equal(one: _Candidate, other: _Candidate) -> bool:
    a, b = one.frame.data, other.frame.data
    return a.shape == b.shape and all(
        np.array_equal(a[rows], b[rows], equal_nan=True) for rows in strips(a.shape)
    )


def _pointing(frame: NDData) -> list[float]:
    if frame.wcs is None:
        return []
    return [*frame.wcs.wcs.crval, *frame.wcs.wcs.crpix, *frame.wcs.wcs.get_pc().ravel()]


def _mark_stacks(candidates: list[_Candidate]) -> None:
    """A stack of aligned frames has noise of its own, but keeps the time of one of them."""
    stacks = [one for one in candidates if one.is_stack]
    singles = [one for one in candidates if not one.is_stack]
    for stack in stacks:
        stack.replaced_by = next((one for one in singles if _includes(stack, one)), None)


def _includes(whole: _Candidate, part: _Candidate) -> bool | None:
    """Tell whether one frame's time covers another's; None if a time is unknown."""
    if whole.span is None or part.span is None:
        return None
    length = part.span[2] - part.span[0]
    slack = min(_SECOND, length / 4)
    covers = whole.span[0] - slack <= part.span[0] and part.span[2] <= whole.span[2] + slack
    # Times may be rounded to a second, within which several short exposures can start.
    return None if covers and length < _SECOND else covers


def _forget_borrowed_times(candidates: list[_Candidate]) -> None:
    keys = [(one.span, header_value(one.frame.meta, CHIP_ID)) for one in candidates]
    files = Counter(key for key, _ in set(zip(keys, (one.file for one in candidates), strict=True)))
    for key, one in zip(keys, candidates, strict=True):
        if files[key] > _MOST_AT_ONE_TIME:
            one.span = None


def _batches(candidates: list[_Candidate]) -> Iterator[list[_Candidate]]:
    groups: dict[Hashable, list[_Candidate]] = {}
    for one in candidates:
        groups.setdefault((one.frame.data.shape, raw_sampling(one.frame.meta)), []).append(one)
    for group in groups.values():
        if all(one.span for one in group):
            group.sort(key=lambda one: one.span or ())
        for start in range(0, max(len(group) - _BATCH // 2, 1), _BATCH // 2):
            if len({one.file for one in group[start : start + _BATCH]}) > 1:
                yield group[start : start + _BATCH]


def _mark_by_noise(batch: list[_Candidate]) -> list[list[_Candidate]]:
    """Mark what is surely made from others, and return the groups whose times deny it."""
    samples = {one: noise for one in batch if (noise := noise_sample(one.frame))}
    if len(samples) < 2:
        return []
    batch, matrix = list(samples), correlations(list(samples.values()))
    related: dict[_Candidate, dict[_Candidate, float]] = {one: {} for one in batch}
    for i, j in combinations(range(len(batch)), 2):
        if matrix[i, j] > _RELATED and batch[i].file != batch[j].file:
            related[batch[i]][batch[j]] = related[batch[j]][batch[i]] = matrix[i, j]
    batch = [one for one in batch if related[one]]
    # The least calibrated, and of equals the last, is the first to be looked at and to go.
    order = sorted(batch, key=lambda one: product_rank(one.file))[::-1]
    doubtful: list[list[_Candidate]] = []
    for as_sum in (False, True):
        for one in order:
            others = sorted(_left(list(related[one])), key=related[one].__getitem__)
            if one.replaced_by is None and len(others) > as_sum:
                doubtful += _mark_if_made_from(
                    one, others[-(_MOST_PARTS if as_sum else 1) :], samples
                )
    for one in order:
        for other, correlation in related[one].items():
            if one.replaced_by is None and other.replaced_by is None:
                _mark_if_simultaneous(one, other, correlation, samples)
    return [group for group in doubtful if len(_left(group)) == len(group)]


def _mark_if_made_from(
    one: _Candidate, others: list[_Candidate], samples: dict[_Candidate, NoiseSample]
) -> list[list[_Candidate]]:
    """Test whether a frame's noise is that of one other, or the sum of several."""
    left, factors = unexplained(samples[one], [samples[other] for other in others])
    # A part is also the sum less the other parts.
    if left > _LEFT_IF_CONFIRMED or factors.min() < -factors.max() / 10:
        return []
    parts = [other for other, f in zip(others, factors, strict=True) if f > factors.max() / 4]
    together = [_includes(one, part) or _includes(part, one) for part in parts]
    is_denied, stated = all(value is False for value in together), samples[one].stated
    if stated is not None:
        # Errors far above the scatter are not this frame's noise, and can confirm nothing.
        is_shared = stated < 2 and left < _LEFT_IF_CONFIRMED * stated
    else:
        is_shared = not is_denied and (any(together) or left < _LEFT_ALONE)
    if not is_shared or (len(parts) == 1 and _equal(one, parts[0])):
        return []
    if is_denied or (len(parts) == 1 and not _show_one_scene(one.frame, parts[0].frame)):
        return [[one, *parts]]
    _keep_one_side(one, parts, is_sum=len(parts) > 1)
    return []


def _mark_if_simultaneous(
    one: _Candidate, other: _Candidate, correlation: float, samples: dict[_Candidate, NoiseSample]
) -> None:
    """Test a pair whose times say that they were exposed together, on a part of their noise."""
    if not _includes(one, other):
        return
    is_sum = not _includes(other, one)
    overlap = stated_overlap(samples[one], samples[other])
    shared = correlation if overlap is None else min(correlation, overlap)
    if shared < (_RELATED if is_sum else _SAME_EXPOSURE) or _equal(one, other):
        return
    if is_sum or _show_one_scene(one.frame, other.frame):
        _keep_one_side(one, [other], is_sum=is_sum)


def _keep_one_side(made: _Candidate, parts: list[_Candidate], *, is_sum: bool) -> None:
    if is_sum and made.is_pipeline_sum:
        for part in parts:
            part.replaced_by = made
    else:
        made.replaced_by = parts[0]


def _show_one_scene(one: NDData, other: NDData) -> bool:
    """Tell a frame that was aligned anew from a simulation that used one noise for each dither."""
    if _pointing(one) == _pointing(other) and one.wcs is not None:
        return True
    a, b = (np.asarray(frame.data, np.float32).ravel() for frame in (one, other))
    usable = np.isfinite(a) & np.isfinite(b)
    tops = [np.argpartition(np.where(usable, -x, np.inf), _BRIGHTEST)[:_BRIGHTEST] for x in (a, b)]
    return len(np.intersect1d(tops[0], tops[1])) > _BRIGHTEST / 2
