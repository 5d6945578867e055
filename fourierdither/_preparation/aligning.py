"""The step that ties a set to the sky: to a catalogue, an image, or another filter's stars.

The reference stars are projected on the frames' plane, where registration matches and fits them.
The frames then stay where they are, and the plane is turned on the sphere so that it looks where
they do. The reference frame gets a WCS that says so, from which every result takes its own.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.errors import Rank, RegistrationError
from .._core.geometry import Box
from .._core.parallel import Runner
from .._nddata.astrometry import is_celestial
from .._nddata.axes import Axes, angles, compass
from .._nddata.headers import escape
from .._nddata.plane import Plane
from .._nddata.sky_stars import SkyStars
from .._nddata.superimage import Entry
from .._nddata.times import times_in_wcs
from .._nddata.wcs import repointed_wcs
from .._registration.reference_stars import ReferenceStars
from .._stars.measuring import Stars
from .anchors import TARGET_CARDS, Anchors, read_anchor
from .placing import Placement, PlacingRequest, Remark
from .stated import plane_of
from .tracking import SEARCH, is_tracked, target_position

Array = NDArray[np.float64]
Place = Callable[[PlacingRequest, list[Remark]], Placement]

# A tie is fitted again if the move of the tangent point bends the field by this many pixels.
_BENT = 0.002
# A misplacement of this many pixels leaves a tenth of a sharp star's peak in a difference image.
_MISALIGNED = 0.1
# Stars that lie this many pixels from their places, rms, are off by more than noise explains.
_POOR_FIT = 0.5
_ARCSECOND = float(np.radians(1 / 3600))


@dataclass(frozen=True)
class Alignment:
    """What a set was tied to, and how well. Lengths are in the reference's pixels."""

    name: str
    count: int
    shift: tuple[float, float]
    rms: float
    target: tuple[float, float] | None = None
    """The ICRS position that a moving target was given, if the tie is by that."""

    def cards(self) -> list[Entry]:
        """Return the cards for the result's header; those that are NaN are left out of it."""
        position = self.target or (np.nan, np.nan)
        return [
            ("FDALIGN", escape(self.name), ""),
            ("FDALSTAR", int(self.count), "stars matched with those of FDALIGN"),
            ("FDALDX", float(self.shift[0]), "[input px] correction of the header, in x"),
            ("FDALDY", float(self.shift[1]), "[input px] correction of the header, in y"),
            ("FDALRMS", float(self.rms), "[input px] rms distance left between the stars"),
            (TARGET_CARDS[0], float(position[0]), "[deg] where the moving target was put"),
            (TARGET_CARDS[1], float(position[1]), "[deg] where the moving target was put"),
        ]


