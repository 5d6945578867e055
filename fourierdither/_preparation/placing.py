"""The step that gives every frame its place on the common plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.errors import Rank, RegistrationError, some
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._nddata.astrometry import Attitude
from .._nddata.plane import Plane
from .._registration.reference_stars import ReferenceStars, Tie
from .._registration.register import Guess, Place, register
from .._stars.finder import StarFinder
from .stated import at_offset, offsets_of, read_headers
from .tracking import find_track
from .translations import Translations, common_region, no_overlap

__all__ = ["Placement", "Placer", "PlacingRequest", "Translations", "common_region"]

# The pixels overrule the WCS if they differ from it by this many errors, and by this many pixels.
_DISAGREEMENT, _LEAST_CORRECTION = 4.0, 0.002
# An error of this many pixels costs the exact method 2% of a sharp star's peak. A mosaic is only
# blurred by it, and bears three times as much.
_LIMITING = 0.03
# A place that is no surer than this many pixels rests on a smudge, and counts as not measured.
_GUESSWORK = 0.5

Remark = tuple[str, Rank]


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


class Placer:
    """What the headers and the pixels say about a set. The pixels are measured once at most."""

    def __init__(
        self,
        images: Sequence[NDData],
        frames: Sequence[Frame],
        request: PlacingRequest,
        finder: StarFinder,
        runner: Runner,
    ) -> None:
        self.frames, self.request, self.finder, self.runner = frames, request, finder, runner
        self.reference = request.reference
        self.box = request.box or frames[self.reference].box
        self.mode = request.offsets if isinstance(request.offsets, str) else "given"
        self.measures = self.mode in ("auto", "xcorr")
        used = [n for n in range(len(frames)) if n not in request.left_out]
        trusted = self.mode in ("auto", "wcs")
        self.stated = read_headers(
            images, frames, used, self.reference, self.box.centre, trust_pointing=trusted
        )
        self.track = find_track(images, frames, self.stated, self.reference)
        self.guesses = self._guesses()
        self._measured: dict[int, Place] | None = None

    def offsets(self, maps: dict[int, PixelMap]) -> NDArray[np.float64]:
        return offsets_of(maps, self.reference, np.array(self.box.centre), len(self.frames))

    def placement(self, limits: Translations | None, said: list[Remark]) -> Placement:
        """Return the placement for the exact method under these limits, or else for a mosaic."""
        by_wcs = self.stated_attitudes(limits)
        attitudes = dict(by_wcs)
        maps, errors = dict(self.guesses), np.full((len(self.frames), 2), np.nan)
        source = "target" if self._follows_track else "given" if self.mode == "given" else "wcs"
        if limits is not None:
            self._check_translations(limits, maps, attitudes, self._trusted(), said)
        if not isinstance(given := self.request.offsets, str):
            for n in maps:
                if not np.isfinite(given[n]).all():
                    raise ValueError(f"the offsets of {self.frames[n].label} are not finite.")
        if self.mode == "wcs":
            self._need_wcs(maps)
        if self.measures:
            places = self.measured(list(maps))
            attitudes |= {n: self.attitude(n, attitudes[n]) for n in maps}
            measured = {n: places[n].pixel_map for n in maps}
            if limits is not None:
                self._check_translations(limits, measured, attitudes, self.tied() & set(maps), said)
            self._leave_out_lost(measured, limits, said)
            errors = self.errors()
            if self.mode == "xcorr" or self._overrules(measured):
                maps, source = measured, "pixels"
            self._warn_of_errors(errors, measured, limits, said, in_use=source == "pixels")
            maps = {n: maps[n] for n in measured}
        said[:0] = self._remarks(maps, errors)

        offsets = self.offsets(maps)
        if not isinstance(given, str):
            offsets = np.where(np.isnan(offsets), np.nan, given - given[self.reference])
        numbers = range(len(self.frames))
        turns = {n: one.roll for n, one in attitudes.items() if not one.mirrored}
        rolls = np.array([turns.get(n, np.nan) for n in numbers])
        errors[np.isnan(offsets)] = np.nan
        listed = [maps.get(n) for n in numbers]
        evidence = Evidence(
            {n: self.stated.maps[n] for n in self.stated.with_wcs},
            {n: (self._measured or {})[n].pixel_map for n in self.tied()},
            by_wcs,
            {n: attitudes[n] for n in self.tied()},
        )
        return Placement(listed, self.stated.plane, source, offsets, errors, rolls, None, evidence)

    def stated_attitudes(self, limits: Translations | None) -> dict[int, Attitude]:
        """Return each frame's by its WCS. That of a frame without one is unknown."""
        measures = {n: self.stated.attitudes.get(n, [Attitude(np.nan)]) for n in self.guesses}
        return {
            n: limits.least_faulty(m, self.box) if limits else m[0] for n, m in measures.items()
        }

    def measured(self, numbers: Sequence[int]) -> dict[int, Place]:
        """Register these frames, unless that has been done already."""
        if self._measured is None:
            area = self.request.box and self.guesses[self.reference].bounds(self.request.box)
            hint = self.track.area if self.track and self._follows_track and not area else None
            guesses = {n: self._guess(n, area or hint) for n in numbers}
            self._measured = register(
                self.frames,
                guesses,
                self.reference,
                self.finder,
                self.runner,
                area=area or hint,
                # A target that moves against its background would pass for a roll.
                shifts_only=self.track is not None,
            )
            for n, found in self._measured.items():
                if found.noise > _GUESSWORK or (hint and self._follows_stars(n, found)):
                    self._measured[n] = found.undone(n, self.guesses[n])
        return self._measured

    def tied(self) -> set[int]:
        """Return the frames that the pixels tie to the reference."""
        return {n for n, found in (self._measured or {}).items() if found.anchor == self.reference}

    def errors(self) -> NDArray[np.float64]:
        """Return those of the measured offsets, in each frame's own pixels."""
        errors = np.full((len(self.frames), 2), np.nan)
        for n, found in (self._measured or {}).items():
            if found.anchor == self.reference or not found.is_anchor:
                errors[n] = np.sqrt(np.linalg.inv(found.pixel_map.matrix) ** 2 @ found.error**2)
        return errors

    def attitude(self, n: int, stated: Attitude) -> Attitude:
        """Add what the pixels say to the attitude that a frame's WCS gives it."""
        found = (self._measured or {})[n]
        if np.isnan(stated.roll) and found.anchor == self.reference:
            stated = Attitude()
        roll = stated.roll - float(np.angle(found.factor, deg=True))
        return Attitude(
            roll if abs(roll) <= 180 else (roll + 180) % 360 - 180,
            (1 + stated.stretch) * abs(found.factor) - 1,
            stated.mirrored != found.mirrored,
            float(np.degrees(found.factor_error)),
            found.factor_error,
        )

    @property
    def _follows_track(self) -> bool:
        return self.measures and bool(self.track and self.track.shifts)

    def _guesses(self) -> dict[int, PixelMap]:
        """Return the maps as they stand before the pixels are asked."""
        maps, given = self.stated.maps, self.request.offsets
        if self.track and self._follows_track:
            return {n: own.moved(np.eye(2), self.track.shifts[n]) for n, own in maps.items()}
        if isinstance(given, str):
            return maps
        centre, first = np.array(self.box.centre), maps[self.reference]
        given = np.nan_to_num(given - given[self.reference], posinf=0, neginf=0)
        return {n: at_offset(own, first, centre, given[n]) for n, own in maps.items()}

    def _trusted(self) -> set[int]:
        """Return the frames whose place is taken on trust, until the pixels say otherwise."""
        if self.mode == "given":
            return set(self.guesses)
        trusted = {"wcs": self.stated.attitudes, "auto": self.stated.located}.get(self.mode, ())
        return {self.reference, *trusted}

    def _guess(self, n: int, area: Box | None) -> Guess:
        own, box, located = self.guesses[n], self.frames[n].box, n in self.stated.located
        if area is not None and (located or self.request.translations or n == self.reference):
            # The step to be found may be half the region, and its sources need room around them.
            box = own.pixels_under(area.grown(max(area.shape) // 2 + 16)).overlap(box)
        return Guess(own, box, self.stated.pointings[n], located)

    def _follows_stars(self, n: int, found: Place) -> bool:
        """Whether a match has followed the background rather than the tracked target."""
        centre = self.frames[n].box.centre
        stars, target = (maps[n](centre) for maps in (self.stated.maps, self.guesses))
        to_stars, to_target = (np.hypot(*(found.pixel_map(centre) - x)) for x in (stars, target))
        return bool(to_stars < to_target / 2 and np.hypot(*(stars - target)) > _LIMITING)

    def _check_translations(
        self,
        limits: Translations,
        maps: dict[int, PixelMap],
        attitudes: dict[int, Attitude],
        known: set[int],
        said: list[Remark],
    ) -> None:
        """Refuse, or take out of ``maps``, the frames that are no translations of the reference."""
        offsets = self.offsets({n: own for n, own in maps.items() if n in known})
        # A frame of another field has another roll too, but that is the lesser matter.
        for n in () if limits.drop else sorted(known):
            if np.hypot(*offsets[n]) > 2 * np.hypot(*self.frames[self.reference].box.shape):
                raise no_overlap(self.frames[n].label, offsets[n], self.box)
        in_use = {n: attitudes[n] for n in maps}
        dropped, message = limits.turned_frames(self.frames, in_use, offsets, self.box)
        said += [(message, Rank.HANDLED)] if message else []
        for n in dropped:
            del maps[n]
        offsets[dropped] = np.nan
        limits.check_overlap(self.frames, offsets, self.box)
        limits.check_count(offsets[list(maps)])

    def _need_wcs(self, maps: dict[int, PixelMap]) -> None:
        without = [n for n in maps if n not in self.stated.attitudes]
        if without and len(maps) > 1:
            names = self._names(without if self.stated.plane else [self.reference])
            raise RegistrationError(
                f"offsets from the WCS need a celestial WCS in every frame, and these have none: "
                f'{names}. Pass offsets="xcorr", or give the offsets.'
            )

    def _leave_out_lost(
        self, maps: dict[int, PixelMap], limits: Translations | None, said: list[Remark]
    ) -> None:
        """Deal with the frames that the pixels do not tie to the reference."""
        places, tied, trusted = self._measured or {}, self.tied(), self._trusted()
        lost = [n for n in maps if n not in tied and places[n].anchor not in trusted]
        unchecked = [n for n in maps if n not in tied and places[n].is_anchor and n not in lost]
        # If the others match each other, and none matches the reference, the fault is its own.
        matched = [n for n in maps if not places[n].is_anchor]
        odd_reference = bool(matched) and not tied.intersection(matched)
        if lost and odd_reference:
            way = f"Use MosaicCombiner with reference={matched[0]}, or leave it out."
            way = way if limits else f"Pass reference={matched[0]}, or leave it out."
            raise RegistrationError(
                f"no offset can be measured for {self._names([self.reference])}, the reference: it "
                f"shares no sources with the other frames. {way}"
            )
        if lost:
            facts = (
                f"no offset can be measured for {self._names(lost)}: too few sources are shared "
                "with the other frames."
            )
            them = "it" if len(lost) == 1 else "them"
            if limits is not None:
                has_wcs = all(n in self.stated.located for n in lost)
                way = 'Pass offsets="wcs"' if has_wcs else "Give the offsets"
                if len(lost) < len(maps) - 1 and not has_wcs:
                    way = f"Use MosaicCombiner, which goes on without {them}. Or give the offsets"
                raise RegistrationError(f"{facts} {way}, or leave {them} out.")
            said.append(
                (f"{facts} Going on without {them}; give the offsets to use {them}.", Rank.HANDLED)
            )
            for n in lost:
                del maps[n]
        if odd_reference and not places[self.reference].isolated:
            others = [n for n in unchecked if not any(places[m].anchor == n for m in matched)]
            unchecked = sorted([self.reference, *others])
        kept = 'WCS are kept. Pass offsets="wcs" if the headers can be trusted.'
        if self._follows_track:
            kept = "target's stated track are kept. To check them, give its position and size."
        if unchecked := [n for n in unchecked if not places[n].isolated]:
            said.append(
                (
                    f"the pixels say too little to check the offsets of {self._names(unchecked)}, "
                    f"so those of the {kept}",
                    Rank.DOUBT,
                )
            )

    def _warn_of_errors(
        self,
        errors: NDArray[Any],
        maps: dict[int, PixelMap],
        limits: Translations | None,
        said: list[Remark],
        *,
        in_use: bool,
    ) -> None:
        places = self._measured or {}
        worst = max(maps, key=lambda n: places[n].noise / places[n].broadness)
        if places[worst].noise > _LIMITING * places[worst].broadness * (1 if limits else 3):
            facts = (
                f"the pixels fix the offset of {self._names([worst])} only to "
                f"{errors[worst].max():.3f} px"
            )
            if in_use:
                way = "Give the offsets, or measure where there are brighter sources"
                said.append((f"{facts}, which blurs the stars. {way}.", Rank.DOUBT))
            else:
                said.append((f"{facts}. They agree with the headers, which are kept.", Rank.NOTE))

    def _overrules(self, measured: dict[int, PixelMap]) -> bool:
        """Whether the pixels disagree with the headers, which are then trusted in no frame."""
        trusted = self._trusted()
        for n, own in measured.items():
            found, centre = (self._measured or {})[n], self.frames[n].box.centre
            limit = np.maximum(_DISAGREEMENT * found.error, _LEAST_CORRECTION)
            moved = np.any(np.abs(own(centre) - self.guesses[n](centre)) > limit)
            if moved or n not in trusted or not found.shifted_only:
                return True
        return False

    def _remarks(self, maps: dict[int, PixelMap], errors: NDArray[Any]) -> list[Remark]:
        """Return the warnings about a tracked target, and about distortion that is not followed."""
        said = []
        if unlike := [n for n in self.stated.undistorted if n in maps]:
            said.append(
                (
                    "the reference's WCS is distorted, but these have no WCS and another shape: "
                    f"{self._names(unlike)}. Give them a WCS with their distortion; its pointing "
                    "need not be right.",
                    Rank.DOUBT,
                )
            )
        chosen = self.request.box is not None and not np.isnan(errors[list(maps)]).any()
        if self.track is None or self.mode in ("given", "xcorr") or chosen or len(maps) == 1:
            return said
        if self.mode == "wcs":
            rest = 'the WCS follows the stars, which smears it. Pass offsets="auto" to follow it.'
        elif self.track.shifts:
            rest = 'the frames are aligned on it. Pass offsets="wcs" to align them on the stars.'
        else:
            rest = (
                "the headers do not say where it was. To follow it, give its position and a size."
            )
        label = self.frames[self.track.first].label
        rank = Rank.NOTE if self._follows_track else Rank.CAUSE
        return [(f"the telescope tracked a moving target in {label}, and {rest}", rank), *said]

    def _names(self, numbers: Sequence[int]) -> str:
        return some(self.frames[n].label for n in numbers)
