"""The steps that every frame takes before it is combined: read, find stars, place, and level."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.errors import RegistrationError, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._nddata.frames import requested_box, to_frames
from .._registration.convention import check_convention
from .._scene.covariance import SceneModel
from .._scene.cross_validation import fit_scene
from .._scene.cutouts import FrameSet
from .._stars.finder import StarFinder
from .._stars.measuring import Stars, measure_stars
from . import arguments, checks
from .aligning import Aligner, Alignment
from .gathering import collect
from .leveling import Comparison, LevelingRequest, level_by_headers, with_reference
from .placing import Placement, PlacingRequest, Remark, Translations, place_frames
from .scaling import binning_factors, rescaled
from .spoilt import find_empty, find_saturated, find_starless
from .translations import common_region


@dataclass(frozen=True)
class Settings:
    """The arguments that both combiners take, as they were given."""

    offsets: Any
    reference: Any
    position: Any
    size: Any
    weights: Any
    scaling: Any
    background: Any
    saturation: Any
    align_to: object = None


@dataclass(frozen=True, eq=False)
class PreparedSet:
    """Frames that are ready to be combined. Lists and arrays have an entry for each input frame."""

    images: list[NDData]
    """As they were given; but after an alignment the reference has the WCS that was found."""
    frames: list[Frame]
    """Placed and levelled. One that is left out has no pixel map."""
    weights: NDArray[np.float64]
    """(N,), or the paper's full (N, N) matrix."""
    reference: int
    box: Box | None
    """The reference's pixels that the user chose, if any."""
    placement: Placement
    stars: Stars
    copies: dict[int, int]
    """For each frame that repeats another's pixels, that other frame."""
    settings: Settings
    as_read: list[Frame]
    """Masked and scaled as the headers and the user say, before any frame met another."""
    alignment: Alignment | None = None

    @cached_property
    def is_used(self) -> NDArray[np.bool_]:
        return np.array([frame.pixel_map is not None for frame in self.frames])

    @cached_property
    def used(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.is_used)

    @property
    def frames_in_use(self) -> tuple[Frame, ...]:
        return tuple(self.frames[n] for n in self.used)

    @cached_property
    def fwhm(self) -> NDArray[np.float64]:
        """Each frame's mean, in the reference's pixels; NaN if no star shows it."""
        widths = np.full(len(self.frames), np.nan)
        for n, frame in enumerate(self.frames):
            if frame.profile is not None and frame.pixel_map is not None:
                widths[n] = frame.profile.fwhm(frame.blur.mean)
        return widths

    @cached_property
    def scene(self) -> SceneModel:
        """The covariance of the frames' samples, aimed at their mean PSF."""
        weights = self.weights if self.weights.ndim == 1 else np.diag(self.weights)
        catalogue = self.stars.catalogue
        frames = FrameSet.of(self.frames_in_use, weights[self.used])
        # Stars that saturate in most frames are not told from other sources, yet they serve.
        chosen = catalogue.is_star if catalogue.is_star.any() else catalogue.is_confirmed
        return fit_scene(frames, catalogue.places[chosen])

    def on_plane(self, box: Box | None) -> Box | None:
        """Return the part of the plane that holds some of the reference's pixels."""
        return _on_plane(self.placement.maps[self.reference], box)

    def by_input(self, values: Iterable[Any], left_out: Any = None) -> list[Any]:
        """Spread values of the frames in use over the input frames."""
        places = dict(zip(self.used, values, strict=True))
        return [places.get(n, left_out) for n in range(len(self.images))]

    def warn_of_oddities(self, *, any_chip: bool = False) -> None:
        """Say what is odd about the set, once it is clear that it will not be refused."""
        dropped = not self.is_used[list(self.copies)].any()
        checks.warn_of_copies(self.frames, self.copies, dropped=dropped)
        images = [self.images[n] for n in self.used]
        checks.check_frames(images, self.frames_in_use, any_chip=any_chip)


