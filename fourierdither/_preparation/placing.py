"""The step that gives every frame its place on the common plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.errors import Rank
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._nddata.astrometry import Attitude
from .._nddata.plane import Plane
from .._registration.adjustment import CUBIC, SHIFT
from .._registration.pointing import Guess
from .._registration.reference_stars import ReferenceStars, Tie
from .._registration.register import Freedom, Place, register
from .._registration.tie import tie_frames
from .._stars.finder import StarFinder
from .placing_messages import PlacingMessages, Remark
from .stated import at_offset, offsets_of, read_headers
from .tracking import find_track
from .translations import Translations, common_region, no_overlap

__all__ = ["Placement", "PlacingRequest", "Remark", "Translations", "common_region", "place_frames"]

# The pixels overrule the WCS if they differ from it by this many errors, and by this many pixels.
_DISAGREEMENT, _LEAST_CORRECTION = 4.0, 0.002
# An error of this many pixels costs the exact method 2% of a sharp star's peak. A mosaic is only
# blurred by it, and bears three times as much.
_LIMITING = 0.03
# A place that is no surer than this many pixels rests on a smudge, and counts as not measured.
_GUESSWORK = 0.5

Maps = dict[int, PixelMap]


@dataclass(frozen=True)
class PlacingRequest:
    """What the user asked of this step."""

    offsets: str | NDArray[np.float64]
    reference: int
    box: Box | None
    """The reference pixels to measure in, if the user chose some."""
    left_out: frozenset[int] = frozenset()
    translations: Translations | None = None
    stars: ReferenceStars | None = None
    """What to tie the frames to, if anything."""
    measure_only: bool = False
    """If so, those stars move no frame, and it is no error if too few of them match."""


@dataclass(frozen=True)
class Evidence:
    """What the headers and the pixels each say, whichever was believed. Keys are input frames."""

    stated: dict[int, PixelMap] = field(default_factory=dict)
    """For the frames that have a WCS."""
    measured: dict[int, PixelMap] = field(default_factory=dict)
    """For the frames that the pixels tie to the reference."""
    stated_attitudes: dict[int, Attitude] = field(default_factory=dict)
    measured_attitudes: dict[int, Attitude] = field(default_factory=dict)


@dataclass(frozen=True)
class Placement:
    """Where the frames lie. Everything has an entry for each input frame."""

    maps: list[PixelMap | None]
    """None for a frame that is left out."""
    plane: Plane | None
    """None if the reference has no WCS; the plane is then its own pixel grid."""
    source: str
    """One of "wcs", "pixels", "given", and "target" for the headers' track of a moving one."""
    offsets: NDArray[np.float64]
    """(dx, dy): the centre of the region, at (x, y) in the reference, is at (x + dx, y + dy)."""
    errors: NDArray[np.float64]
    rolls: NDArray[np.float64]
    """In degrees; positive if the scene appears turned counterclockwise. NaN if mirrored."""
    tie: Tie | None = None
    """How the plane lies on the request's reference stars, if it has any."""
    evidence: Evidence = field(default_factory=Evidence)


def place_frames(
    images: Sequence[NDData],
    frames: Sequence[Frame],
    request: PlacingRequest,
    finder: StarFinder,
    runner: Runner,
    remarks: list[Remark],
) -> Placement:
    """Place the frames. The warnings are added to ``remarks``, even if an error follows them."""
    return _Placer(images, frames, request, remarks).place(finder, runner)


