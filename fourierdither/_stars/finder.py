"""The sources of one frame: stars, galaxies and knots of nebulae, at whatever scale suits each.

A running median takes out hits and hot pixels. What is left is binned by 2, 4, 8 and 16, and each
image is smoothed less a smoother copy of itself. A source is a maximum of that, in place and in
scale, which is no ridge: the difference-of-Gaussians detector of SIFT.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.compiled import inlined, kernel
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .peaks import USUAL_RADIUS, fill_holes, find_peaks, without_sky

Array = NDArray[Any]

# Sources are sought in the frame binned by each of these. The last suits a FWHM of 50 px or more.
_BINNINGS = (2, 4, 8, 16)
# A peak must be this many times the noise; pure noise then gives about one in 2048 x 2048 px.
_THRESHOLD = 5.0
# The brightest few are kept in each cell of a grid, so that one cluster cannot take every place.
_CELLS, _PER_CELL = 8, 32
# On a ridge, such as an edge or a hot column, the product of the two curvatures is less than this
# share of their sum squared. On a round peak it is 0.25.
_RIDGE = 0.1
# The window that lets in the least noise has this many times the source's sigma for its radius.
_MATCHED = 3.2
# No window has a smaller radius, in pixels, or aliases would swamp it.
LEAST_RADIUS = 3.0


@dataclass(frozen=True)
class Sources:
    """Each array has a row for each source, the strongest first."""

    pixels: Array
    """(x, y)."""
    strength: Array
    """The height of the peak once cosmic rays are filtered out, on the stack's scale."""
    radius: Array
    """That of the window which suits it, in pixels."""
    flux: Array
    width: Array
    roundness: Array

    def __len__(self) -> int:
        return len(self.strength)

    def __getitem__(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice | int) -> Sources:
        return Sources(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list[Sources]) -> Sources:
        nothing = cls(np.empty((0, 2)), *np.empty((5, 0)))
        columns = ([getattr(p, field.name) for p in (nothing, *parts)] for field in fields(cls))
        return cls(*map(np.concatenate, columns))


