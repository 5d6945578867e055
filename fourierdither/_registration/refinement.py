"""Exact positions of the sightings, from pixels that have been compared with the other frames'.

Each star has a template, the median of a few frames. It shows which pixels are cosmic rays, and
stands in for those and for bad pixels. The position is the peak under a shared window.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._stars.finder import LEAST_RADIUS
from .._stars.peaks import fill_holes, find_peaks, without_sky
from .pointing import Flags, Floats, Rows
from .sightings import Sightings, medians

# A template is the median of this many sightings, on a grid this many samples from middle to edge.
_DEPTH, _HALF = 5, 12
# Each star is measured in windows that are this many pixels wider than the least noisy one.
# The second gives its position, and the others show how much that depends on the window.
WIDENINGS = np.array([0, 1.5, 4.5])
# A hit exceeds the template by this many sigmas, plus this many times the template's range among
# the pixel's neighbours. That allows for aliases, and for a star that is sharper in this frame.
_SIGMAS, _RANGES = 4.0, 2.5
# A pixel that is taken from the template is uncertain by this share of that range.
_FILL_ERROR = 0.3


class Measured(NamedTuple):
    """Each array has a row for each sighting, and in it an entry for each window."""

    pixels: Floats
    """NaN where it could not be measured."""
    covariance: Floats
    radius: Floats
    """Of the window, on the plane."""
    core: Floats
    """In place of the windows: the values of the middle 5 x 5 pixels, and their variances."""
    middle: Rows
    """The (x, y) of the middle one."""

    def window(self, which: int) -> tuple[Floats, Floats, Floats]:
        """Return the positions, covariances and radii under one of the windows."""
        return self.pixels[:, which], self.covariance[:, which], self.radius[:, which]


@dataclass(frozen=True)
class _Job:
    """One frame's sightings."""

    frame: Frame
    noise: float
    brightness: float
    pixels: Floats
    """Where the stars are expected."""
    jacobians: Floats
    radii: Floats
    """Of the windows, on the plane."""
    templates: Floats | None = None