def prepare(
    frames: Iterable[NDData],
    settings: Settings,
    runner: Runner,
    translations: Translations | None = None,
) -> PreparedSet:
    """Return the frames placed and levelled, for a mosaic or within the exact method's limits."""
    images = collect(frames)
    reference = arguments.reference(settings.reference, len(images))
    offsets = arguments.offsets(settings.offsets, images)
    box = requested_box(images[reference], settings.position, settings.size)
    region = None if settings.size is None else box
    levels = LevelingRequest(
        reference, settings.weights, settings.scaling, settings.background, settings.saturation
    )

    aligner = Aligner(settings.align_to, images, runner)
    read = to_frames(images, runner, keep_empty=translations is None)
    empty = find_empty(read)
    read = level_by_headers(images, read, levels, runner)
    empty |= find_saturated(read, empty)
    if reference in empty:
        reference = min(set(range(len(read))) - empty)
        read, levels = with_reference(read, levels, reference)
    copies = checks.find_copies(read, reference)
    # If too few would be left, the pattern's own refusal names the cause best.
    needed = 1 if translations is None else np.prod(translations.subsample)
    left_out = frozenset(copies if len(images) - len(copies) >= needed else ())
    request = PlacingRequest(offsets, reference, region, left_out | empty, translations)
    finder = StarFinder(runner)
    found = _place_and_level(images, read, settings, request, levels, finder, aligner, runner)
    images, placement = aligner.finish(found.placement, found.stars, found.reference, found.box)
    return replace(
        found, images=images, placement=placement, copies=copies, alignment=aligner.alignment
    )


def _place_and_level(
    images: list[NDData],
    read: list[Frame],
    settings: Settings,
    request: PlacingRequest,
    levels: LevelingRequest,
    finder: StarFinder,
    aligner: Aligner,
    runner: Runner,
) -> PreparedSet:
    """Do both steps; again without any spoilt frames, which may have misled the first."""
    reference, box = request.reference, request.box
    said: list[Remark] = []
    spoilt: frozenset[int] = frozenset()
    maps: Sequence[PixelMap | None] = [None] * len(read)
    as_read = read

    def place(own: PlacingRequest, remarks: list[Remark]) -> Placement:
        return place_frames(images, read, own, finder, runner, remarks)

    try:
        placement = aligner.place(place, request, said)
    except RegistrationError:
        if not (spoilt := find_starless(read, request.left_out, finder)):
            raise
    else:
        maps, area = placement.maps, _on_plane(placement.maps[reference], box)
        placed = [replace(f, pixel_map=m) for f, m in zip(read, maps, strict=True)]
        stars = measure_stars(placed, finder, area, runner)
        blurred = zip(placed, stars.blurs, strict=True)
        placed = [replace(f, profile=stars.profile, blur=blur) for f, blur in blurred]
        if isinstance(levels.scaling, str):
            factors = binning_factors(images, placed, stars, reference)
            as_read, placed = rescaled(read, factors), rescaled(placed, factors)
        misread = placement.source == "given" and _offsets_are_misread(placed, request)
        comparison = Comparison(placed, stars, levels, area, runner, misplaced=misread)
        spoilt = comparison.spoilt
    finally:
        for remark in () if spoilt else said:
            warn(*remark)
    if not spoilt:
        leveled = comparison.level()
        return PreparedSet(
            images,
            leveled.frames,
            leveled.weights,
            reference,
            box,
            placement,
            stars,
            {},
            settings,
            as_read,
        )

    left_out = request.left_out | spoilt
    if reference in left_out:
        reference = min(set(range(len(read))) - left_out)
        if box is not None and maps[reference] is not None:
            step = placement.offsets[reference].round()
            box = box.shifted(*step).overlap(read[reference].box)
        read, levels = with_reference(read, levels, reference)
    request = replace(request, reference=reference, box=box, left_out=left_out)
    return _place_and_level(images, read, settings, request, levels, finder, aligner, runner)


def _offsets_are_misread(placed: Sequence[Frame], request: PlacingRequest) -> bool:
    """Warn if the exact method was given its offsets in another convention, and say if so."""
    if request.translations is None:
        return False
    used = [n for n, frame in enumerate(placed) if frame.pixel_map is not None]
    frames, box = [placed[n] for n in used], request.box or placed[request.reference].box
    reference, subsample = used.index(request.reference), request.translations.subsample
    return check_convention(frames, *common_region(frames, reference, box, subsample))


def _on_plane(reference: PixelMap | None, box: Box | None) -> Box | None:
    return None if box is None or reference is None else reference.bounds(box)
