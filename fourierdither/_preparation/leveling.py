"""The steps that bring frames to one flux scale and one sky, and weight them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import ArrayLike, NDArray

from .._core.errors import Rank, percent, some, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._levels.noise_check import misstated_errors
from .._levels.saturation import is_plausible, mask_saturated, pile_ups
from .._levels.skies import match_skies
from .._levels.sky_samples import part_in
from .._levels.star_table import StarTable
from .._levels.stripes import remove_stripes
from .._levels.throughput import clear_throughput, measure_throughputs
from .._nddata.frames import remeasured
from .._nddata.photometry import flux_units, is_calibrated, saturation_level
from .._stars.measuring import Stars
from . import arguments
from .scaling import exposure_scales, rescaled
from .spoilt import find_spoilt, name_frames, warn_of_unscaled

# Measured variances within this factor of each other may well be equal.
_SAME_NOISE = 1.25
# No frame without errors gets more than this many times the median weight for being so quiet.
_QUIETEST = 30.0
# Any detector has this share of dead pixels, which are masked without a note.
_DEAD_PIXELS = 1e-4
# A reference is taken to be under cloud if most frames have this many times its light.
_CLOUDED = 1.25
# A tilt takes two terms of a pattern, and the removal of its mean one.
_TILT_TERMS = 3


@dataclass(frozen=True)
class LevelingRequest:
    """What the user asked of these steps, as it was given."""

    reference: int
    weights: ArrayLike | None
    scaling: ArrayLike | None
    background: ArrayLike | None
    saturation: object


@dataclass(frozen=True)
class Leveled:
    """Frames on one scale. Both fields have an entry for each input frame."""

    frames: list[Frame]
    """One that is left out has no pixel map."""
    weights: NDArray[np.float64]
    """(N,), or the paper's full (N, N) matrix."""


def level_by_headers(
    images: Sequence[NDData], frames: Sequence[Frame], request: LevelingRequest, runner: Runner
) -> list[Frame]:
    """Check the request, and do all that needs no knowledge of where the frames lie."""
    arguments.weights(request.weights, len(images))
    levels = arguments.backgrounds(request.background, images[0].unit, len(images))
    scales = exposure_scales(images, [f.label for f in frames], request.scaling, request.reference)
    _note_fill_values(frames)
    frames = _without_saturated(images, frames, request.saturation, runner)
    calibrated = is_calibrated(images[0].unit) or flux_units(images) is not None
    return [
        replace(frame, scale=float(scale), background=float(level), has_zero_point=calibrated)
        for frame, scale, level in zip(frames, scales, levels, strict=True)
    ]


class Comparison:
    """Placed frames, compared within an area of the plane or wherever they overlap.

    If they are known to be ``misplaced``, missing stars are no fault of any frame.
    """

    def __init__(
        self,
        frames: Sequence[Frame],
        stars: Stars,
        request: LevelingRequest,
        area: Box | None,
        runner: Runner,
        *,
        misplaced: bool,
    ) -> None:
        self._frames, self._request, self._area, self._runner = frames, request, area, runner
        given = self._given = arguments.weights(request.weights, len(frames))
        self._placed = [
            n for n, f in enumerate(frames) if f.pixel_map and not part_in(f, area).empty
        ]
        # A frame without weight must not move the others.
        self._used = [
            n for n in self._placed if given is None or given[n].any() or n == request.reference
        ]
        used = [frames[n] for n in self._used]
        self._table, self._misfit = StarTable.of(stars, frames, self._used), stars.misfit
        may_drop = request.weights is None or isinstance(request.weights, str)
        spoilt = [] if misplaced else find_spoilt(self._table, used, may_drop=may_drop)
        self.spoilt = frozenset(self._used[n] for n in spoilt)
        """The frames to leave out, of which the user has been warned."""

    def level(self) -> Leveled:
        """Bring the frames to one throughput and one sky."""
        frames, request, area, runner = list(self._frames), self._request, self._area, self._runner
        if len(self._used) > 1:
            used, reference = [frames[n] for n in self._used], self._used.index(request.reference)
            if isinstance(request.scaling, str):
                used = _one_throughput(self._table, self._misfit, used, reference, area, runner)
            for n, frame in zip(self._used, used, strict=True):
                frames[n] = frame
        if isinstance(request.background, str):
            frames = self._with_one_sky(frames)
        if len(self._used) > 1:
            _check_errors([frames[n] for n in self._used], area, runner)
        return Leveled(frames, noise_weights(frames) if self._given is None else self._given)

    def _with_one_sky(self, frames: list[Frame]) -> list[Frame]:
        """Match the frames that have weight, and then each other frame to one of them."""
        reference, given, area, runner = (
            self._request.reference,
            self._given,
            self._area,
            self._runner,
        )
        weighted = [n for n in self._used if given is None or given[n].any()] or [reference]
        anchor = reference if reference in weighted else weighted[0]
        matched = list(frames)
        if len(weighted) > 1:
            found = _one_sky([frames[n] for n in weighted], weighted.index(anchor), area, runner)
            for n, frame in zip(weighted, found, strict=True):
                matched[n] = frame
        for n in set(self._placed) - set(weighted):
            matched[n] = match_skies([matched[anchor], frames[n]], 0, area, runner)[1]
        # Even without weight, the reference sets the level.
        step = matched[reference].sky - frames[reference].sky
        return [replace(f, background=f.background + step / f.scale) for f in matched]


