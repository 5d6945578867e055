"""A frame's smooth map to the plane that all frames share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from .geometry import Box

Array = NDArray[np.float64]

# A bend smaller than this, in pixels, is the rounding of the WCS.
_ROUNDING = 1e-7
# An inversion whose last step is this many pixels is good enough to pick whole pixels by.
_ROUGHLY = 0.5
# Distortions are a few per cent, so each step of the inversion gains a digit or two.
_INVERSION_STEPS = 30
# Polynomial distortion is followed on this many intervals along each side of a frame.
INTERVALS = 16
# Maps hold this far beyond a frame, in pixels, which is as far as the elimination reads.
MARGIN = 20


@dataclass(frozen=True, eq=False)
class Bend:
    """What an affine map leaves over, as a cubic spline. Beyond its nodes it stays constant."""

    knots_x: Array
    knots_y: Array
    terms: Array
    """(ny, nx, 2)."""

    @classmethod
    def through(cls, x: Array, y: Array, values: Array) -> Bend:
        along_y = make_interp_spline(y, values)
        along_x = make_interp_spline(x, along_y.c.swapaxes(0, 1))
        return cls(along_x.t, along_y.t, np.ascontiguousarray(along_x.c.swapaxes(0, 1)))

    def at(self, points: Array) -> Array:
        low, high = ([self.knots_y[end], self.knots_x[end]] for end in (0, -1))
        return np.asarray(self._spline(np.clip(points[..., ::-1], low, high)))

    @cached_property
    def _spline(self) -> NdBSpline:
        return NdBSpline((self.knots_y, self.knots_x), self.terms, 3)

    def factors(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the values on the grid ``y`` by ``x``, as (ny, terms) times (2, terms, nx)."""
        (rows, down), (columns, across) = _basis(self.knots_y, y), _basis(self.knots_x, x)
        return down, self.terms[rows, columns].transpose(2, 0, 1) @ across.T


