"""The two methods behind one door."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Planes
from .._core.geometry import Box, first_samples
from .._core.parallel import Runner
from .edge_stars import EdgeStars
from .edges import mask_edges
from .local import eliminate_local, local_input_weights
from .phases import DEGENERATE, POOR, noise_amplification
from .stack import Stack
from .tiles import PatternTile
from .transforms import eliminate_global, global_input_weights

_SURVEY = 17  # places along each axis at which the pattern is judged


@dataclass(frozen=True)
class Elimination:
    """A stack and the way to solve it: by ``tiles``, or without them by whole transforms."""

    stack: Stack
    offsets: NDArray[np.float64]
    tiles: list[PatternTile] | None

    @property
    def degenerate_share(self) -> float:
        """The part of the region in which the pattern cannot be solved."""
        lost = sum(math.prod(tile.box.shape) for tile in self.tiles or () if tile.degenerate)
        return float(lost / np.prod(self.stack.region.shape))

    @property
    def poor_share(self) -> float:
        """The part of the region in which the pattern is poor."""
        stack = self.stack
        if self.tiles is None or not stack.field.varies:
            return 0.0
        offsets = stack.field.over(stack.region, _SURVEY)
        found = noise_amplification(offsets, stack.subsample, stack.frame_weights)
        return float(np.mean(found > POOR))

    @property
    def ignored_variation(self) -> float:
        """How far, in pixels, the true offsets stray from those that are used."""
        if self.tiles is not None:
            return 0.0
        return float(np.abs(self.stack.field.over(self.stack.region, 9) - self.offsets).max())

    def run(self, runner: Runner, dtype: Any, factor: float) -> Planes:
        """Return the superimage times ``factor``, masked where it cannot be trusted."""
        stack = self.stack
        if self.tiles is None:
            planes = eliminate_global(stack, self.offsets, runner, dtype=dtype, factor=factor)
            extents = [
                stack.region.shifted(*s) for s in first_samples(self.offsets, stack.subsample)
            ]
        else:
            edge_stars = EdgeStars(stack, factor)
            planes = eliminate_local(
                stack, self.tiles, runner, dtype=dtype, factor=factor, meanwhile=edge_stars.jobs()
            )
            edge_stars.mask(planes)
            extents = [frame.box for frame in stack.frames]
        mask_edges(planes.mask, stack, extents, stack.subsample)
        if stack.lost is not None:
            _mask_around(planes.mask, stack, stack.lost)
        return planes

    def aperture_variances(self, apertures: Sequence[tuple[Box, NDArray[Any]]]) -> NDArray[Any]:
        """Return the variances of weighted sums over boxes of the superimage."""
        stack = self.stack
        whole = (_on_whole_pixels(stack, *aperture) for aperture in apertures)
        weights: Iterable[list[tuple[Box, NDArray[Any]]]]
        if self.tiles is None:
            weights = (global_input_weights(stack, self.offsets, *aperture) for aperture in whole)
        else:
            weights = local_input_weights(stack, self.tiles, whole)
        return np.array([self._variance(of_frames) for of_frames in weights])

    def nearby_variances(
        self, apertures: Sequence[tuple[Box, NDArray[Any]]], factor: float
    ) -> NDArray[np.float64]:
        """Do as `aperture_variances` times ``factor`` squared, but transform no whole frame."""
        if self.tiles is not None:
            return factor**2 * self.aperture_variances(apertures)
        stack, found = self.stack, []
        for box, weights in apertures:
            under, padded = _on_whole_pixels(stack, box, weights)
            region = under.grown(max(under.shape)).overlap(stack.region)
            rows, columns = under.within(region, stack.subsample)
            patch = Box(rows.start, rows.stop, columns.start, columns.stop), padded
            part = replace(self, stack=replace(stack, region=region))
            found.append(part.aperture_variances([patch])[0])
        return factor**2 * np.array(found)

    def amplification(self) -> NDArray[np.float64]:
        """Return how the pattern's noise varies, on even nodes from corner to corner."""
        stack = self.stack
        if self.tiles is None or not stack.field.varies:
            return np.ones((1, 1))
        offsets = stack.field.over(stack.region, 2 * _SURVEY - 1)
        found = noise_amplification(offsets, stack.subsample, stack.frame_weights)
        return np.minimum(found, DEGENERATE)

    def _variance(self, weights: list[tuple[Box, NDArray[Any]]]) -> float:
        total = 0.0
        for frame, (box, weight) in zip(self.stack.frames, weights, strict=False):
            variance = np.empty(box.shape)
            frame.read_variance(box, variance)
            total += float(np.sum(weight**2 * variance))
        return total


def _on_whole_pixels(stack: Stack, box: Box, weights: NDArray[Any]) -> tuple[Box, NDArray[Any]]:
    """Return the reference pixels under a box of outputs, and its weights padded to fill them."""
    ky, kx = stack.subsample
    padding = ((box.y0 % ky, -box.y1 % ky), (box.x0 % kx, -box.x1 % kx))
    under = Box(box.y0 // ky, -(-box.y1 // ky), box.x0 // kx, -(-box.x1 // kx))
    return under.shifted(stack.region.x0, stack.region.y0), np.pad(weights, padding)


def _mask_around(mask: NDArray[np.bool_], stack: Stack, places: NDArray[Any]) -> None:
    """Mask the outputs that fall within an input pixel centred on each (x, y)."""
    ky, kx = stack.subsample
    rows = np.floor((places[:, 1] - stack.region.y0 - 0.5) * ky).astype(int)
    columns = np.floor((places[:, 0] - stack.region.x0 - 0.5) * kx).astype(int)
    for down, across in np.ndindex(ky + 2, kx + 2):
        y, x = rows + down, columns + across
        inside = (y >= 0) & (y < mask.shape[0]) & (x >= 0) & (x < mask.shape[1])
        mask[y[inside], x[inside]] = True