class Aligner:
    """Places a set so that it lies on what ``align_to`` names, if that is anything."""

    def __init__(self, align_to: object, images: Sequence[NDData], runner: Runner) -> None:
        asked = align_to if isinstance(align_to, Anchors) else Anchors(align_to)  # type: ignore[arg-type]
        self._images, self._sibling = images, asked.sibling
        self._given = (
            None if asked.align_to is None else read_anchor(asked.align_to, images, runner)
        )
        self._like = None
        if asked.like is not None and asked.like != asked.align_to:
            with suppress(ValueError, OSError):  # a grid is good without pixels to compare with
                self._like = read_anchor(asked.like, images, runner)
        self._by_target: SkyStars | None = None
        self.alignment: Alignment | None = None

    def place(self, place: Place, request: PlacingRequest, remarks: list[Remark]) -> Placement:
        """Return what ``place`` makes of a request with the stars, on the plane that they give."""
        self._by_target = self.alignment = None
        anchors = [one for one in (self._sibling, self._given) if one is not None]
        if anchors and self._follows_target(request):
            return self._placed_on_target(anchors[0], place, request, remarks)
        for anchor in anchors:
            own: list[Remark] = []
            try:
                placement = self._tied(anchor, place, request, own)
            except RegistrationError:
                if anchor is self._given:
                    raise
                continue
            remarks += own
            self._compare(place, request, placement.plane, remarks, [])
            return placement
        if anchors:
            remarks.append(self._untied(request))
        plane = self._stated_plane(request) if self._like else None
        return self._compare(place, request, plane, remarks, remarks) or place(request, remarks)

    def finish(
        self, placement: Placement, stars: Stars, reference: int, box: Box | None
    ) -> tuple[list[NDData], Placement]:
        """Return the images, with a true WCS in the reference, and the final placement."""
        images = list(self._images)
        if self._by_target is not None:
            plane = self._plane_on_target(self._by_target, placement, stars, reference, box)
            placement = replace(placement, plane=plane)
        if self.alignment is not None and placement.plane is not None:
            images[reference] = _with_true_wcs(images[reference], placement, reference)
        return images, placement

    def _stated_plane(self, request: PlacingRequest) -> Plane | None:
        used = [n for n in range(len(self._images)) if n not in request.left_out]
        trusted = isinstance(request.offsets, str) and request.offsets != "xcorr"
        return plane_of(self._images, used, request.reference, trust_pointing=trusted)

    def _tied(
        self,
        anchor: SkyStars | ReferenceStars,
        place: Place,
        request: PlacingRequest,
        remarks: list[Remark],
    ) -> Placement:
        if isinstance(anchor, ReferenceStars):  # of a filter that has no sky either
            placement = place(replace(request, stars=anchor), remarks)
            self._record("the first filter", placement, (np.nan, np.nan), remarks)
            return placement
        stated = self._stated_plane(request)
        box = Box.of(np.shape(self._images[request.reference].data))
        plane = stated or _plane_round(anchor, np.floor(box.centre))
        shift = None
        for _ in range(2):
            remarks.clear()
            stars = _projected(anchor, plane, is_located=stated is not None)
            placement = place(replace(request, stars=stars), remarks)
            tie = placement.tie
            assert tie is not None
            shift = shift or tie.shift
            last, plane = plane, plane.moved(tie.matrix, tie.offset)
            # Between two tangent planes, a field of the radius r is bent by their angle times r^2.
            radius = np.hypot(*box.shape) / 2
            if np.linalg.norm(plane.axes[2] - last.axes[2]) * plane.scale * radius**2 < _BENT:
                break
        assert shift is not None
        self._record(anchor.name, placement, shift, remarks)
        return replace(placement, plane=plane)

    def _record(
        self, name: str, placement: Placement, shift: tuple[float, float], remarks: list[Remark]
    ) -> None:
        tie = placement.tie
        assert tie is not None
        self.alignment = Alignment(name, tie.count, shift, tie.rms)
        if tie.rms > _POOR_FIT:
            remarks.append(
                (
                    f"the {tie.count} stars that match {name} still lie {tie.rms:.2f} px from its "
                    "places, rms. Either those are no better, or the frames have a distortion that "
                    "their WCS lacks.",
                    Rank.DOUBT,
                )
            )

    def _untied(self, request: PlacingRequest) -> Remark:
        """Return the warning for a filter that shares no stars with the first."""
        facts = "too few stars are shared with the other filters to align this one"
        if not isinstance(self._sibling, SkyStars):
            return f"{facts}, so their reference frames are taken to point alike.", Rank.DOUBT
        if self._stated_plane(request) is None:
            raise RegistrationError(f"{facts}, and it has no WCS. Combine it on its own.")
        return f"{facts}, so they agree only as well as their headers do.", Rank.DOUBT

    def _compare(
        self,
        place: Place,
        request: PlacingRequest,
        plane: Plane | None,
        remarks: list[Remark],
        of_placing: list[Remark],
    ) -> Placement | None:
        """Warn if the stars of ``like`` lie off the frames'; return any placement made."""
        if self._like is None or plane is None or not len(self._like.vectors):
            return None
        if self._follows_target(request):
            if self._like.target is not None:
                name = self._like.name
                facts = f"--like takes only the grid of {name}, on which the target has moved"
                remarks.append((f"{facts}. To follow it, pass --align-to {name}.", Rank.DOUBT))
            return None
        stars = _projected(self._like, plane, is_located=True)
        placement = place(replace(request, stars=stars, measure_only=True), of_placing)
        name = self._like.name
        if (tie := placement.tie) is None:
            facts = f"too few stars match those of {name} to tell whether the two images line up"
            remarks.append((f"{facts}. They agree only as well as their headers do.", Rank.NOTE))
        elif tie.distance > _MISALIGNED:
            remarks.append(
                (
                    f"the frames' stars lie {tie.distance:.2f} px from those of {name}, by "
                    f"{tie.count} of them, and --like takes only its grid. To compare the two "
                    f"pixel by pixel, pass --align-to {name}.",
                    Rank.DOUBT,
                )
            )
        return replace(placement, tie=None)

    def _follows_target(self, request: PlacingRequest) -> bool:
        """Whether the frames will be laid on a moving target, and not on the stars."""
        image = self._images[request.reference]
        on_stars = isinstance(request.offsets, str) and request.offsets == "wcs"
        return is_tracked(image.meta) and is_celestial(image.wcs) and not on_stars

    def _placed_on_target(
        self,
        anchor: SkyStars | ReferenceStars,
        place: Place,
        request: PlacingRequest,
        remarks: list[Remark],
    ) -> Placement:
        if isinstance(anchor, SkyStars) and anchor.target is not None:
            self._by_target = anchor
        elif anchor is self._given:
            raise RegistrationError(
                "the telescope tracked a moving target, so the frames cannot lie both on it and on "
                'fixed stars. Pass offsets="wcs" to align on the stars, or align to an image of '
                "that target."
            )
        else:
            remarks.append(self._untied(request))
        return place(request, remarks)

    def _plane_on_target(
        self, anchor: SkyStars, placement: Placement, stars: Stars, reference: int, box: Box | None
    ) -> Plane:
        """Return the plane that puts the target where the anchor has it, with north kept."""
        plane, found = placement.plane, find_target(self._images[reference], placement, stars, box)
        assert plane is not None
        assert anchor.target is not None
        if found is None:
            raise RegistrationError(
                f"no moving target is found within {SEARCH} px of where the headers put it, so the "
                f"frames cannot be aligned to {anchor.name}. Give its position and size."
            )
        axes = Axes(plane.standard)
        wanted = anchor.axes.converted(anchor.target, axes, anchor.name)
        turn = compass(plane.directions(found)).T @ compass(wanted)
        position = SkyCoord(*angles(wanted), unit="deg", frame=axes.frame).icrs
        shift, target = plane.project(wanted) - found, (position.ra.deg, position.dec.deg)
        self.alignment = Alignment(anchor.name, 1, (shift[0], shift[1]), np.nan, target)
        return replace(plane, axes=plane.axes @ turn)


