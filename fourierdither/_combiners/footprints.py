"""What a mosaic's frames cover: its extent, and the refusals and warnings about that."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core.errors import Rank, some, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.memory import total_memory
from .._nddata.grid import no_frame_on_grid
from .._nddata.plane import Plane
from .._scene.cutouts import FrameSet

# The image, its variance, its mask and its two maps, in single precision.
_BYTES_PER_PIXEL = 17
# Frames that fill less than this share of their mosaic are scattered, not tiled.
_SCATTERED = 0.05
# No mosaic is planned with gaps of this many frames' widths between its panels.
_STRAY_GAP = 2
# So many degrees from its centre, the stereographic plane magnifies by a third. At 80, a star's
# flux was 2% low.
_FAR = 60.0
# The rest of the memory is for the frames, and for the copy that writing a file makes.
_MEMORY_SHARE = 0.7


def subsample(value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"a mosaic's subsample must be one positive number; got {value!r}.")
    return float(value)


def outline(frames: FrameSet, reference: Frame, box: Box | None) -> NDArray[np.float64]:
    """Return places round a box of the reference, or without one round all frames."""
    if box is not None and reference.pixel_map is not None:
        return reference.pixel_map.outline(box)
    pairs = zip(frames.maps, frames.frames, frames.weights, strict=True)
    return np.concatenate([own.outline(frame.box) for own, frame, weight in pairs if weight > 0])


def covered_area(frames: FrameSet, area: Box) -> Box:
    """Return the part of an area of the plane that the frames span, or raise if there is none."""
    if not frames.over(area):
        raise no_frame_on_grid()
    return area.overlap(frames.union)


def check_stray_frames(frames: FrameSet, shape: tuple[int, int]) -> None:
    """Warn if distant frames leave most of a mosaic empty; raise if they make it too large."""
    if _is_scattered(frames):
        check_room(frames, shape, _BYTES_PER_PIXEL)
    strays, gap = _strays(frames)
    if strays:
        one = len(strays) == 1
        warn(
            f"{some(frames.frames[n].label for n in strays)} {'lies' if one else 'lie'} "
            f"{gap:,.0f} px or more from the other frames, so the mosaic has {shape[1]} x "
            f"{shape[0]} pixels, many of them empty. Leave {'it' if one else 'them'} out, or check "
            "the WCS.",
            Rank.CAUSE,
        )


def warn_if_too_long(frames: FrameSet, plane: Plane | None) -> None:
    """Warn if frames lie so far from the reference that the plane magnifies their stars."""
    if plane is None or plane.projection == "TAN":
        return
    centres = [own(f.box.centre) for own, f in zip(frames.maps, frames.frames, strict=True)]
    degrees = plane.degrees_to(plane.directions(np.array(centres)))
    if degrees.max() > _FAR:
        warn(
            f"{frames.frames[degrees.argmax()].label} lies {degrees.max():.0f} deg from the "
            f"reference frame. Beyond {_FAR:.0f} deg, stars' widths and fluxes can be off by a few "
            "percent. Choose another reference in the middle of the field."
        )


def _strays(frames: FrameSet) -> tuple[list[int], float]:
    """Return the frames that are far from the largest group, and the least gap between them."""
    used = np.flatnonzero(frames.weights > 0)
    low, high = frames.bounds[used, ::2].astype(float), frames.bounds[used, 1::2].astype(float)
    centres, size = (low + high) / 2, float((high - low).max())
    pairs = KDTree(centres).query_pairs((1 + _STRAY_GAP) * size, np.inf, output_type="ndarray")
    # The chips of one exposure belong together, however far apart they are.
    exposures = [frames.frames[n].exposure for n in used]
    _, firsts, own = np.unique(exposures, return_index=True, return_inverse=True)
    pairs = np.concatenate([pairs, np.column_stack([np.arange(len(used)), firsts[own]])])
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(used), len(used)))
    groups = connected_components(links, directed=False)[1]
    is_stray = groups != np.bincount(groups).argmax()
    if not is_stray.any():
        return [], 0.0
    gap = KDTree(centres[~is_stray]).query(centres[is_stray])[0].min() - size
    return used[is_stray].tolist(), float(gap)


def check_room(frames: FrameSet, shape: tuple[int, int], bytes_per_pixel: int) -> None:
    """Raise if the mosaic cannot fit in memory; the system would grant it and then kill us."""
    needed, limit = shape[0] * shape[1] * bytes_per_pixel, total_memory()
    if needed <= _MEMORY_SHARE * limit:
        return
    size = (
        f"a mosaic of {shape[1]} x {shape[0]} pixels needs {needed / 1e9:,.1f} GB of memory, and "
        f"there are {limit / 1e9:.1f} GB."
    )
    if not _is_scattered(frames):
        raise MemoryError(f"{size} The command `fourierdither mosaic` writes it part by part.")
    centres = np.array([Box(*box).centre for box in frames.bounds])
    # Of two frames, it is the later one that strays.
    distances = np.hypot(*(centres - np.median([centres[0], *centres], axis=0)).T)
    raise MemoryError(
        f"{size} {frames.frames[distances.argmax()].label} lies {distances.max():,.0f} px from the "
        "others. Leave it out, or check its WCS."
    )


def _is_scattered(frames: FrameSet) -> bool:
    y0, y1, x0, x1 = frames.bounds.astype(float).T
    return bool(
        np.sum((y1 - y0) * (x1 - x0)) < _SCATTERED * np.prod(frames.union.shape, dtype=float)
    )


def warn_if_empty(mask: NDArray[np.bool_]) -> None:
    """Warn if the mosaic holds nothing."""
    if mask.all():
        warn(
            "every pixel of the mosaic is masked, because no frame has good data on its grid. "
            "Check the frames' masks, and the position or wcs."
        )