def refine(
    frames: Sequence[Frame],
    noises: dict[int, float],
    maps: dict[int, PixelMap],
    seen: Sightings,
    runner: Runner,
) -> Measured:
    """Measure every sighting, a part of the stars at a time so that their templates stay small."""
    batches = [np.flatnonzero(seen.star // 1024 == k) for k in range(seen.star.max() // 1024 + 1)]
    parts = [_refine(frames, noises, maps, seen[rows].renumbered(), runner) for rows in batches]
    return _joined(parts, batches)


def _joined(parts: Sequence[Measured], rows: Sequence[Rows]) -> Measured:
    order = np.argsort(np.concatenate(rows))
    return Measured(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _refine(
    frames: Sequence[Frame],
    noises: dict[int, float],
    maps: dict[int, PixelMap],
    seen: Sightings,
    runner: Runner,
) -> Measured:
    groups = seen.by_frame()
    places, jacobians = seen.on_plane(maps, seen.pixels)
    places = np.stack([medians(column, seen.star) for column in places.T], axis=-1)[seen.star]
    pixels = seen.in_pixels(maps, places)
    zooms = np.sqrt(np.abs(np.linalg.det(jacobians)))
    radii = _radii(frames, seen, pixels, zooms)
    logs = np.log(np.fmax(seen.flux, seen.strength))
    brightness = np.exp(medians(logs - medians(logs, seen.star)[seen.star], seen.frame))

    def job(n: int, rows: Rows, templates: Floats | None = None) -> _Job:
        return _Job(
            frames[n],
            noises[n],
            brightness[n],
            pixels[rows],
            jacobians[rows],
            radii[rows],
            templates,
        )

    layers = _ranks(seen.star)
    chosen = {n: rows[layers[rows] < _DEPTH] for n, rows in groups.items()}
    chosen = {n: rows for n, rows in chosen.items() if len(rows)}
    views = runner.stream(_views, [job(n, rows) for n, rows in chosen.items()], "Comparing")
    stack = np.full((seen.star.max() + 1, _DEPTH, *[2 * _HALF + 1] * 2), np.inf, np.float32)
    for rows, view in zip(chosen.values(), views, strict=True):
        stack[seen.star[rows], layers[rows]] = view
    stack.sort(axis=1)
    # Of two frames the fainter is taken, since hits only add light.
    middle = (np.minimum(np.bincount(seen.star), _DEPTH) - 1) // 2
    templates = stack[np.arange(len(stack)), middle]

    def measure(n: int) -> Measured:
        return _measure(job(n, groups[n], templates[seen.star[groups[n]]]))

    return _joined(runner.map(measure, list(groups), "Measuring"), list(groups.values()))


def window_dependence(
    seen: Sightings, measured: Measured, maps: dict[int, PixelMap], anchors: list[int]
) -> Floats:
    """Return how far each pointing's shift moves from one window to the next, beyond its noise.

    Where the PSF is lopsided and changes, all stars move alike as the window widens. No scatter
    shows that, yet it limits how well an offset is even defined.
    """
    jacobians = seen.on_plane(maps, seen.pixels)[1]
    steps = np.nan_to_num(np.diff(measured.pixels, axis=1)) @ jacobians.swapaxes(1, 2)
    counts = np.bincount(seen.pointing, minlength=len(anchors))
    excess, shown = np.zeros((len(anchors), 4)), np.unique(seen.pointing)
    for k, column in enumerate(steps.reshape(-1, 4).T):
        column = column - medians(column, seen.star)[seen.star]
        means, noise = np.zeros((2, len(anchors)))
        means[shown] = medians(column, seen.pointing)[shown]
        spread = medians(np.abs(column - means[seen.pointing]), seen.pointing)[shown]
        noise[shown] = (2 * spread) ** 2 / counts[shown]
        excess[:, k] = (means - means[anchors]) ** 2 - 4 * (noise + noise[anchors])
    return np.asarray(np.sqrt(excess.reshape(-1, 2, 2).min(axis=1).clip(0)) * (counts > 2)[:, None])


def _ranks(labels: Rows) -> Rows:
    """Number the rows of each label from 0."""
    order = np.argsort(labels, kind="stable")
    return (np.arange(len(labels)) - np.searchsorted(labels[order], labels[order]))[
        np.argsort(order)
    ]


def _radii(frames: Sequence[Frame], seen: Sightings, pixels: Floats, zooms: Floats) -> Floats:
    """Give a star's windows one size: enough for the coarsest frame, and if possible inside all."""
    sizes = np.array([frame.data.shape[::-1] for frame in frames])[seen.frame]
    own, coarsest = medians(seen.radius, seen.star), np.zeros(seen.star.max() + 1)
    np.maximum.at(coarsest, seen.star, zooms)
    room = np.full(len(own), np.inf)
    np.minimum.at(room, seen.star, np.minimum(pixels + 1, sizes - pixels).min(axis=1) * zooms)
    least = (LEAST_RADIUS + WIDENINGS.clip(0, WIDENINGS[1])) * coarsest[:, None]
    radii = np.minimum(own[:, None] + WIDENINGS * coarsest[:, None], room.clip(own / 2)[:, None])
    return np.asarray(np.maximum(radii, least)[seen.star])


class _Stamps(NamedTuple):
    """Stamps of one size, on the scale of the frame's noise."""

    rows: Rows
    middles: Rows
    values: Floats
    variance: Floats
    bad: Flags


def _stamps(job: _Job, *, with_variance: bool) -> Iterator[_Stamps]:
    frame, middles = job.frame, np.rint(job.pixels).astype(int)
    radii = job.radii[:, -1] / np.sqrt(np.abs(np.linalg.det(job.jacobians)))
    halves = np.ceil(1.5 ** np.ceil(np.log(radii / 8) / np.log(1.5)) * 8).astype(int) + 1
    # A frame that stays in its file is read once, as far as the stamps reach.
    (x0, y0), (x1, y1) = middles.min(axis=0), middles.max(axis=0) + 1
    box = Box(y0, y1, x0, x1).grown(halves.max()).overlap(frame.box)
    data, flagged = frame.data[box.slices], frame.read_bad(box)
    stated = frame.uncertainty if with_variance and frame.noise_variance > 0 else None
    stated = None if stated is None else stated[box.slices]
    for half in np.unique(halves):
        alike = np.flatnonzero(halves == half)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * half**2 // 2**17)):
            reach = np.arange(-half, half + 1)
            x = middles[rows, 0, None, None] - box.x0 + reach
            y = middles[rows, 1, None, None] - box.y0 + reach[:, None]
            at = y.clip(0, box.shape[0] - 1), x.clip(0, box.shape[1] - 1)
            bad = flagged[at] | (at[0] != y) | (at[1] != x)
            values = np.where(bad, frame.median, data[at].astype(float)) - frame.median
            fill_holes(values, bad)
            values = (without_sky(values) * (frame.scale / job.noise)).astype(np.float32)
            variance = np.ones(values.shape)
            if stated is not None:
                own = np.where(bad, 1, stated[at]).astype(float) ** frame.power
                own *= frame.variance_factor * (frame.scale / job.noise) ** 2
                variance = np.where(own > 0, own, 1)
            yield _Stamps(rows, middles[rows], values, variance, bad)


def _spacings(job: _Job, rows: Rows) -> Floats:
    """Return the steps of the templates' grids, on the plane."""
    return np.asarray(job.radii[rows, -1] / (_HALF - 1))[:, None, None]


def _sampled(images: Floats, positions: Floats) -> Floats:
    """Interpolate each of (M, n, n) images at its own (M, 2, k * k) positions from its middle."""
    count, side = images.shape[:2]
    x, y = np.clip(positions + side // 2, 0, side - 1).swapaxes(0, 1)
    y = y + side * np.arange(count)[:, None]
    values = ndimage.map_coordinates(images.reshape(-1, side), [y, x], order=1, mode="nearest")
    return np.asarray(values.reshape(count, -1, round(np.sqrt(x.shape[1]))))


def _smoothed(stamps: Floats) -> Floats:
    """Return the running median of five along rows and then columns, which a hit does not move."""
    for _ in range(2):
        rows = np.pad(stamps, [(0, 0), (0, 0), (2, 2)], "reflect")
        a, b, c, d, e = (rows[..., k : k + stamps.shape[2]] for k in range(5))
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        stamps = np.clip(e, np.minimum(low, high), np.maximum(low, high)).swapaxes(1, 2)
    return stamps


def _grid(half: int) -> Rows:
    return np.indices((2 * half + 1,) * 2)[::-1].reshape(2, -1) - half


def _views(job: _Job) -> Floats:
    """Return the stars as this frame shows them, on the grids of their templates."""
    views = np.empty((len(job.pixels), 2 * _HALF + 1, 2 * _HALF + 1), np.float32)
    for rows, middles, values, _, _ in _stamps(job, with_variance=False):
        steps = np.linalg.inv(job.jacobians[rows]) * _spacings(job, rows)
        views[rows] = _sampled(
            values, steps @ _grid(_HALF) + (job.pixels[rows] - middles)[..., None]
        )
    return np.asarray(views * np.float32(job.noise / job.brightness))


def _measure(job: _Job) -> Measured:
    assert job.templates is not None
    shapes = (len(WIDENINGS), 2), (len(WIDENINGS), 2, 2), (2, 5, 5), (2,)
    pixels, covariance, core, middle = (np.empty((len(job.pixels), *shape)) for shape in shapes)
    for rows, middles, values, variance, bad in _stamps(job, with_variance=True):
        starts, jacobians = job.pixels[rows] - middles, job.jacobians[rows]
        places = jacobians @ (_grid(values.shape[1] // 2) - starts[..., None])
        model = _sampled(job.templates[rows], places / _spacings(job, rows))
        model *= job.brightness / job.noise
        model += np.median(values - model, axis=(1, 2), keepdims=True)
        zooms = np.sqrt(np.abs(np.linalg.det(jacobians)))
        sharpness = (LEAST_RADIUS * zooms / job.radii[rows, 0])[:, None, None] ** 2
        # A broad source can differ from its template only smoothly, so a hit on it stands out.
        broad = sharpness[:, 0, 0] < 0.25
        model[broad] += _smoothed(np.where(bad, 0, values - model)[broad])
        edges = _smoothed(np.where(bad, model, values)[broad])  # these the template blurs
        ranges = ndimage.morphological_gradient(model, (1, 3, 3)) + np.abs(model) / 25
        ranges[broad] *= sharpness[broad]
        excess = values - model
        excess[broad] = np.minimum(excess[broad], values[broad] - edges)
        bad |= excess > _SIGMAS * np.sqrt(variance) + _RANGES * ranges
        variance = np.where(bad, 1 + (_FILL_ERROR * ranges) ** 2, variance)
        values = np.where(bad, model, values)
        for window, radii in enumerate(job.radii[rows].T / zooms):
            peaks = find_peaks(values, variance, starts, radii)
            strayed = ~(np.hypot(*(peaks.centre - starts).T) < radii / 2)
            pixels[rows, window] = np.where(strayed[:, None], np.nan, middles + peaks.centre)
            covariance[rows, window] = peaks.covariance
        inner = slice(values.shape[1] // 2 - 2, values.shape[1] // 2 + 3)
        core[rows] = np.stack([values[:, inner, inner], variance[:, inner, inner]], axis=1)
        middle[rows] = middles
    return Measured(pixels, covariance, job.radii, core.astype(np.float32), middle)