def find_target(image: NDData, placement: Placement, stars: Stars, box: Box | None) -> Array | None:
    """Return the place of a tracked target: the brightest source where it is expected."""
    places = stars.catalogue.places[stars.catalogue.is_confirmed]
    position = target_position(image.meta)
    if box is None and position is not None and (plane := placement.plane) is not None:
        stated = plane.project(Axes(plane.standard).vectors_of(SkyCoord(*position, unit="deg")))
        places = places[np.hypot(*(places - stated).T) < SEARCH]
    return places[0] if len(places) else None


def _plane_round(stars: SkyStars, origin: Array) -> Plane:
    """Return a plane, in arcseconds with north up, that touches the sky among some stars."""
    middle = np.median(stars.vectors, axis=0) if len(stars.vectors) else np.array([1.0, 0, 0])
    return Plane(stars.axes.wcs, origin, compass(middle) * [[-1], [1], [1]], _ARCSECOND)


def _projected(stars: SkyStars, plane: Plane, *, is_located: bool) -> ReferenceStars:
    places = plane.project(stars.axes.converted(stars.vectors, Axes(plane.standard), stars.name))
    known = np.isfinite(places).all(axis=1)
    variances = stars.variances[known] / plane.scale**2
    return ReferenceStars(places[known], variances, stars.is_sorted, is_located)


def _with_true_wcs(image: NDData, placement: Placement, number: int) -> NDData:
    """Return a frame, uncopied, with a WCS that agrees with its place on the plane."""
    plane, own = placement.plane, placement.maps[number]
    assert plane is not None
    assert own is not None
    stated = image.wcs if is_celestial(image.wcs) else None
    wcs = repointed_wcs(
        stated, np.shape(image.data), lambda at: plane.directions(own(at)), Axes(plane.standard)
    )
    true = copy.copy(image)
    true.wcs = None  # NDData does not let one WCS replace another
    true.wcs = wcs
    if (times := times_in_wcs(stated)) and not times_in_wcs(wcs):
        true.meta = copy.copy(image.meta)
        true.meta.update(times)
    return true
