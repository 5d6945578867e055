"""Sky structure along a detector's rows and columns: stripes, and steps between amplifiers.

A frame is cut into a few strips across its lines, and each line of each strip is averaged. The same
is done with other frames at the same places, which shows how much of that profile is the scene.
What is left is split by scale, and kept where it stands above the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.sky_pattern import SkyPattern
from .joint_fit import Array, Indices
from .profiles import SIGMAS, line_profiles, unshared
from .sky_samples import part_in, sky_variance

# The first look takes about this many pixels of a frame, and between so many of each line. It
# compares single lines, and groups of 12.
_FIRST_LOOK, _PER_LINE = 32_000, (16, 48)
_LAGS = (1, 12)
# The fit takes up to this many, which give a line's level to 0.06 of the noise in a pixel.
_FULL_LOOK = 384
# Strips are long, so that no star fills one, and short only to give a small frame four. Their
# number is a power of two.
_USUAL_STRIP, _SHORTEST_STRIP, _MOST_STRIPS = 128, 32, 16
# Lines are left alone in frames smaller than this, where a star fills them.
_SMALLEST = 48
# Stripes of this rms, in units of the noise in a pixel, are not worth a fit.
_HARMLESS = 0.05
# Each place is compared with this many other frames, whose pixels are found to 0.1 px on a grid of
# so many knots.
_PARTNERS, _KNOTS = 3, 17


def remove_stripes(
    frames: Sequence[Frame], suspects: Sequence[bool], area: Box | None, runner: Runner
) -> list[Frame]:
    """Return placed frames of one sky, with any stripes and steps added to their patterns.

    Frames are fitted if they are suspect or look striped. The worst goes first, so that the others
    are compared with it as mended.
    """
    frames, look = list(frames), partial(_first_look, area=area)
    scores = np.array(list(runner.stream(look, frames, "Looking for stripes")))
    odd = (scores > SIGMAS) | np.array(suspects)[:, None]
    if not odd.any():
        return frames
    outlines, worst = np.array([_extent(frame, area) for frame in frames]), scores.max(axis=1)
    for n in np.argsort(-worst, kind="stable"):
        box = part_in(frames[n], area)
        if not odd[n].any() or min(box.shape) < _SMALLEST:
            continue
        partners = [frames[m] for m in _partners(outlines, worst, n)]
        for along_rows in np.array([True, False])[odd[n]] if partners else ():
            pattern = _fit_lines(frames[n], partners, box, along_rows, runner)
            frames[n] = frames[n].without(pattern, box)
    return frames


def _first_look(frame: Frame, area: Box | None) -> tuple[float, float]:
    """Return by how many sigma the rows, and the columns, differ from their neighbours."""
    box = part_in(frame, area)
    if min(box.shape) < _SMALLEST:
        return 0.0, 0.0
    frame, scores = frame.loaded(), []
    for along_rows, lines in zip((True, False), box.shape, strict=True):
        places = _spread(box, along_rows, int(np.clip(_FIRST_LOOK // lines, *_PER_LINE)))
        values = _read_lines(frame, box, along_rows, places).T.copy()
        scores.append(max(_line_score(values, lag) for lag in _LAGS))
    return scores[0], scores[1]


def _line_score(values: NDArray[np.float32], lag: int) -> float:
    """Return how far half-lines stray from those ``lag`` away, one or all together.

    The values are (places, lines), with a noise of 1. A source spans many lines but only one place,
    so the places of a line are independent unless there are stripes.
    """
    steps = np.clip(values[:, lag:] - values[:, :-lag], -3, 3)
    steps[np.isnan(steps)] = 0
    half, groups = len(steps) // 2, steps.shape[1] // lag
    steps = steps[: 2 * half, : groups * lag]
    if lag > 1:
        steps = steps.reshape(2 * half, groups, lag) @ np.ones(lag, np.float32)
    # A gradient of the sky adds the same to every line.
    steps = steps - steps.mean(axis=1, keepdims=True)
    variance = max(float(np.vdot(steps, steps)) / steps.size, lag)
    squares = steps.reshape(2, half, groups).sum(axis=1) ** 2 / (half * variance)
    excess = squares.mean() - 1 - _HARMLESS**2 * half * lag
    return float(max(np.sqrt(squares.max()), excess * np.sqrt(squares.size / 3)))


def _spread(box: Box, along_rows: bool, count: int) -> Indices:
    """Return up to so many places along the lines of a box."""
    start, stop = (box.x0, box.x1) if along_rows else (box.y0, box.y1)
    count = min(count, stop - start)
    return (start + (np.arange(count) + 0.5) * (stop - start) / count).astype(np.intp)


def _read_lines(frame: Frame, box: Box, along_rows: bool, places: Indices) -> NDArray[np.float32]:
    """Return some pixels of every line as (lines, places), in sigma above the sky; NaN if bad."""
    index = (box.slices[0], places) if along_rows else (places, box.slices[1])
    values = np.subtract(frame.data[index], frame.median, dtype=float)
    if frame.bad is not None:
        values[frame.bad[index]] = np.nan
    if frame.pattern is not None:
        values -= frame.pattern.over(*index)
    values *= frame.scale / np.sqrt(sky_variance(frame))
    return (values if along_rows else values.T).astype(np.float32)


def _extent(frame: Frame, area: Box | None) -> Box:
    assert frame.pixel_map is not None
    return frame.pixel_map.bounds(part_in(frame, area))


def _partners(extents: Indices, scores: Array, own: int) -> list[int]:
    """Choose a few frames that cover as much of one as they can, the cleanest first."""
    y0, y1, x0, x1 = extents[own]
    y, x = (np.linspace(a, b, 25)[1::2, None] for a, b in ((y0, y1), (x0, x1)))
    top, bottom, left, right = extents.T
    covers = ((y > top) & (y < bottom))[:, None] & (x > left) & (x < right)
    covers[..., own] = False
    depth = np.zeros(covers.shape[:2])
    chosen: list[int] = []
    while len(chosen) < 2 * _PARTNERS:
        gains = np.tensordot(np.maximum(_PARTNERS - depth, 0) ** 2, covers, 2)
        if not gains.any():
            break
        chosen.append(int(np.lexsort((scores, -gains))[0]))
        depth += covers[..., chosen[-1]]
        covers[..., chosen[-1]] = False
    return chosen


def _fit_lines(
    frame: Frame, partners: Sequence[Frame], box: Box, along_rows: bool, runner: Runner
) -> SkyPattern | None:
    """Return what is constant along a frame's rows, or its columns, and not in the other frames."""
    lines, length = box.shape if along_rows else box.shape[::-1]
    most = np.clip(length // _USUAL_STRIP, min(length // _SHORTEST_STRIP, 4), _MOST_STRIPS)
    strips = 1 << int(np.log2(most))
    places = _spread(box, along_rows, min(_FULL_LOOK, length) // strips * strips)
    rows = np.arange(box.y0, box.y1) if along_rows else places
    columns = places if along_rows else np.arange(box.x0, box.x1)
    resample = partial(_resample, frame=frame, rows=rows, columns=columns)
    own = _read_lines(frame.loaded(), box, along_rows, places)
    total, depth = np.zeros((2, len(rows), len(columns)), np.float32)
    for seen in runner.map(resample, partners, "Removing stripes"):
        known = np.isfinite(seen)
        total += np.where(known, seen, 0)
        depth += known
    with np.errstate(invalid="ignore"):
        scene = total / depth if along_rows else (total / depth).T
    shape = (lines, strips, len(places) // strips)
    found = unshared(line_profiles(own.reshape(shape), scene.reshape(shape)))
    if not found.any():
        return None
    # Most stripes cross all strips, and a mosaic keeps the pattern of every frame.
    while strips > 1 and np.allclose(found[:, ::2], found[:, 1::2]):
        found, strips = found[:, ::2], strips // 2
    first, start = (box.y0, box.x0) if along_rows else (box.x0, box.y0)
    across, along = map(np.arange, frame.data.shape if along_rows else frame.data.shape[::-1])
    strip_of = np.clip((along - start) * strips // length, 0, strips - 1)
    profiles = np.sqrt(sky_variance(frame)) * found[np.clip(across - first, 0, lines - 1)]
    pattern = SkyPattern(profiles, np.eye(strips)[strip_of])
    return pattern if along_rows else pattern.transposed()


def _resample(other: Frame, frame: Frame, rows: Indices, columns: Indices) -> NDArray[np.float32]:
    """Return another frame's values at some of a frame's pixels, as `_read_lines` does its own."""
    assert other.pixel_map is not None
    assert frame.pixel_map is not None
    # The way from one frame to another is smooth, so it is solved at a few places only.
    y, x = (np.linspace(values[0], values[-1], _KNOTS) for values in (rows, columns))
    solved = other.pixel_map.locate(frame.pixel_map(np.stack(np.meshgrid(x, y), axis=-1)))
    down, across = (
        np.array([np.interp(values, knots, unit) for unit in np.eye(_KNOTS)])
        for values, knots in ((rows, y), (columns, x))
    )
    box = other.pixel_map.pixels_under(_extent(frame, None)).overlap(other.box)
    if box.empty:
        return np.full((len(rows), len(columns)), np.nan, np.float32)
    # A rim of NaN stands for all that lies off the frame.
    sigma, values = np.sqrt(sky_variance(frame)), np.empty(np.add(box.shape, 3), np.float32)
    values[[0, -2, -1]] = values[:, [0, -2, -1]] = np.nan
    inner = values[1:-2, 1:-2]
    replace(other, scale=other.scale / sigma, bad=None).read_data(box, frame.sky / sigma, inner)
    if other.bad is not None:
        np.copyto(inner, np.nan, where=other.bad[box.slices])
    pixels = down.T @ np.moveaxis(solved - [box.x0 - 1, box.y0 - 1], -1, 0) @ across
    return _bilinear(values, *pixels.astype(np.float32))


def _bilinear(
    image: NDArray[np.float32], x: NDArray[np.floating], y: NDArray[np.floating]
) -> NDArray[np.float32]:
    """Interpolate an image; several times as fast as scipy's general routine."""
    ny, nx = image.shape
    x, y = np.clip(x, 0, nx - 2), np.clip(y, 0, ny - 2)
    left, low = np.floor(x), np.floor(y)
    index, flat = low.astype(np.intp) * nx + left.astype(np.intp), image.ravel()
    x -= left
    a, b, c, d = (flat[step:].take(index) for step in (0, 1, nx, nx + 1))
    a += x * (b - a)
    c += x * (d - c)
    return np.asarray(a + (y - low) * (c - a))