class StarFinder:
    """Searches each frame of a set once, and keeps what it found for every step that asks."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._found: dict[int, tuple[Sources, float]] = {}

    def find(
        self, frames: Sequence[Frame], boxes: Mapping[int, Box]
    ) -> dict[int, tuple[Sources, float]]:
        """Return `detect_sources` of some input frames. The first box given for a frame holds."""
        new = [n for n in boxes if n not in self._found]
        jobs = [(frames[n], boxes[n]) for n in new]
        self._found |= zip(new, self._runner.stream(_find, jobs, "Finding sources"), strict=True)
        return {n: self._found[n] for n in boxes}


def _find(job: tuple[Frame, Box]) -> tuple[Sources, float]:
    return detect_sources(*job)


def detect_sources(frame: Frame, box: Box) -> tuple[Sources, float]:
    """Return the sources in a box of a frame, and the noise of its pixels."""
    box = box.overlap(frame.box)
    if min(box.shape) < LEAST_RADIUS:
        return Sources.joined([]), 1.0
    image, noise = _read(frame, box)
    # Sources near an edge are passed over, which would leave nothing of a cutout around one star.
    margin = 4 * (min(box.shape) < 6 * USUAL_RADIUS)
    if margin:
        image = np.pad(image - np.percentile(image, 25).astype(np.float32), margin)
    images = [image, np.zeros((len(image) // 2, image.shape[1] // 2), np.float32)]
    _bin_running_median(image, np.empty((3, image.shape[1]), np.float32), images[1])
    while len(images) <= len(_BINNINGS) and min(images[-1].shape) > 2 * USUAL_RADIUS:
        images.append(_binned(images[-1]))
    responses = [_band_pass(binned) for binned in images[1:]]
    found = Sources.joined([_at_scale(images[k], responses, k) for k in range(len(responses))])
    found = found[np.argsort(-found.strength, kind="stable")]
    found = found[best_in_cells(found.pixels, box.shape, _CELLS, _PER_CELL)]
    corner = np.array([box.x0, box.y0]) - margin
    heights, fluxes = found.strength * noise, found.flux * noise
    return (
        Sources(found.pixels + corner, heights, found.radius, fluxes, found.width, found.roundness),
        noise,
    )


def best_in_cells(pixels: Array, shape: tuple[int, ...], cells: int, count: int) -> Array:
    """Return which points are among the first ``count`` in their cell of a grid over an image."""
    x, y = np.clip(pixels * cells // shape[::-1], 0, cells - 1).astype(int).T
    cell = y * cells + x
    order = np.argsort(cell, kind="stable")
    rank = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return np.sort(order[rank < count])


def _read(frame: Frame, box: Box) -> tuple[Array, float]:
    """Return the pixels in units of their noise, with the bad ones filled, and that noise.

    It is taken between pixels two apart, since that is what the binned search sees. In a frame that
    was resampled, `Frame.measured_variance` is far lower, and would let in false sources.
    """
    image = np.empty(box.shape, np.float32)
    frame.read_data(box, frame.sky, image)
    bad = frame.read_bad(box)
    _add_padding(bad, frame.data[box.slices])
    rows = np.s_[:: 1 + image.size // 2**16]
    good = ~(bad[rows, 2:] | bad[rows, :-2])
    steps = np.sort(np.abs(image[rows, 2:] - image[rows, :-2])[good])
    # The mean of the smaller nine tenths is 0.93 sigma. Unlike a median, it holds for few counts.
    noise = float(steps[: len(steps) * 9 // 10].sum(dtype=float)) / (0.9 * 0.93 * len(steps) or 1)
    if frame.noise_variance > 0:
        noise = min(noise, np.sqrt(frame.noise_variance))
    fill_holes(image, bad)
    # Frames without noise still have the rounding of their brightest pixel.
    noise = max(noise, 1e-6 * float(image.max())) or 1.0
    image /= np.float32(noise)
    return image, noise


def _add_padding(bad: Array, data: Array) -> None:
    """Mark the runs of zeros that begin at either end of a row."""
    for side in (np.s_[:, :], np.s_[:, ::-1]):
        rows = np.flatnonzero((data[side][:, 0] == 0) & ~bad[side][:, 0])
        bad[side][rows] |= np.logical_and.accumulate(data[side][rows] == 0, axis=1)


@inlined
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@kernel
def _bin_running_median(image: Array, rows: Array, out: Array) -> None:
    """Bin the median of three rows' medians of three, which hot pixels and thin tracks miss."""
    ny, nx = image.shape
    for y in range(-1, 2 * len(out) + 1):
        line, row = image[abs(y) if y < ny else ny - 2], rows[y % 3]
        row[0], row[nx - 1] = line[1], line[nx - 2]
        for x in range(nx - 2):
            row[x + 1] = _middle(line[x], line[x + 1], line[x + 2])
        if y > 0:
            oldest, binned = rows[(y + 1) % 3], out[(y - 1) // 2]
            for x in range(nx):
                oldest[x] = _middle(rows[0, x], rows[1, x], rows[2, x])
            for x in range(len(binned)):
                binned[x] += (oldest[2 * x] + oldest[2 * x + 1]) / 4


def _binned(image: Array) -> Array:
    rows = image[:-1:2] + image[1::2]
    return np.asarray((rows[:, :-1:2] + rows[:, 1::2]) / 4)


def _band_pass(image: Array) -> Array:
    """Return a slightly smoothed image less a smoother one."""

    def smoothed(values: Array, step: int) -> Array:
        values = np.pad(values, step, "edge")
        values = values[: -2 * step] + values[2 * step :] + 2 * values[step:-step]
        return (values[:, : -2 * step] + values[:, 2 * step :] + 2 * values[:, step:-step]) / 16

    fine = smoothed(image, 1)
    return np.asarray(fine - smoothed(fine, 2))


def _at_scale(finer: Array, responses: list[Array], level: int) -> Sources:
    """Return the sources that stand out most at one binning; ``finer`` is binned half as much."""
    response, binning = responses[level], _BINNINGS[level]
    y, x = _maxima(response, _THRESHOLD * 0.3 / binning)
    near = response[y[:, None, None] + [[-1], [0], [1]], x[:, None, None] + [-1, 0, 1]].astype(
        float
    )
    strength, lines = near[:, 1, 1], np.stack([near[:, 1], near[:, :, 1]], axis=1)
    curvatures = 2 * strength[:, None] - lines[..., 0] - lines[..., 2]
    start = np.stack([x, y], -1) + (lines[..., 2] - lines[..., 0]) / (2 * curvatures)
    twist = (near[:, 0, 0] + near[:, 2, 2] - near[:, 0, 2] - near[:, 2, 0]) / 4
    is_peak = curvatures.prod(axis=1) - twist**2 > _RIDGE * curvatures.sum(axis=1) ** 2

    def relative(other: int) -> Array:
        if not 0 <= other < len(responses):
            return np.full(len(x), 0.7 * (other > 0))
        places = (start.T[::-1] + 0.5) * 2.0 ** (level - other) - 0.5
        heights = ndimage.map_coordinates(responses[other], places, order=1, mode="nearest")
        return np.asarray(heights / strength)

    # At the next binning a point keeps under 0.4 of its height, and a source that fills this one
    # all.
    broadness = relative(level + 1)
    best = is_peak & (broadness < 1) & (relative(level - 1) < 1)
    radius = np.interp(broadness[best], (0.4, 1), (USUAL_RADIUS, 12))
    start, strength = 2 * start[best] + 0.5, strength[best]

    whole, reach = np.rint(start).astype(int), np.arange(-5, 6)
    columns, rows = (np.clip(whole[:, k, None] + reach, 0, finer.shape[1 - k] - 1) for k in (0, 1))
    stamps = without_sky(finer[rows[:, :, None], columns[:, None]])
    peaks = find_peaks(stamps, 1.0, start - whole, np.full(len(start), USUAL_RADIUS))
    # A cosmic ray beside a source draws the peak away, and the filtered image knows better.
    agrees = np.hypot(*(whole + peaks.centre - start).T) < 0.75
    matched = np.clip(_MATCHED * peaks.width, LEAST_RADIUS, radius)
    pixels, unit = np.where(agrees[:, None], whole + peaks.centre, start), binning / 2
    found = Sources(
        (pixels + 0.5) * unit - 0.5,
        strength,
        np.where(agrees, matched, radius) * unit,
        peaks.flux * unit**2,
        peaks.width * unit,
        np.where(agrees, peaks.roundness, 0),
    )
    # On a bright nebula or disc, the noise is that of its own light and not the sky's.
    rims = np.concatenate([stamps[:, ::10], stamps[:, :, ::10].swapaxes(1, 2)], axis=1)
    noise = np.median(np.abs(np.diff(rims, 2)).reshape(-1, 36), axis=1) / 1.65
    return found[(~agrees | (peaks.roundness > 1.5 * _RIDGE)) & (strength > _THRESHOLD * noise / 8)]


def _maxima(response: Array, threshold: float) -> tuple[Array, Array]:
    """Return the (y, x) of the highest peaks, away from the edge."""
    high = np.zeros(response.shape, bool)
    np.greater(response[2:-2, 2:-2], threshold, out=high[2:-2, 2:-2])
    flat, width, places = response.ravel(), response.shape[1], np.flatnonzero(high)
    for step in (1, width, width - 1, width + 1):
        heights = flat[places]
        places = places[(heights > flat[places - step]) & (heights >= flat[places + step])]
    y, x = np.divmod(places[np.argsort(-flat[places], kind="stable")], width)
    kept = best_in_cells(np.stack([x, y], -1), response.shape, _CELLS, _PER_CELL)
    return y[kept], x[kept]
