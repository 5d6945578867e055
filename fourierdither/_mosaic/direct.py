"""The compiled solve at any geometry, a stamp at a time.

A job is the points of one stamp, and one group of the frames that reach it. Each lane of the solver
takes a job.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._core.scalars import signed
from .._scene.cutouts import Cutouts, find_pixel, sample_at
from .._scene.equations import LEAST_NOISE, UNUSED, Layout, Systems, solve
from .._scene.lanes import LANES, Rows, aligned_rows, load, spread, store
from .._scene.windows import find_window
from .dealing import share_a_hole
from .stamps import TIE, Stamps, blur_index, locate_stamp, plan_groups
from .tile import Indices, Record, Sums, Tile, start_run

# A stamp of more points than this, on a very fine grid, takes several jobs.
MOST_POINTS = 80
# A frame is among a stamp's members if it comes this near to its middle, in its own pixels.
REACH = 2.5
# The damping follows the depth of all frames, so that bad pixels do not change the PSF. But where
# less than this part of it is left, as in a saturated core, the other frames must be believed.
LEAST_PART = 1 / 3
# Beside a hole in all of its frames, such as a saturated core, a group can only guess. It then has
# this weight, which is nothing unless the other groups have holes there too.
_WEIGHT_NEAR_HOLE = 1e-6
# PSFs differ much if their blurs scatter by this part of their variance, which is 10% in width.
# Real differences are not quite Gaussian, so each frame then has the second part of the scene's
# variance to itself; more if its blur is beyond the others' by a whole variance.
_MUCH, _MISMATCH = 0.2, 6e-3
# A frame's share of the sky fades once less than this part of its samples is good.
_WHOLE_WINDOW = 0.7


class Batch(NamedTuple):
    """The jobs that are waiting to be solved."""

    systems: Systems
    values: Rows
    variances: Rows
    depths: Rows
    results: Rows
    """The value and the variance of one target."""
    samples: Indices
    points: Indices
    counts: Indices
    """Of the points in each lane."""
    members: Indices
    """The cutouts that reach the present stamp."""
    group: Indices
    nobody: Indices

    @classmethod
    def of(cls, tile: Tile, samples: int) -> Batch:
        cutouts = len(tile.weights)
        values, variances, depths, results = map(aligned_rows, (samples, samples, MOST_POINTS, 2))
        shapes = [(LANES, samples), (LANES, MOST_POINTS), LANES, cutouts, cutouts, (0, LANES)]
        lists = [np.zeros(shape, np.int64) for shape in shapes]  # type: ignore[call-overload]
        return cls(Systems.of(samples, MOST_POINTS), values, variances, depths, results, *lists)


@kernel
def solve_stamps(
    cutouts: Cutouts,
    tile: Tile,
    stamps: Stamps,
    wanted: Indices,
    candidates: Indices,
    is_one_of_several: bool,
    batch: Batch,
    sums: Sums,
    record: Record,
) -> None:
    """Add to the sums what some cutouts give to some stamps. They may be one group of several."""
    lane = frames = window = signed(0)
    for stamp in wanted:
        x, y, _, _, _, _ = locate_stamp(cutouts, stamps, stamp)
        members = batch.members[: _find_members(cutouts, candidates, x, y, batch.members)]
        if not len(members):
            continue
        patch = blur_index(tile, stamps.first[stamp])
        groups, own_window = plan_groups(tile, members, patch)
        own_frames = (len(members) + groups - 1) // groups
        if own_frames != frames or own_window != window:
            _solve_batch(tile, batch, frames, window, lane, sums, record)
            lane, frames, window = signed(0), own_frames, own_window
        for first in range(groups):
            group = batch.group[: (len(members) - first + groups - 1) // groups]
            for n in range(len(group)):
                group[n] = members[first + n * groups]
            near_hole = (groups > 1 or is_one_of_several) and share_a_hole(cutouts, group, x, y)
            point = signed(stamps.first[stamp])
            while point >= 0:
                point = _take_points(tile, stamps, point, x, y, batch, lane)
                depth = _set_depths(cutouts, tile, group, x, y, batch, lane, sums.exposure)
                if depth == 0:
                    continue
                for t in range(batch.counts[lane] if near_hole else 0):
                    batch.depths[t, lane] *= _WEIGHT_NEAR_HOLE
                layout = Layout(frames, window, batch.counts[lane])
                set_samples(cutouts, tile, group, x, y, patch, depth, layout, batch, lane)
                lane += 1
                if lane == LANES:
                    _solve_batch(tile, batch, frames, window, lane, sums, record)
                    lane = signed(0)
    _solve_batch(tile, batch, frames, window, lane, sums, record)


@inlined
def _find_members(cutouts: Cutouts, candidates: Indices, x: float, y: float, found: Indices) -> int:
    count, box = 0, cutouts.boxes
    for k in candidates:
        column, row = find_pixel(cutouts, k, x, y)
        height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
        if -REACH < column < width - 1 + REACH and -REACH < row < height - 1 + REACH:
            found[count] = k
            count += 1
    return count


@inlined
def _take_points(
    tile: Tile, stamps: Stamps, point: int, x: float, y: float, batch: Batch, lane: int
) -> int:
    """Put a stamp's points from one on into a lane. Return the first for which it has no room."""
    count, width = 0, np.uint32(tile.x.shape[1])
    while point >= 0 and count < MOST_POINTS:
        at = (np.uint32(point) // width, np.uint32(point) % width)
        batch.systems.target_x[count, lane] = tile.x[at] - x
        batch.systems.target_y[count, lane] = tile.y[at] - y
        batch.points[lane, count], batch.depths[count, lane] = point, 0
        count, point = count + 1, stamps.following[point]
    batch.counts[lane] = count
    return point


@inlined
def _set_depths(
    cutouts: Cutouts,
    tile: Tile,
    group: Indices,
    x: float,
    y: float,
    batch: Batch,
    lane: int,
    exposure: NDArray[np.float32],
) -> float:
    """Write a group's depth at a lane's points. Return the depth that the damping follows."""
    m, systems, full, least = cutouts.inverse, batch.systems, 0.0, np.inf
    for k in group:
        column, row = find_pixel(cutouts, k, x, y)
        covered = 0
        for t in range(batch.counts[lane]):
            dx, dy = systems.target_x[t, lane], systems.target_y[t, lane]
            across, down = m[k, 0, 0] * dx + m[k, 0, 1] * dy, m[k, 1, 0] * dx + m[k, 1, 1] * dy
            sample = sample_at(cutouts, k, column + across + TIE, row + down + TIE)
            if sample >= 0:
                covered = 1
                if tile.quality[sample] > 0:
                    batch.depths[t, lane] += tile.weights[k] * tile.quality[sample]
                    exposure[batch.points[lane, t]] += tile.seconds[k]
        full += covered * tile.weights[k]
    for t in range(batch.counts[lane]):
        if batch.depths[t, lane] > 0:
            least = min(least, batch.depths[t, lane])
    if least == np.inf:
        return 0.0
    part = least / (LEAST_PART * full)
    return full if part >= 1 else full * part * part


@kernel
def set_samples(
    cutouts: Cutouts,
    tile: Tile,
    group: Indices,
    x: float,
    y: float,
    patch: int,
    depth: float,
    layout: Layout,
    batch: Batch,
    lane: int,
) -> None:
    """Put a group's window around a position into a lane."""
    systems, samples, window, total = batch.systems, batch.samples[lane], layout.window, 0.0
    difference, usual = _difference(tile, group, patch)
    damping = tile.damping[0] + (tile.damping[1] - tile.damping[0]) * difference
    for n in range(layout.frames):
        k, good = group[min(n, len(group) - 1)], 0.0
        find_window(cutouts, tile.steps, k, x, y, samples[n * window : (n + 1) * window])
        weight = tile.weights[k] * tile.areas[k]
        noise = max(damping * depth / weight, LEAST_NOISE)
        for i in range(n * window, (n + 1) * window):
            sample = samples[i]
            quality = tile.quality[sample] if sample >= 0 and n < len(group) else 0
            if quality > 0:
                systems.x[i, lane] = cutouts.x[sample] - x
                systems.y[i, lane] = cutouts.y[sample] - y
                systems.noise[i, lane] = min(noise / quality, UNUSED)
                batch.values[i, lane] = cutouts.value[sample]
                batch.variances[i, lane] = cutouts.variance[sample]
                good += quality
            else:
                systems.x[i, lane] = systems.y[i, lane] = 0
                batch.values[i, lane] = batch.variances[i, lane] = 0
                systems.noise[i, lane] = UNUSED
        for row in range(3):
            systems.blur[3 * n + row, lane] = tile.blurs[k, patch, row]
        beyond = (tile.blurs[k, patch, 0] + tile.blurs[k, patch, 2]) / 2 - usual
        systems.mismatch[n, lane] = _MISMATCH * max(difference, (beyond / tile.variance) ** 2)
        share = tile.weights[k] * min(good / (_WHOLE_WINDOW * window), 1.0) ** 2
        systems.share[n, lane], total = share, total + share
    for n in range(layout.frames):
        systems.share[n, lane] /= max(total, 1e-30)


@inlined
def _difference(tile: Tile, group: Indices, patch: int) -> tuple[float, float]:
    """Return how much a group's PSFs differ, from 0 to 1, and the mean variance of its blurs."""
    weight = xx = xy = yy = squares = 0.0
    for k in group:
        own, (a, b, c) = tile.weights[k], tile.blurs[k, patch]
        weight, squares = weight + own, squares + own * (a * a + 2 * b * b + c * c)
        xx, xy, yy = xx + own * a, xy + own * b, yy + own * c
    scatter = (squares - (xx * xx + 2 * xy * xy + yy * yy) / weight) / (2 * weight)
    return min(max(scatter, 0.0) / (_MUCH * tile.variance) ** 2, 1.0), (xx + yy) / (2 * weight)


@kernel
def _solve_batch(
    tile: Tile, batch: Batch, frames: int, window: int, filled: int, sums: Sums, record: Record
) -> None:
    """The lanes that are not filled solve whatever they last held, and are not read."""
    systems, size, most = batch.systems, frames * window, 0
    if not filled:
        return
    for lane in range(filled):
        most = max(most, batch.counts[lane])
    for row in range(3 * most):
        store(systems.target_blur, row, spread(tile.target[row % 3]))
    solve(systems, tile.priors, Layout(frames, window, most), batch.nobody)
    for t in range(most):
        value = variance = spread(0)
        for j in range(size):
            weight = load(systems.weights, t * size + j)
            value = value + weight * load(batch.values, j)
            variance = variance + weight * weight * load(batch.variances, j)
        store(batch.results, 0, value)
        store(batch.results, 1, variance)
        for lane in range(filled):
            point, depth = batch.points[lane, t], batch.depths[t, lane]
            if t < batch.counts[lane] and depth > 0:
                sums.depth[point] += depth
                sums.value[point] += depth * batch.results[0, lane]
                sums.variance[point] += depth * depth * batch.results[1, lane]
                sums.leakage[point] += depth * np.sqrt(systems.miss[t, lane])
    for lane in range(filled if len(record.factors) else 0):
        _record(batch, size, lane, record)


@inlined
def _record(batch: Batch, size: int, lane: int, record: Record) -> None:
    """Add a run for each label among a lane's points. It uses up their depths."""
    points = batch.points[lane]
    for t in range(batch.counts[lane]):
        if not batch.depths[t, lane] * record.factors[points[t]]:
            continue
        label, start = record.labels[points[t]], start_run(record, points[t], size)
        for j in range(size if start >= 0 else 0):
            record.sample[start + j], record.weight[start + j] = max(batch.samples[lane, j], 0), 0
        for other in range(t, batch.counts[lane]):
            if record.labels[points[other]] == label and batch.depths[other, lane]:
                factor = batch.depths[other, lane] * record.factors[points[other]]
                batch.depths[other, lane] = 0
                for j in range(size if start >= 0 else 0):
                    if batch.systems.noise[j, lane] < UNUSED:
                        weight = batch.systems.weights[other * size + j, lane]
                        record.weight[start + j] += factor * weight
