"""The bits of the flag map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box

# Two well dithered, undersampled frames leak about 0.1, and one alone 0.25.
LEAKAGE_LIMIT = 0.15


class Flag(IntFlag):
    """Why a pixel of a result may be worse than its neighbours."""

    NO_DATA = 1
    FLAGGED_INPUT = 2
    SATURATED = 4
    OUTLIER = 8
    CHANGING_SOURCE = 16
    PSF_NOT_REACHED = 32


MEANINGS: dict[int, str] = {
    Flag.NO_DATA: "no data, or too few: the pixel is masked",
    Flag.FLAGGED_INPUT: "a frame is flagged here",
    Flag.SATURATED: "a frame is saturated here",
    Flag.OUTLIER: "an outlier was rejected here",
    Flag.CHANGING_SOURCE: "a source varies, moves or was removed",
    Flag.PSF_NOT_REACHED: "the target PSF was not reached",
}


def input_flags(frame: Frame, box: Box) -> NDArray[np.uint8]:
    """Return why each pixel of a box on a frame is not used; 0 if it is."""
    flags = np.zeros(box.shape, np.uint8)
    if frame.outliers is not None:
        flags = replace(frame, bad=None).read_bad(box).view(np.uint8) * np.uint8(Flag.OUTLIER)
    if frame.bad is not None:
        flags |= np.asarray(frame.bad[box.slices]).view(np.uint8) * np.uint8(Flag.FLAGGED_INPUT)
        flags[frame.read_saturated(box)] = Flag.SATURATED
    return flags


@dataclass(frozen=True, eq=False)
class Discs:
    """The pixels of a result that belong to sources that change."""

    centres: NDArray[np.float64]
    """(x, y) for each."""
    radius: float

    def mark(self, flags: NDArray[np.uint8], box: Box) -> None:
        """Set their bit in the flags of a box."""
        reach = int(self.radius) + 1
        y0, y1, x0, x1 = box.grown(reach)
        near = ((self.centres > (x0, y0)) & (self.centres < (x1, y1))).all(axis=1)
        for x, y in self.centres[near]:
            part = Box(0, 1, 0, 1).shifted(round(x), round(y)).grown(reach).overlap(box)
            if not part.empty:
                rows, columns = np.ogrid[part.slices]
                inside = np.hypot(columns - x, rows - y) <= self.radius
                flags[part.within(box)][inside] |= np.uint8(Flag.CHANGING_SOURCE)
