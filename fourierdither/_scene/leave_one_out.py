"""What the samples around a pixel, in all frames, say that it should hold.

The prediction is that of `equations`, with the pixel left out and its own frame's PSF as the aim.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.compiled import inlined, kernel
from .covariance import SceneModel
from .cutouts import Cutouts
from .equations import LEAST_NOISE, UNUSED, Layout, Priors, Systems, solve
from .lanes import LANES, Rows, aligned_rows, load, spread, store
from .windows import Steps, find_window, nearest_steps

# The scene's rms near a source, as a share of the source's contrast.
STRENGTH = 0.35
# A window with more samples than this is narrowed until they fit.
_MOST_SAMPLES = 160
# Targets share a window within a cell whose side is this share of the window's radius. Factoring
# a window costs as much as twenty targets do.
_CELL, _MOST_TARGETS = 0.7, 32

Indices = NDArray[np.int64]


class Prediction(NamedTuple):
    """An entry for each target. The value is NaN if the window held no sample."""

    value: NDArray[np.float32]
    miss: NDArray[np.float32]
    """The variance from detail that the neighbours do not fix, over the scene's."""
    carried: NDArray[np.float32]
    """The variance from the neighbours' ``noise``."""
    stated: NDArray[np.float32]
    """The same, from the variances that the cutouts state."""
    power: NDArray[np.float32]
    """The sum of the squared weights."""
    expected: NDArray[np.float32]
    """The variance that a good pixel would state there, over its frame's ``typical`` one."""


class _Wanted(NamedTuple):
    targets: Indices
    owners: Indices
    strengths: NDArray[np.float64]
    cells: Indices
    """The (first, count) of the targets that share a window."""
    window: int


class _Noise(NamedTuple):
    missing: NDArray[np.bool_]
    variance: NDArray[np.float32]
    floor: NDArray[np.float64]
    typical: NDArray[np.float64]


class _Room(NamedTuple):
    systems: Systems
    rows: Rows
    """Four for each sample, and then a target's sums."""
    own: Indices
    samples: Indices
    steps: Steps


class _Scratch(threading.local):
    """Room for `_predict`, made once in each thread."""

    def __init__(self) -> None:
        self.room = _Room(
            Systems.of(_MOST_SAMPLES, _MOST_TARGETS),
            aligned_rows(4 * _MOST_SAMPLES + len(Prediction._fields)),
            np.empty((_MOST_TARGETS, LANES), np.int64),
            np.empty(_MOST_SAMPLES, np.int64),
            nearest_steps(),
        )


_scratch = _Scratch()


