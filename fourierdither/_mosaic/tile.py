"""One tile as the compiled loops see it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined
from .._scene.equations import Priors
from .._scene.windows import Steps

Image = NDArray[np.float32]
Indices = NDArray[np.int64]


class Tile(NamedTuple):
    """The points to solve for, and how the cutouts count in them. Points have flat indices."""

    x: Image
    y: Image
    patch: int
    """Points along the side of a patch, within which distortion and blur do not change."""
    priors: Priors
    target: NDArray[np.float64]
    """The blur that is aimed at."""
    variance: float
    """The square of the sigma of the frames' PSF."""
    damping: tuple[float, float]
    """Where the frames have one PSF, and where they differ much."""
    windows: Indices
    """How many samples each frame gives to a window of one frame, of two and so on."""
    steps: Steps
    weights: NDArray[np.float64]
    """For each cutout, its weight for a unit of area."""
    areas: NDArray[np.float64]
    """For each cutout, the area of a pixel."""
    seconds: NDArray[np.float64]
    blurs: NDArray[np.float64]
    """(cutouts, patches, 3), or (cutouts, 1, 3) if they do not change."""
    quality: NDArray[np.float32]
    """For each sample, its weight over that of its cutout: 1 for most, and 0 where bad."""


class Sums(NamedTuple):
    """For each point, sums over the groups of frames, each of which counts with its depth."""

    depth: Image
    """The weight of the frames that have a good pixel there."""
    value: Image
    variance: Image
    leakage: Image
    exposure: Image


class Record(NamedTuple):
    """Room for the samples' weights in the sums of ``factors * sums.value`` over each label.

    Nothing is recorded if ``factors`` is empty. A label may have many runs of samples, and list a
    sample in several. What there is no room for is counted, but not kept.
    """

    factors: Image
    labels: NDArray[np.int32]
    filled: Indices
    """How many runs there are, and how many samples."""
    runs: Indices
    """The label of each, its first entry, and the one after its last."""
    sample: NDArray[np.int32]
    weight: NDArray[np.float32]

    @classmethod
    def of(cls, factors: Image, labels: NDArray[np.int32], runs: int, samples: int) -> Record:
        room = np.empty((runs, 3), np.int64), np.empty(samples, "i4"), np.empty(samples, "f4")
        return cls(factors, labels, np.zeros(2, np.int64), *room)

    @classmethod
    def none(cls) -> Record:
        return cls.of(np.empty(0, np.float32), np.empty(0, np.int32), 0, 0)


@inlined
def start_run(record: Record, point: int, length: int) -> int:
    """Open a run with a point's label. Return its first entry; -1 if there is no room."""
    run, start = record.filled
    record.filled[0], record.filled[1] = run + 1, start + length
    if run >= len(record.runs) or start + length > len(record.sample):
        return -1
    record.runs[run, 0], record.runs[run, 1] = record.labels[point], start
    record.runs[run, 2] = start + length
    return int(start)
