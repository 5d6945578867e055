"""What `prepare` makes of a set for each combiner, and why frames are unfit for the exact one."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.geometry import Box
from .._core.parallel import Runner, serial_blas, worker_count
from .._core.pixel_map import PixelMap
from .._elimination.pattern import DitherPattern
from .._elimination.phases import POOR, noise_amplification, subsample_pair
from .._nddata.astrometry import Attitude
from .._nddata.frames import requested_box
from .._preparation import arguments
from .._preparation.prepare import PreparedSet, Settings, prepare
from .._preparation.stated import offsets_of
from .._preparation.translations import LARGEST_ROLL, Translations, common_region
from . import messages

Array = NDArray[np.float64]

_SPOTS = 16  # along each side of the field, where its dither pattern is judged
_MAX_ROTATION = 0.01  # degrees; the default of FourierCombiner


@dataclass(frozen=True)
class Verdict:
    """What one combiner would make of the frames, up to its search for outliers."""

    prepared: PreparedSet | None
    """None if it would refuse them before they are placed and levelled."""
    refusal: ValueError | None
    warnings: list[str]
    """The weightiest first."""

    @property
    def used(self) -> int:
        """The number of frames that it would use."""
        return 0 if self.prepared is None else len(self.prepared.used)


@dataclass(frozen=True)
class Reach:
    """How much of the field the exact method would serve, as shares."""

    common: float
    """Of the reference frame, or the part asked for: what all frames cover."""
    poor: float
    """Of that: where the dither pattern, which distortion changes, amplifies the noise much."""


@dataclass(frozen=True)
class Rows:
    """Each array has a row for each input frame, and NaN where nothing is known."""

    reference: int
    """The one asked for, unless that is blank."""
    from_wcs: Array
    from_pixels: Array
    errors: Array
    wcs_rolls: Array
    pixel_rolls: Array
    fwhm: Array


@dataclass(frozen=True)
class Survey:
    """All that ``inspect`` reports."""

    rows: Rows
    offsets: Array
    """The best offsets of the kind asked for; NaN for a frame that `combine` could not follow."""
    weights: Array
    faults: dict[int, str]
    """What keeps a frame out of the exact method, as the rest of a sentence about it."""
    turned: list[int]
    """The frames at fault for their roll, scale or handedness, which ``on_rotation`` drops."""
    combine: Verdict
    mosaic: Verdict
    reach: Reach | None
    """None if the exact method would refuse the frames."""


@serial_blas()
def survey(
    frames: Sequence[NDData],
    keywords: Mapping[str, Any],
    args: argparse.Namespace,
    refusal: ValueError | None = None,
) -> Survey:
    """Prepare the frames as each combiner would; for the exact one, unless it has refused them."""
    names = {field.name for field in fields(Settings)}
    settings = Settings(**{name: value for name, value in keywords.items() if name in names})
    _check_arguments(frames, settings)
    runner = Runner(worker_count(args.workers), True)
    roll = _MAX_ROTATION if args.max_rotation is None else args.max_rotation
    limits = Translations(subsample_pair(args.subsample), roll, args.on_rotation == "drop")

    combine = Verdict(None, refusal, []) if refusal else _verdict(frames, settings, runner, limits)
    if combine.used == len(frames):  # a mosaic would place and level them no otherwise
        mosaic = Verdict(combine.prepared, None, [])
    else:
        mosaic = _verdict(frames, settings, runner, None)
    chosen = shown = mosaic.prepared
    if shown is None or not isinstance(settings.offsets, str) or settings.offsets == "wcs":
        # The table says what the pixels show, even if they would not be asked.
        plain = replace(settings, offsets="auto", weights=None, scaling=None, background=None)
        shown = _verdict(frames, plain, runner, None).prepared or chosen
    if shown is None:
        pairs, singles = np.full((len(frames), 2), np.nan), np.full(len(frames), np.nan)
        rows = Rows(settings.reference, pairs, pairs, pairs, singles, singles, singles)
        return Survey(rows, pairs, np.ones(len(frames)), {}, [], combine, mosaic, None)

    chosen = chosen or shown
    offsets, faults, turned = _faults(chosen, limits)
    reach = None if combine.refusal or not combine.prepared else _reach(combine.prepared, limits)
    return Survey(_rows(shown), offsets, chosen.weights, faults, turned, combine, mosaic, reach)


def _check_arguments(frames: Sequence[NDData], settings: Settings) -> None:
    """Raise if a flag is wrong, since that is no verdict on the frames."""
    reference = arguments.reference(settings.reference, len(frames))
    requested_box(frames[reference], settings.position, settings.size)
    arguments.offsets(settings.offsets, frames)
    arguments.weights(settings.weights, len(frames))


def _verdict(
    frames: Sequence[NDData], settings: Settings, runner: Runner, limits: Translations | None
) -> Verdict:
    prepared = refusal = None
    with messages.collect_warnings() as pending:
        try:
            prepared = prepare(frames, settings, runner, limits)
            if limits is not None:
                weights = prepared.weights * prepared.is_used
                DitherPattern(prepared.placement.offsets, limits.subsample, weights)
            prepared.warn_of_oddities(any_chip=limits is None)
        except ValueError as error:
            refusal = error
    return Verdict(prepared, refusal, list(pending))


def _region(prepared: PreparedSet) -> Box:
    return prepared.box or prepared.frames[prepared.reference].box


def _rows(prepared: PreparedSet) -> Rows:
    evidence, reference, count = (
        prepared.placement.evidence,
        prepared.reference,
        len(prepared.frames),
    )

    def offsets(maps: dict[int, PixelMap]) -> Array:
        if reference not in maps:
            return np.full((count, 2), np.nan)
        return offsets_of(maps, reference, np.array(_region(prepared).centre), count)

    def rolls(attitudes: dict[int, Attitude]) -> Array:
        known = {n: one.roll for n, one in attitudes.items() if not one.mirrored}
        return np.array([known.get(n, np.nan) for n in range(count)])

    errors = prepared.placement.errors.copy()
    errors[reference] = np.nan
    return Rows(
        reference,
        offsets(evidence.stated),
        offsets(evidence.measured),
        errors,
        rolls(evidence.stated_attitudes),
        rolls(evidence.measured_attitudes),
        prepared.fwhm,
    )


def _faults(prepared: PreparedSet, limits: Translations) -> tuple[Array, dict[int, str], list[int]]:
    """Return the `Survey`'s offsets, faults and turned frames."""
    evidence, box = prepared.placement.evidence, _region(prepared)
    by_wcs, by_pixels = evidence.stated_attitudes, evidence.measured_attitudes
    turned = {
        n: f"{text.partition(';')[0]}, by its {witness}"
        for witness, attitudes in (("pixels", by_pixels), ("WCS", by_wcs))
        for n, attitude in attitudes.items()
        if (text := limits.fault(attitude, box))
    }
    offsets = prepared.placement.offsets.copy()
    unknown = [n for n in by_wcs if np.isnan(offsets[n, 0]) and n not in turned]
    apart = limits.distant_frames(prepared.frames, offsets, box)
    widest = replace(limits, max_rotation=max(limits.max_rotation, LARGEST_ROLL))
    beyond = [n for n in turned if widest.fault((by_wcs | by_pixels)[n], box)]
    offsets[apart + beyond] = np.nan
    faults = (
        turned
        | dict.fromkeys(unknown, "has no known offset: it shares too little with the reference")
        | dict.fromkeys(apart, "leaves no area that is common to all frames")
    )
    return offsets, dict(sorted(faults.items())), [n for n in turned if n not in apart]


def _reach(prepared: PreparedSet, limits: Translations) -> Reach:
    box, reference = _region(prepared), prepared.used.tolist().index(prepared.reference)
    field, region = common_region(prepared.frames_in_use, reference, box, limits.subsample)
    weights = prepared.weights[prepared.used]
    factors = noise_amplification(field.over(region, _SPOTS), limits.subsample, weights)
    return Reach(float(np.prod(region.shape) / np.prod(box.shape)), float(np.mean(factors > POOR)))
