"""What the headers and the pixels say about a set of frames, and what each combiner would say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.errors import FourierDitherWarning, Rank
from .._core.frame import Frame
from .._core.parallel import Runner, serial_blas, worker_count
from .._core.silence import silenced
from .._elimination.pattern import DitherPattern
from .._elimination.phases import POOR, noise_amplification, subsample_pair
from .._nddata.astrometry import Attitude
from .._nddata.frames import requested_box, to_frames
from .._stars.finder import StarFinder
from . import arguments, checks
from .gathering import collect
from .leveling import LevelingRequest, level_by_headers, noise_weights
from .placing import Placement, Placer, PlacingRequest, Remark
from .spoilt import find_starless
from .translations import LARGEST_ROLL, Translations, common_region

_SPOTS = 16  # along each side of the field, where its dither pattern is judged


@dataclass(frozen=True)
class Verdict:
    """What one combiner would make of the frames, short of comparing their values."""

    placement: Placement | None
    """None if it would refuse them."""
    refusal: ValueError | None
    warnings: list[Remark]

    @property
    def used(self) -> int:
        """The number of frames that it would use."""
        return sum(own is not None for own in self.placement.maps) if self.placement else 0


@dataclass(frozen=True)
class Reach:
    """How much of the field the exact method would serve, as shares."""

    common: float
    """Of the reference frame, or the part asked for: what all frames cover."""
    poor: float
    """Of that: where the dither pattern, which distortion changes, amplifies the noise much."""


@dataclass(frozen=True)
class Survey:
    """Each array has a row for each input frame, and NaN where nothing is known."""

    reference: int
    """The one asked for, unless that is blank."""
    from_wcs: NDArray[np.float64]
    from_pixels: NDArray[np.float64]
    errors: NDArray[np.float64]
    offsets: NDArray[np.float64]
    """The best offsets of the kind asked for; NaN for a frame that `combine` could not follow."""
    wcs_rolls: NDArray[np.float64]
    pixel_rolls: NDArray[np.float64]
    weights: NDArray[np.float64]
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
    *,
    subsample: int | tuple[int, int] = 2,
    offsets: Any = "auto",
    reference: int = 0,
    position: Any = None,
    size: Any = None,
    weights: Any = "auto",
    scaling: Any = "auto",
    background: Any = "match",
    saturation: Any = "auto",
    max_rotation: Any = 0.01,
    on_rotation: str = "raise",
    workers: int | None = None,
    progress: bool = False,
) -> Survey:
    """Register the frames once, and judge them. The arguments are those of `FourierCombiner`."""
    images, runner = collect(frames), Runner(worker_count(workers), progress)
    reference = arguments.reference(reference, len(images))
    limit = arguments.max_rotation(max_rotation)
    limits = Translations(subsample_pair(subsample), limit, on_rotation == "drop")
    given_weights, read = arguments.weights(weights, len(images)), to_frames(images, runner)
    levels = LevelingRequest(reference, weights, scaling, background, saturation)
    unlevelled = None
    try:
        read = level_by_headers(images, read, levels, runner)
    except ValueError as error:  # offsets can be measured all the same
        unlevelled = Verdict(None, error, [])
    copies = checks.find_copies(read, reference)
    checks.warn_of_copies(read, copies, dropped=True)
    checks.check_frames(images, read, any_chip=True)
    request = PlacingRequest(
        arguments.offsets(offsets, images),
        reference,
        None
        if size is None and position is None
        else requested_box(images[reference], position, size),
        frozenset(copies),
    )
    placer = _register(images, read, request, runner)
    places, stated, reference = placer.measured([]), placer.stated, placer.reference
    used_weights = noise_weights(read) if given_weights is None else given_weights
    mosaic, combine = _verdict(placer, None), _verdict(placer, limits, used_weights)

    by_wcs = placer.stated_attitudes(limits)
    by_pixels = {n: placer.attitude(n, by_wcs[n]) for n in placer.tied()}
    from_pixels = placer.offsets({n: places[n].pixel_map for n in placer.tied()})
    placement = combine.placement or mosaic.placement
    best = (from_pixels if placement is None else placement.offsets).copy()
    turned = {
        n: f"{text.partition(';')[0]}, by its {witness}"
        for witness, attitudes in (("pixels", by_pixels), ("WCS", by_wcs))
        for n, attitude in attitudes.items()
        if (text := limits.fault(attitude, placer.box)) and (witness == "WCS" or placer.measures)
    }
    unknown = [n for n in placer.guesses if np.isnan(best[n, 0]) and n not in turned]
    apart = limits.distant_frames(read, best, placer.box)
    widest = replace(limits, max_rotation=max(limit, LARGEST_ROLL))
    best[apart + [n for n in turned if widest.fault(by_pixels.get(n, by_wcs[n]), placer.box)]] = (
        np.nan
    )
    faults = (
        turned
        | dict.fromkeys(unknown, "has no known offset: it shares too little with the reference")
        | dict.fromkeys(apart, "leaves no area that is common to all frames")
    )
    errors = placer.errors()
    errors[reference] = np.nan
    from_wcs = placer.offsets({n: stated.maps[n] for n in (reference, *stated.with_wcs)})
    return Survey(
        reference,
        from_wcs if stated.plane else from_wcs * np.nan,
        from_pixels,
        errors,
        best,
        _rolls(by_wcs, len(images)),
        _rolls(by_pixels, len(images)),
        used_weights,
        dict(sorted(faults.items())),
        [n for n in turned if n not in apart],
        unlevelled or combine,
        unlevelled or mosaic,
        _reach(placer, combine.placement, limits, used_weights) if combine.placement else None,
    )


def _register(
    images: Sequence[NDData], frames: Sequence[Frame], request: PlacingRequest, runner: Runner
) -> Placer:
    """Measure the offsets, without the blank frames that the combiners would leave out."""
    finder = StarFinder(runner)
    placer = Placer(images, frames, request, finder, runner)
    # A frame that its own WCS places may well lie on empty sky.
    needs_stars = placer.measures and placer.guesses.keys() - {*placer.stated.located}
    if needs_stars and (starless := find_starless(frames, request.left_out)):
        left_out = request.left_out | starless
        kept = [n for n in (request.reference, *range(len(frames))) if n not in left_out]
        request = replace(request, reference=kept[0], left_out=left_out)
        placer = Placer(images, frames, request, finder, runner)
    placer.measured(list(placer.guesses))
    return placer


def _verdict(placer: Placer, limits: Translations | None, weights: Any = None) -> Verdict:
    said: list[Remark] = []
    try:
        placement = placer.placement(limits, said)
        if limits is not None:
            used = ~np.isnan(placement.offsets[:, 0])
            weights = weights * (used if weights.ndim == 1 else np.outer(used, used))
            with silenced(FourierDitherWarning):
                pattern = DitherPattern(placement.offsets, limits.subsample, weights)
            if (factor := pattern.noise_amplification) > POOR:
                said.append((f"the dithers amplify the noise by {factor:.1f}.", Rank.DOUBT))
    except ValueError as error:
        return Verdict(None, error, said)
    return Verdict(placement, None, said)


def _reach(
    placer: Placer, placement: Placement, limits: Translations, weights: NDArray[Any]
) -> Reach:
    used = [n for n, own in enumerate(placement.maps) if own is not None]
    frames = [replace(placer.frames[n], pixel_map=placement.maps[n]) for n in used]
    field, region = common_region(
        frames, used.index(placer.reference), placer.box, limits.subsample
    )
    shares = (weights if weights.ndim == 1 else np.diag(weights))[used]
    factors = noise_amplification(field.over(region, _SPOTS), limits.subsample, shares)
    common = np.prod(region.shape) / np.prod(placer.box.shape)
    return Reach(float(common), float(np.mean(factors > POOR)))


def _rolls(attitudes: dict[int, Attitude], count: int) -> NDArray[np.float64]:
    known = {n: attitude.roll for n, attitude in attitudes.items() if not attitude.mirrored}
    return np.array([known.get(n, np.nan) for n in range(count)])