class _Placer:
    """Weighs what the headers say of a set against what the pixels say."""

    def __init__(
        self,
        images: Sequence[NDData],
        frames: Sequence[Frame],
        request: PlacingRequest,
        remarks: list[Remark],
    ) -> None:
        self.frames, self.request, self.remarks = frames, request, remarks
        self.reference, self.limits = request.reference, request.translations
        self.messages = PlacingMessages(frames, self.limits is not None)
        self.box = request.box or frames[self.reference].box
        self.mode = request.offsets if isinstance(request.offsets, str) else "given"
        self.measures = self.mode in ("auto", "xcorr")
        used = [n for n in range(len(frames)) if n not in request.left_out]
        self.stated = read_headers(
            images,
            frames,
            used,
            self.reference,
            self.box.centre,
            trust_pointing=self.mode in ("auto", "wcs"),
        )
        self.track = find_track(images, frames, self.stated, self.reference)
        self.follows_track = self.measures and bool(self.track and self.track.shifts)
        self.guesses = self._guesses()
        # These frames' places are taken on trust, until the pixels say otherwise.
        trusted = {"given": set(self.guesses), "wcs": set(self.stated.attitudes), "xcorr": set()}
        self.trusted = {self.reference, *trusted.get(self.mode, self.stated.located)}

    def place(self, finder: StarFinder, runner: Runner) -> Placement:
        count, given = len(self.frames), self.request.offsets
        source = "target" if self.follows_track else "given" if self.mode == "given" else "wcs"
        by_wcs = self._stated_attitudes()
        maps = self._translations(self.guesses, by_wcs, self.trusted)
        self._check_stated(maps)
        places = self._register(list(maps), finder, runner) if self.measures else {}
        tied = {n for n, found in places.items() if found.anchor == self.reference}
        attitudes = by_wcs | {
            n: _attitude(found, by_wcs[n], n in tied) for n, found in places.items()
        }
        errors = np.full((count, 2), np.nan)
        if self.measures:
            measured = self._translations({n: places[n].pixel_map for n in maps}, attitudes, tied)
            measured = self._without_lost(measured, places, tied)
            if self.mode == "xcorr" or any(self._overrules(n, places[n]) for n in measured):
                maps, source = measured, "pixels"
            maps = {n: maps[n] for n in measured}
            for n in (n for n in maps if n in tied or not places[n].is_anchor):
                errors[n] = np.sqrt(np.linalg.inv(maps[n].matrix) ** 2 @ np.square(places[n].error))
            self._warn_of_errors({n: places[n] for n in maps}, errors, in_use=source == "pixels")
        self._warn_of_headers(maps, errors)

        offsets = self._offsets(maps)
        if not isinstance(given, str):
            offsets = np.where(np.isnan(offsets), np.nan, given - given[self.reference])
        rolls = {n: one.roll for n, one in attitudes.items() if not one.mirrored}
        evidence = Evidence(
            {n: self.stated.maps[n] for n in self.stated.with_wcs},
            {n: places[n].pixel_map for n in tied},
            by_wcs,
            {n: attitudes[n] for n in tied},
        )
        return Placement(
            [maps.get(n) for n in range(count)],
            self.stated.plane,
            source,
            offsets,
            errors,
            np.array([rolls.get(n, np.nan) for n in range(count)]),
            self._tie(maps, tied, finder, runner),
            evidence,
        )

    def _offsets(self, maps: Maps) -> NDArray[np.float64]:
        return offsets_of(maps, self.reference, np.array(self.box.centre), len(self.frames))

    def _guesses(self) -> Maps:
        """Return the maps as they stand before the pixels are asked."""
        maps, given = self.stated.maps, self.request.offsets
        if self.track and self.follows_track:
            return {n: own.moved(np.eye(2), self.track.shifts[n]) for n, own in maps.items()}
        if isinstance(given, str):
            return maps
        centre, first = np.array(self.box.centre), maps[self.reference]
        given = np.nan_to_num(given - given[self.reference], posinf=0, neginf=0)
        return {n: at_offset(own, first, centre, given[n]) for n, own in maps.items()}

    def _stated_attitudes(self) -> dict[int, Attitude]:
        """Return each frame's by its WCS. That of a frame without one is unknown."""
        measures = {n: self.stated.attitudes.get(n, [Attitude(np.nan)]) for n in self.guesses}
        limits = self.limits
        return {
            n: limits.least_faulty(m, self.box) if limits else m[0] for n, m in measures.items()
        }

    def _check_stated(self, maps: Maps) -> None:
        """Raise unless every frame has the offsets that are to be taken unmeasured."""
        if not isinstance(given := self.request.offsets, str):
            for n in maps:
                if not np.isfinite(given[n]).all():
                    raise ValueError(f"the offsets of {self.frames[n].label} are not finite.")
        without = [n for n in maps if n not in self.stated.attitudes]
        if self.mode == "wcs" and without and len(maps) > 1:
            raise self.messages.without_wcs(without if self.stated.plane else [self.reference])

    def _register(self, numbers: list[int], finder: StarFinder, runner: Runner) -> dict[int, Place]:
        request, guesses = self.request, {}
        chosen = request.box and self.guesses[self.reference].bounds(request.box)
        area = chosen or (self.track.area if self.track and self.follows_track else None)
        for n in numbers:
            own, box, located = self.guesses[n], self.frames[n].box, n in self.stated.located
            if area is not None and (located or self.limits or n == self.reference):
                # The step to be found may be half the region, and its sources need room too.
                box = own.pixels_under(area.grown(max(area.shape) // 2 + 16)).overlap(box)
            guesses[n] = Guess(own, box, self.stated.pointings[n], located)
        # A target that moves against its background would pass for a roll.
        freedom = Freedom(SHIFT if self.track else CUBIC, self.mode == "auto", self.limits is None)
        stars = None if request.measure_only or area else request.stars
        places = register(
            self.frames, guesses, self.reference, finder, runner, freedom, area=area, stars=stars
        )
        for n, found in places.items():
            is_guesswork = found.noise > _GUESSWORK * np.sqrt(found.broadness)
            if is_guesswork or (area and not chosen and self._follows_stars(n, found)):
                places[n] = Place(self.guesses[n], n, found.isolated)
        return places

    def _follows_stars(self, n: int, found: Place) -> bool:
        """Whether a match has followed the background rather than the tracked target."""
        centre = self.frames[n].box.centre
        stars, target = (maps[n](centre) for maps in (self.stated.maps, self.guesses))
        to_stars, to_target = (np.hypot(*(found.pixel_map(centre) - x)) for x in (stars, target))
        return bool(to_stars < to_target / 2 and np.hypot(*(stars - target)) > _LIMITING)

    def _translations(self, maps: Maps, attitudes: dict[int, Attitude], known: set[int]) -> Maps:
        """Refuse, or leave out, the frames that the exact method cannot take."""
        if (limits := self.limits) is None:
            return maps
        known = known & set(maps)
        offsets = self._offsets({n: maps[n] for n in known})
        # A frame of another field has another roll too, but that is the lesser matter.
        for n in () if limits.drop else sorted(known):
            if np.hypot(*offsets[n]) > 2 * np.hypot(*self.frames[self.reference].box.shape):
                raise no_overlap(self.frames[n].label, offsets[n], self.box)
        in_use = {n: attitudes[n] for n in maps}
        dropped, message = limits.turned_frames(self.frames, in_use, offsets, self.box)
        self.remarks += [(message, Rank.HANDLED)] if message else []
        maps = {n: own for n, own in maps.items() if n not in dropped}
        offsets[dropped] = np.nan
        limits.check_overlap(self.frames, offsets, self.box)
        limits.check_count(offsets[list(maps)])
        return maps

    def _without_lost(self, maps: Maps, places: dict[int, Place], tied: set[int]) -> Maps:
        """Deal with the frames that the pixels do not tie to the reference."""
        lost = [n for n in maps if n not in tied and places[n].anchor not in self.trusted]
        unchecked = [n for n in maps if n not in tied and places[n].is_anchor and n not in lost]
        # If the others match each other, and none matches the reference, the fault is its own.
        matched = [n for n in maps if not places[n].is_anchor]
        odd_reference = bool(matched) and not tied.intersection(matched)
        if lost and odd_reference:
            raise self.messages.lost_reference(self.reference, matched[0])
        if lost and self.limits:
            has_wcs = self.stated.located.issuperset(lost)
            raise self.messages.refused(lost, has_wcs=has_wcs, others=len(maps) - len(lost))
        if lost:
            self.remarks.append(self.messages.left_out(lost))
        if odd_reference and not places[self.reference].isolated:
            others = [n for n in unchecked if not any(places[m].anchor == n for m in matched)]
            unchecked = sorted([self.reference, *others])
        if unchecked := [n for n in unchecked if not places[n].isolated]:
            self.remarks.append(
                self.messages.unchecked(unchecked, follows_track=self.follows_track)
            )
        return {n: own for n, own in maps.items() if n not in lost}

    def _overrules(self, n: int, found: Place) -> bool:
        """Whether a frame's pixels disagree with its header. Then no frame's header is kept."""
        centre = self.frames[n].box.centre
        limit = np.maximum(_DISAGREEMENT * np.array(found.error), _LEAST_CORRECTION)
        moved = np.any(np.abs(found.pixel_map(centre) - self.guesses[n](centre)) > limit)
        return bool(moved) or n not in self.trusted or not found.shifted_only

    def _warn_of_errors(
        self, places: dict[int, Place], errors: NDArray[np.float64], *, in_use: bool
    ) -> None:
        worst = max(places, key=lambda n: places[n].noise / places[n].broadness)
        if places[worst].noise > _LIMITING * places[worst].broadness * (1 if self.limits else 3):
            self.remarks.append(self.messages.uncertain(worst, errors[worst].max(), in_use=in_use))
        if unmoved := [n for n, found in places.items() if found.may_be_pattern]:
            self.remarks.append(self.messages.unmoved(unmoved))

    def _warn_of_headers(self, maps: Maps, errors: NDArray[np.float64]) -> None:
        """Put first the warnings about a tracked target, and about distortion that is ignored."""
        if unlike := [n for n in self.stated.undistorted if n in maps]:
            self.remarks.insert(0, self.messages.undistorted(unlike))
        chosen = self.request.box is not None and not np.isnan(errors[list(maps)]).any()
        if self.track and self.mode in ("auto", "wcs") and not chosen and len(maps) > 1:
            remark = self.messages.tracked(
                self.track.first, by_wcs=self.mode == "wcs", is_followed=self.follows_track
            )
            self.remarks.insert(0, remark)

    def _tie(self, maps: Maps, tied: set[int], finder: StarFinder, runner: Runner) -> Tie | None:
        """Return how the placed frames, as one, lie on the request's stars."""
        if (stars := self.request.stars) is None:
            return None
        pointings, numbers = self.stated.pointings, list(maps)
        if self.request.box is not None or self.follows_track:
            # A region holds few stars, and the other frames may follow a target that moves in it.
            finder = StarFinder(runner)
            numbers = [n for n in maps if pointings[n] == pointings[self.reference]]
        has_wcs = self.stated.plane is not None or stars.is_located
        guesses = {n: Guess(maps[n], self.frames[n].box, pointings[n], has_wcs) for n in numbers}
        centre = maps[self.reference](self.frames[self.reference].box.centre)
        tie, matched, detected = tie_frames(self.frames, guesses, stars, finder, complex(*centre))
        if self.request.measure_only:
            return tie
        if tie is None:
            raise self.messages.too_few_stars(matched, len(stars.places), detected)
        if tie.error > _GUESSWORK:
            self.remarks.append(self.messages.loose_tie(tie.count, tie.error))
        if self.measures and (apart := [n for n in numbers if n not in tied]):
            self.remarks.append(self.messages.untied(apart))
        return tie


def _attitude(found: Place, stated: Attitude, is_tied: bool) -> Attitude:
    """Add what the pixels say to the attitude that a frame's WCS gives it."""
    if np.isnan(stated.roll) and is_tied:
        stated = Attitude()
    roll = stated.roll - float(np.angle(found.factor, deg=True))
    return Attitude(
        roll if abs(roll) <= 180 else (roll + 180) % 360 - 180,
        (1 + stated.stretch) * abs(found.factor) - 1,
        stated.mirrored != found.mirrored,
        float(np.degrees(found.factor_error)),
        found.factor_error,
    )