def with_reference(
    frames: Sequence[Frame], request: LevelingRequest, reference: int
) -> tuple[list[Frame], LevelingRequest]:
    """Put the result of `level_by_headers` on the scale of another reference, and say so."""
    warn(
        f"{frames[reference].label} is the reference in place of {frames[request.reference].label}"
        f", and sets the grid, the exposure and the header. Pass reference=... to choose another.",
        Rank.HANDLED,
    )
    factor = frames[reference].scale if isinstance(request.scaling, str) else 1.0
    frames = [replace(frame, scale=frame.scale / factor) for frame in frames]
    return frames, replace(request, reference=reference)


def noise_weights(frames: Sequence[Frame]) -> NDArray[np.float64]:
    """Return one over each frame's typical variance on the stack's scale, stated or measured."""
    variances = np.array([frame.noise for frame in frames])
    if all(frame.typical_variance > 0 for frame in frames):
        return 1 / variances
    if variances.max() < _SAME_NOISE * variances.min():
        return np.ones(len(frames))
    squares = np.array([frame.scale**2 for frame in frames])
    return np.asarray(
        1 / np.maximum(variances, np.median(variances / squares) * squares / _QUIETEST)
    )


def _one_throughput(
    table: StarTable,
    misfit: float,
    frames: list[Frame],
    reference: int,
    area: Box | None,
    runner: Runner,
) -> list[Frame]:
    throughputs, islands = measure_throughputs(table, frames, reference, misfit)
    clear = clear_throughput(throughputs)
    if frames[reference].has_zero_point:
        throughputs /= clear
    elif clear > _CLOUDED:
        warn(
            f"the reference, {frames[reference].label}, has {1 / clear:.0%} of the light of most "
            "frames, and the result is on its scale. Pass reference=... to choose a clear one.",
            Rank.HANDLED,
        )
    frames = rescaled(frames, 1 / throughputs)
    warn_of_unscaled(table.times(1 / throughputs), frames, islands, area, runner)
    return frames


def _one_sky(frames: list[Frame], reference: int, area: Box | None, runner: Runner) -> list[Frame]:
    """Stripes can be told from the scene only once skies agree, and they spoil that agreement."""
    level = frames[reference].background
    smooth = match_skies(frames, reference, area, runner)
    # What looks like a smooth surface, with its many terms, may be a step between amplifiers.
    curved = [f.pattern is not None and f.pattern.terms > _TILT_TERMS for f in smooth]
    frames = remove_stripes(smooth, curved, area, runner)
    if all(after is before for after, before in zip(frames, smooth, strict=True)):
        return frames
    frames[reference] = replace(frames[reference], background=level)
    return match_skies(frames, reference, area, runner)


def _check_errors(frames: Sequence[Frame], area: Box | None, runner: Runner) -> None:
    ratios = misstated_errors(frames, area, runner)
    for odd, size, cause in (
        (ratios > 1, "small", "the sky was subtracted before the errors were worked out"),
        (ratios < 1, "large", "the frames were smoothed or rescaled without their errors"),
    ):
        if odd.any():
            warn(
                f"the sky scatters by {np.median(ratios[odd]):.2g} times the stated errors in "
                f"{name_frames(frames, odd)}, so the result's errors are "
                f"too {size}. Check the gain and the read noise, and whether {cause}.",
                Rank.CAUSE,
            )


def _note_fill_values(frames: Sequence[Frame]) -> None:
    shares = np.array([sum(n for _, n in f.fill_values) / f.data.size for f in frames])
    if (named := shares > _DEAD_PIXELS).any():
        values = sorted({value for frame in frames for value, _ in frame.fill_values})
        warn(
            f"pixels of exactly {some(f'{value:g}' for value in values)} stand out in "
            f"{name_frames(frames, named)}, and make up {percent(shares.max())} of the worst "
            "frame. They are taken to hold no data, and are masked.",
            Rank.NOTE,
        )


def _without_saturated(
    images: Sequence[NDData], frames: Sequence[Frame], saturation: object, runner: Runner
) -> list[Frame]:
    if saturation is None:
        return list(frames)
    if isinstance(saturation, str) and saturation == "auto":
        levels = pile_ups(frames, runner)
        stated = [saturation_level(image.meta) for image in images]
        # A level that is true of most frames is true of one whose sky has reached it.
        votes: Counter[float | None] = Counter()
        for level, frame in zip(stated, frames, strict=True):
            votes[level] += 1 if level and is_plausible(level, frame) else -1
        for n, level in enumerate(stated):
            if level and (votes[level] > 0 or is_plausible(level, frames[n])):
                levels[n] = min(levels[n], level)
    else:
        levels = [_given_saturation(saturation, images[0].unit, frames)] * len(frames)
    masked = list(map(mask_saturated, frames, levels))
    return [
        after if after is frame or is_plausible(level, frame) else remeasured(after)
        for frame, after, level in zip(frames, masked, levels, strict=True)
    ]


def _given_saturation(value: object, unit: u.UnitBase | None, frames: Sequence[Frame]) -> float:
    try:
        level = u.Quantity(value, unit).value
    except (TypeError, ValueError):
        level = np.nan
    if isinstance(value, bool | str) or np.ndim(level) or np.isnan(level):
        raise ValueError(
            f'saturation must be "auto", None or one number in the frames\' unit; got {value!r}.'
        )
    flooded = [frame for frame in frames if level <= frame.median]
    if 2 * len(flooded) >= len(frames):
        raise ValueError(
            f"saturation={level:g} would mask most of {flooded[0].label}, whose median is "
            f"{flooded[0].median:g}. Give a level in the frames' own unit, or leave that frame out."
        )
    return float(level)
