"""Where the headers, or the user, say that the frames lie."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.errors import RegistrationError
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .._nddata.astrometry import Attitude, Sky, compare_at, compare_grids, is_celestial
from .._nddata.exposures import CADENCE_ROW, raw_sampling
from .._nddata.frames import label
from .._nddata.headers import frame_name, header_value
from .._nddata.plane import Plane


@dataclass(frozen=True)
class Stated:
    """What the WCS say. The dicts and sets index the input frames."""

    plane: Plane | None
    maps: dict[int, PixelMap]
    """For every frame in use. One without a WCS is laid on the reference."""
    attitudes: dict[int, list[Attitude]]
    """For the frames that have a WCS, by each way of comparing it with the reference."""
    with_wcs: frozenset[int]
    """The frames whose map comes from their own WCS."""
    located: frozenset[int]
    """The frames whose WCS says where they point, and is no copy of a WCS that all share."""
    undistorted: list[int]
    """The frames that lack a WCS, and cannot borrow the reference's distortion."""
    pointings: dict[int, int]
    """Frames with one number move together."""


def read_headers(
    images: Sequence[NDData],
    frames: Sequence[Frame],
    used: Sequence[int],
    reference: int,
    centre: tuple[float, float],
    *,
    trust_pointing: bool,
) -> Stated:
    """Map frames by their WCS. Without ``trust_pointing``, one that lies apart loses its own."""
    first, standard = frames[reference], images[reference].wcs
    plane = plane_of(images, used, reference, trust_pointing=trust_pointing)
    maps, attitudes = {}, {}
    if plane is not None:
        anchor = Sky(first.label, standard, standard, first.box)
        exact_at = plane.project(anchor.vectors(np.array(centre)))
        for n in (n for n in used if is_celestial(images[n].wcs)):
            sky = Sky(frames[n].label, images[n].wcs, standard, frames[n].box)
            attitudes[n] = [Attitude()] if n == reference else compare_grids(sky, anchor)
            try:
                maps[n] = plane.pixel_map(sky.label, sky.wcs, sky.box, exact_at)
            except RegistrationError:
                if trust_pointing:
                    raise
                continue
            pixel = maps[n].locate(plane.origin)
            if np.abs(pixel - sky.box.centre).max() < max(sky.box.shape) / 2:
                attitudes[n].append(compare_at(sky, pixel, anchor))
        for n in () if trust_pointing else _strays(frames, maps):
            if n != reference:
                del maps[n]
    with_wcs = frozenset(maps)
    located = with_wcs - _copies(images, frames, maps)
    base = maps.get(reference, PixelMap.translation())
    without = [n for n in used if n not in maps]
    unlike = [n for n in without if frames[n].box != first.box]
    if plane is None or not unlike or not anchor.is_distorted:
        unlike = []
    # Chips without a WCS lie who knows how; the sites of a colour mosaic lie as its pattern says.
    rigid = {n: n in maps or raw_sampling(images[n].meta).step > 1 for n in used}
    pointings = {n: frames[n].exposure if rigid[n] else -1 - n for n in used}
    origin = raw_sampling(images[reference].meta)
    for n in without:
        own = raw_sampling(images[n].meta)
        site = np.array([own.x0 - origin.x0, own.y0 - origin.y0]) / own.step
        borrowed = base if frames[n].box == first.box else PixelMap(base.matrix, base.shift)
        maps[n] = borrowed.moved(np.eye(2), base.matrix @ site)
    return Stated(
        plane, dict(sorted(maps.items())), attitudes, with_wcs, located, unlike, pointings
    )


def plane_of(
    images: Sequence[NDData], used: Sequence[int], reference: int, *, trust_pointing: bool
) -> Plane | None:
    """Return the plane that the headers give a set; None if the reference has no WCS."""
    if not is_celestial(standard := images[reference].wcs):
        return None

    def sky(n: int) -> Sky:
        return Sky(label(n, images[n]), images[n].wcs, standard, Box.of(np.shape(images[n].data)))

    others = (sky(n) for n in used if trust_pointing and is_celestial(images[n].wcs))
    return Plane.of(sky(reference).label, standard, sky(reference).box, others)


def at_offset(
    own: PixelMap, reference: PixelMap, centre: NDArray[np.float64], offset: NDArray[np.float64]
) -> PixelMap:
    """Shift a map, so that ``centre + offset`` falls on the reference's ``centre``."""
    return own.moved(np.eye(2), reference(centre) - own(centre + offset))


def offsets_of(
    maps: dict[int, PixelMap], reference: int, centre: NDArray[np.float64], count: int
) -> NDArray[np.float64]:
    """Return the (dx, dy) of ``count`` frames at a pixel of the reference; NaN without a map."""
    offsets, place = np.full((count, 2), np.nan), maps[reference](centre)
    for n, own in maps.items():
        offsets[n] = 0 if n == reference else own.locate(place) - centre
    return offsets


def _strays(frames: Sequence[Frame], maps: dict[int, PixelMap]) -> list[int]:
    """Return the frames that lie too far from every other to touch it."""
    if len(maps) < 2:
        return []
    centres = np.array([own(frames[n].box.centre) for n, own in maps.items()])
    reach = max(np.hypot(*frames[n].box.shape) for n in maps)
    nearest = KDTree(centres).query(centres, 2)[0][:, 1]
    return [n for n, distance in zip(maps, nearest, strict=True) if distance > reach]


def _copies(
    images: Sequence[NDData], frames: Sequence[Frame], maps: dict[int, PixelMap]
) -> set[int]:
    """Return the frames whose WCS was not measured for them, but for a cube or for the whole set.

    Repeats at one point of a dither may well have equal WCS, so that alone is no sign. Nor is it
    for the cadences of a pixel file, during which the telescope holds its pointing.
    """
    maps = {n: own for n, own in maps.items() if header_value(images[n].meta, CADENCE_ROW) is None}
    keys = {n: (own.matrix.tobytes(), own.shift.tobytes()) for n, own in maps.items()}
    if len(set(keys.values())) == 1 < len({frames[n].exposure for n in maps}):
        return set(maps)
    files = {n: (frame_name(images[n].meta) or str(n)).partition("[")[0] for n in maps}
    counts = Counter((files[n], keys[n]) for n in maps)
    return {n for n in maps if counts[files[n], keys[n]] > 1}