def _basis(knots: Array, places: Array) -> tuple[slice, Array]:
    """Return which B-splines reach these places, and their values there."""
    places = np.clip(places, knots[0], knots[-1])
    last_span = len(knots) - 5
    first, last = np.searchsorted(knots, [places.min(), places.max()], "right") - 1
    first, last = min(first, last_span), min(last, last_span)
    spline = BSpline.construct_fast(knots[first - 3 : last + 5], np.eye(last - first + 4), 3)
    return slice(first - 3, last + 1), spline(places)


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Takes a pixel position p = (x, y) to ``matrix @ p + shift + bend(p)``.

    The plane is square on the sky, and its unit is the reference frame's pixel. Near the middle of
    the reference, its coordinates are the reference's own.
    """

    matrix: Array
    shift: Array
    bend: Bend | None = None

    @classmethod
    def translation(cls, shift: ArrayLike = (0, 0)) -> PixelMap:
        """Return the map that adds ``shift``, which is minus a frame's offset (dx, dy)."""
        return cls(np.eye(2), np.array(shift, float))

    @classmethod
    def sampled(cls, function: Callable[[Array], Array], x: Array, y: Array) -> PixelMap:
        """Follow a function of (..., 2) positions through its values on the grid ``y`` by ``x``."""
        return cls.through(x, y, function(np.stack(np.meshgrid(x, y), axis=-1)))

    @classmethod
    def through(cls, x: Array, y: Array, values: Array) -> PixelMap:
        """Return the map that has these (ny, nx, 2) values on the grid ``y`` by ``x``."""
        grid = np.stack(np.meshgrid(x, y), axis=-1)
        centre, mean = grid.mean(axis=(0, 1)), values.mean(axis=(0, 1))
        arms, moves = (grid - centre).reshape(-1, 2), (values - mean).reshape(-1, 2)
        matrix = np.linalg.lstsq(arms, moves, rcond=None)[0].T
        rest = (moves - arms @ matrix.T).reshape(values.shape)
        bend = Bend.through(x, y, rest) if np.abs(rest).max() > _ROUNDING else None
        return cls(matrix, mean - matrix @ centre, bend)

    def __call__(self, points: ArrayLike) -> Array:
        """Return where (..., 2) pixel positions lie on the plane."""
        points = np.asarray(points, float)
        moved = points @ self.matrix.T + self.shift
        return moved if self.bend is None else moved + self.bend.at(points)

    def over(self, box: Box, step: int = 1) -> Array:
        """Return where every ``step``-th pixel of a box lies, as (2, ny, nx): x, then y."""
        down, across = self.factors(box, step)
        return down @ across

    def factors(self, box: Box, step: int = 1) -> tuple[Array, Array]:
        """Return `over` as the product of a (ny, terms) and a (2, terms, nx) array."""
        x, y = np.arange(box.x0, box.x1, float(step)), np.arange(box.y0, box.y1, float(step))
        # Counted from the box's corner, no term is much larger than the sum.
        down, across = np.ones((len(y), 2)), np.empty((2, 2, len(x)))
        down[:, 1], across[:, 1] = y - box.y0, self.matrix[:, 1:]
        across[:, 0] = self.matrix[:, :1] * x + (self.shift + self.matrix[:, 1] * box.y0)[:, None]
        if self.bend is None or not (len(x) and len(y)):
            return down, across
        rows, columns = self.bend.factors(x, y)
        return np.hstack([down, rows]), np.concatenate([across, columns], axis=1)

    def locate(self, places: ArrayLike, precision: float = _ROUNDING) -> Array:
        """Return the pixel positions of (..., 2) places on the plane; rough far off the frame."""
        straight = (np.asarray(places, float) - self.shift) @ self._inverse.T
        points = straight
        for _ in range(_INVERSION_STEPS if self.bend is not None and straight.size else 0):
            assert self.bend is not None
            last, points = points, straight - self.bend.at(points) @ self._inverse.T
            if np.abs(points - last).max() < precision:
                break
        return points

    def jacobian(self, points: ArrayLike) -> Array:
        """Return d(plane) / d(pixel) at (..., 2) positions, as (..., 2, 2)."""
        points = np.asarray(points, float)[..., None, :]
        half_steps = np.eye(2) / 2
        return (self(points + half_steps) - self(points - half_steps)).swapaxes(-1, -2)

    def moved(self, matrix: ArrayLike, shift: ArrayLike) -> PixelMap:
        """Return this map followed by ``matrix @ place + shift`` on the plane."""
        turn, bend = np.asarray(matrix, float), self.bend
        if bend is not None:
            bend = Bend(bend.knots_x, bend.knots_y, bend.terms @ turn.T)
        return PixelMap(turn @ self.matrix, turn @ self.shift + np.asarray(shift), bend)

    def subdivided(self, split: int) -> PixelMap:
        """Return the map of a grid that has ``split`` pixels along the side of each of these."""
        first, bend = (1 / split - 1) / 2, self.bend
        if bend is not None:
            bend = Bend((bend.knots_x - first) * split, (bend.knots_y - first) * split, bend.terms)
        return PixelMap(self.matrix / split, self.shift + self.matrix @ (first, first), bend)

    def followed_by(self, function: Callable[[Array], Array], box: Box) -> PixelMap:
        """Return this map of a box of pixels, followed by a smooth function of (..., 2) places."""
        return PixelMap.sampled(lambda pixels: function(self(pixels)), *nodes(box, self.spacing))

    @property
    def spacing(self) -> float:
        """How closely the bend must be sampled, in pixels; infinite unless it has fine detail."""
        knots = () if self.bend is None else (self.bend.knots_x, self.bend.knots_y)
        # A cubic spline has five knots more than intervals.
        fine = [np.ptp(k) / (len(k) - 5) for k in knots if len(k) - 5 > INTERVALS]
        return float(min(fine, default=np.inf))

    def outline(self, box: Box) -> Array:
        """Return places on the plane all round the outer edge of a box of pixels, as (M, 2)."""
        return self(_rim(box, 2 if self.bend is None else 9))

    def bounds(self, box: Box) -> Box:
        """Return the box of the plane that holds a box of pixels."""
        return _enclosing(self.outline(box))

    def pixels_under(self, area: Box) -> Box:
        """Return the box of pixels, on the frame or off it, that holds a box of the plane."""
        return _enclosing(self.locate(_rim(area, 2 if self.bend is None else 3), _ROUGHLY))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix).astype(float)


def nodes(box: Box, spacing: float = np.inf) -> tuple[Array, Array]:
    """Return the x and y of a grid that follows a map over a box and its margin."""
    y0, y1, x0, x1 = box.grown(MARGIN)
    x, y = (
        np.linspace(low, high, 1 + max(INTERVALS, round((high - low) / spacing)))
        for low, high in ((x0, x1), (y0, y1))
    )
    return x, y


def _rim(box: Box, per_side: int) -> Array:
    return _unit_rim(per_side) * (box.x1 - box.x0, box.y1 - box.y0) + (box.x0 - 0.5, box.y0 - 0.5)


@cache
def _unit_rim(per_side: int) -> Array:
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, per_side)] * 2), axis=-1)
    return np.concatenate([grid[0, :-1], grid[:-1, -1], grid[-1, :0:-1], grid[:0:-1, 0]])


def _enclosing(points: NDArray[Any]) -> Box:
    (x0, y0), (x1, y1) = np.floor(points.min(axis=0) + 0.5), np.ceil(points.max(axis=0) + 0.5)
    return Box(int(y0), int(y1), int(x0), int(x1))
