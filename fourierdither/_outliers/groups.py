"""The division of the work: into boxes of the plane, and the frames over each into groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .._scene.cutouts import FrameSet

# The side of a box, which keeps a group's pixels in the processor's cache.
BOX_SIDE = 384
# Neighbours in more frames than this add little, so twice as many make two groups.
GROUP = 8
# So many frames tell a hit from a star well. A group with fewer, in places, borrows from the rest.
_DEEP_ENOUGH = 4
# Coverage is looked at on a grid of this step, in pixels.
_STEP = 4
# The side of the boxes that stand for a whole area.
_SAMPLE_SIDE = 64


class Job(NamedTuple):
    """Frames to be read together over a box."""

    box: Box
    members: list[int]
    """The frames that this job cleans."""
    borrowed: list[int]
    """Those that only help to predict them."""

    @property
    def frames(self) -> list[int]:
        return self.members + self.borrowed


def spaced_boxes(area: Box, count: int) -> list[Box]:
    """Return ``count`` by ``count`` small boxes spread over an area, or all of a small area."""
    parts = area.split(*(max(-(-side // count), _SAMPLE_SIDE) for side in area.shape))
    square = Box(0, _SAMPLE_SIDE, 0, _SAMPLE_SIDE).shifted(-_SAMPLE_SIDE // 2, -_SAMPLE_SIDE // 2)
    return [square.shifted(*np.ceil(part.centre)).overlap(part) for part in parts]


def plan_jobs(frames: FrameSet, box: Box, size: int = GROUP) -> list[Job]:
    """Divide the frames over a box into groups of ``size`` or somewhat more."""
    found = frames.over(box)
    # With those that it borrows, a group must stay within the 40 frames that `predict` takes.
    count = max(len(found) // min(size, 2 * GROUP), 1)
    if count == 1:
        return [Job(box, found, [])] if found else []
    covers = np.array([_coverage(frames, n, box) for n in found])
    wanted = np.minimum(covers.sum(axis=0), _DEEP_ENOUGH)
    # Those that cover the whole box are dealt first, so that each group gets its share of them.
    order = np.argsort(~covers.all(axis=1), kind="stable")
    jobs = []
    for first in range(count):
        members = order[first::count].tolist()
        borrowed = _borrow(covers, wanted, members)
        jobs.append(Job(box, [found[k] for k in members], [found[k] for k in borrowed]))
    return jobs


def _coverage(frames: FrameSet, n: int, box: Box) -> NDArray[np.bool_]:
    """Return which points of a grid over the box a frame covers, taking its map as affine there."""
    own, (height, width) = frames.maps[n], frames.frames[n].data.shape
    y, x = np.mgrid[box.y0 : box.y1 : _STEP, box.x0 : box.x1 : _STEP].reshape(2, -1)
    middle = own.locate(box.centre)
    arms = np.array([x, y]) - np.reshape(box.centre, (2, 1))
    column, row = middle[:, None] + 0.5 + np.linalg.inv(own.matrix) @ arms
    return (column > 0) & (column < width) & (row > 0) & (row < height)


def _borrow(covers: NDArray[np.bool_], wanted: NDArray[np.intp], members: list[int]) -> list[int]:
    """Return the other frames that do most for the places where a group is shallow."""
    borrowed: list[int] = []
    while len(borrowed) < GROUP:
        shallow = covers[members + borrowed].sum(axis=0) < wanted
        if not shallow.any():
            break
        gains = covers[:, shallow].sum(axis=1)
        gains[members + borrowed] = 0
        borrowed.append(int(gains.argmax()))
    return borrowed