def predict(
    cutouts: Cutouts,
    scene: SceneModel,
    targets: NDArray[np.integer],
    *,
    missing: NDArray[np.bool_],
    noise: NDArray[np.float32],
    strength: ArrayLike,
    radius: ArrayLike,
    floor: ArrayLike = LEAST_NOISE,
    typical: ArrayLike = 1.0,
) -> Prediction:
    """Predict some samples, each from the others within about ``radius`` that are not ``missing``.

    ``noise`` is every sample's variance, and ``strength`` that of the scene around each target.
    ``floor`` is more noise for each cutout, as a share of the scene's variance, and
    ``typical`` each cutout's variance on blank sky. At most 40 cutouts can be taken.
    """
    count, frames = len(targets), len(cutouts.frame)
    found = np.empty((len(Prediction._fields), count), np.float32)
    if not count:
        return Prediction(*found)
    if 4 * frames > _MOST_SAMPLES:
        raise ValueError(f"{frames} frames are too many to predict from at once.")
    strengths, radii = (np.full(count, values, float) for values in (strength, radius))
    density = np.abs(np.linalg.det(cutouts.inverse[..., :2])).mean()
    windows = 4 * np.clip(np.rint(np.pi * radii**2 * density / 4), 1, _MOST_SAMPLES // frames // 4)
    noises = _Noise(missing, noise, *(np.full(frames, v, float) for v in (floor, typical)))
    priors = Priors(scene.terms, 0.0)
    for window in np.unique(windows):
        chosen = np.flatnonzero(windows == window)
        side = _CELL * np.sqrt(window / np.pi / density)
        order, cells = _cells(cutouts.x[targets[chosen]] / side, cutouts.y[targets[chosen]] / side)
        chosen, part = chosen[order], np.empty((len(found), len(chosen)), np.float32)
        samples = np.asarray(targets[chosen], np.int64)
        wanted = _Wanted(samples, cutouts.owners(samples), strengths[chosen], cells, int(window))
        _predict(cutouts, priors, wanted, noises, _scratch.room, part)
        found[:, chosen] = part
    return Prediction(*found)


def _cells(x: NDArray[np.floating], y: NDArray[np.floating]) -> tuple[Indices, Indices]:
    """Return an order of the targets, and in it the (first, count) of those in each unit square.

    Like counts come together, since a batch costs as much as its largest.
    """
    key = (np.floor(y).astype(np.int64) << 20) + np.floor(x).astype(np.int64)
    order = np.argsort(key, kind="stable")
    key, is_first = key[order], np.ones(len(key), bool)
    np.not_equal(key[1:], key[:-1], out=is_first[1:])
    rank = np.arange(len(key)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    first = np.flatnonzero(rank % _MOST_TARGETS == 0)
    counts = np.concatenate([first[1:], [len(key)]]) - first
    return order, np.column_stack([first, counts])[np.argsort(counts, kind="stable")]


@kernel
def _predict(
    cutouts: Cutouts,
    priors: Priors,
    wanted: _Wanted,
    noises: _Noise,
    room: _Room,
    found: NDArray[np.float32],
) -> None:
    cells, frames, sums = wanted.cells, len(cutouts.frame), 4 * _MOST_SAMPLES
    for row in range(3 * frames):
        store(room.systems.blur, row, spread(cutouts.blur[row // 3, row % 3]))
    for batch in range(0, len(cells), LANES):
        lanes = min(LANES, len(cells) - batch)
        most, empty = cells[batch + lanes - 1, 1], 0
        for lane in range(LANES):
            cell = batch + min(lane, lanes - 1)
            empty |= _set_lane(cutouts, wanted, noises, room, cell, most, lane) << lane
        solve(room.systems, priors, Layout(frames, wanted.window, most), room.own[:most])
        for t in range(most):
            _add_up(room.systems, t, frames * wanted.window, room.rows, sums)
            for lane in range(lanes):
                if t < cells[batch + lane, 1]:
                    n = cells[batch + lane, 0] + t
                    for field in range(len(found)):
                        found[field, n] = room.rows[sums + field, lane]
                    if empty >> lane & 1:
                        found[0, n] = np.nan


@inlined
def _set_lane(
    cutouts: Cutouts, wanted: _Wanted, noises: _Noise, room: _Room, cell: int, most: int, lane: int
) -> bool:
    """Put a cell's samples and ``most`` targets into a lane. Tell whether it has no neighbours."""
    systems, rows, window = room.systems, room.rows, wanted.window
    first, count = wanted.cells[cell, 0], wanted.cells[cell, 1]
    x = y = strength = 0.0
    for t in range(first, first + count):
        x, y = x + cutouts.x[wanted.targets[t]] / count, y + cutouts.y[wanted.targets[t]] / count
        strength = max(strength, wanted.strengths[t])
    usable, weakness = 0, 1 / strength
    for k in range(len(cutouts.frame)):
        find_window(cutouts, room.steps, k, x, y, room.samples[k * window : (k + 1) * window])
        for i in range(k * window, (k + 1) * window):
            sample = room.samples[i]
            if sample < 0 or noises.missing[sample]:
                room.samples[i], systems.noise[i, lane] = -1, UNUSED
                systems.x[i, lane] = systems.y[i, lane] = 0
                for field in range(4):
                    rows[4 * i + field, lane] = 0
                continue
            usable += 1
            systems.x[i, lane], systems.y[i, lane] = cutouts.x[sample] - x, cutouts.y[sample] - y
            systems.noise[i, lane] = noises.variance[sample] * weakness + noises.floor[k]
            rows[4 * i, lane], rows[4 * i + 1, lane] = (
                cutouts.value[sample],
                noises.variance[sample],
            )
            rows[4 * i + 2, lane] = cutouts.variance[sample]
            rows[4 * i + 3, lane] = cutouts.variance[sample] / noises.typical[k]
    for t in range(most):
        n = first + min(t, count - 1)
        target, k = wanted.targets[n], wanted.owners[n]
        systems.target_x[t, lane] = cutouts.x[target] - x
        systems.target_y[t, lane] = cutouts.y[target] - y
        for row in range(3):
            systems.target_blur[3 * t + row, lane] = cutouts.blur[k, row]
        room.own[t, lane] = -1
        for i in range(k * window, (k + 1) * window):
            if room.samples[i] == target:
                room.own[t, lane] = i
    return usable == 0 or (usable == 1 and room.own[0, lane] >= 0)


@inlined
def _add_up(systems: Systems, target: int, size: int, rows: Rows, sums: int) -> None:
    """Write a target's `Prediction` into the rows from ``sums`` on."""
    value = carried = stated = power = expected = spread(0)
    for j in range(size):
        weight = load(systems.weights, target * size + j)
        square = weight * weight
        value, power = value + weight * load(rows, 4 * j), power + square
        carried = carried + square * load(rows, 4 * j + 1)
        stated = stated + square * load(rows, 4 * j + 2)
        # The variance is the scene again, scaled and raised, so the same weights predict it.
        expected = expected + weight * load(rows, 4 * j + 3)
    store(rows, sums, value)
    store(rows, sums + 1, load(systems.miss, target))
    store(rows, sums + 2, carried)
    store(rows, sums + 3, stated)
    store(rows, sums + 4, power)
    store(rows, sums + 5, expected)
