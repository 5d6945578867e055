"""The closing check: a result against the frames as they were read.

A step that was right leaves the frames agreeing with each other, and the result agreeing with them.
So frames are compared after their corrections, and a correction that mended a wrong header or a
cloud draws no warning. Errors can also build up along a mosaic while each overlap still agrees. So
the result may not lie much further from the frames as read than they lay from each other.

`closing_probes` measures, and `closing_stars` and `closing_skies` judge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import map_coordinates

from .._core.errors import Rank, some, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from . import closing_probes as probes
from .closing_probes import Apertures, Array, Patches, Rows, Stamps
from .closing_skies import SkyComparison
from .closing_stars import StarComparison
from .prepare import PreparedSet

# Each frame is measured on this many stars, and as many patches of sky. A large set shares the
# total, which takes about half a second, down to the fewest that give a median.
_MOST, _TOTAL, _FEWEST = 36, 400, 6
# The inner circle's radius, in FWHMs and in pixels. It holds 93% of a star even with broad wings.
_WIDTHS, _PIXELS = 2.0, 3.0
# The least radius of a patch of sky, in pixels. Its median is good to 0.09 of a pixel's noise.
_PATCH = 8.0
_PATCHES_ACROSS = 10
# The chi-square of a poor fit, by stated errors and by measured noise. That lacks the photon noise
# of sources and any correlation, so good real frames reach 4 by it.
_POOR_FIT, _POOR_MEASURED_FIT = 5.0, 10.0


class ClosingCheck:
    """Keeps small parts of a result while it is made, and then compares them with the frames.

    ``cleaned`` are the frames in use, with their outliers. ``grid`` takes the result's pixels to
    the plane. Its values are the stack's times ``factors``, on even nodes from corner to corner.
    ``blur`` is about that of its PSF, which may be wider than any frame's.
    """

    def __init__(
        self,
        prepared: PreparedSet,
        cleaned: Sequence[Frame],
        grid: PixelMap,
        shape: tuple[int, int],
        factors: Array,
        blur: ArrayLike,
    ) -> None:
        weights = prepared.weights if prepared.weights.ndim == 1 else np.diag(prepared.weights)
        in_use = zip(prepared.used.tolist(), cleaned, strict=True)
        self._cleaned = {n: frame for n, frame in in_use if weights[n] > 0}
        self._prepared, self._weights = prepared, weights
        self._grid, self._box, self._factors = grid, Box.of(shape), factors
        frames = [prepared.frames[n] for n in self._cleaned]
        pixel = max(_pixel_side(grid), *(_pixel_side(frame.pixel_map) for frame in frames))
        self._width = float(np.fmax.reduce(prepared.fwhm[list(self._cleaned)], initial=pixel))
        own = 0.0 if prepared.stars.profile is None else prepared.stars.profile.fwhm(blur)
        self._radius = max(_WIDTHS * max(self._width, own), _PIXELS * pixel)
        self._patch = max(_PATCH * pixel, probes.star_reach(self._radius))

        catalogue = prepared.stars.catalogue
        order = np.argsort(~catalogue.is_star, kind="stable")
        self._stars = self._probes(frames, catalogue.places[order], probes.star_reach(self._radius))
        self._is_star = catalogue.is_star[order][self._stars.rows]
        area = grid.bounds(self._box)
        side = np.median([np.sqrt(f.data.size) * _pixel_side(f.pixel_map) for f in frames])
        spacing = max(min(side, np.sqrt(np.prod(area.shape))) / _PATCHES_ACROSS, self._patch)
        self._skies = self._probes(frames, probes.lattice(frames, area, spacing), self._patch)

    def see(self, box: Box, image: NDArray[np.floating], mask: NDArray[np.bool_]) -> None:
        """Take a finished box of the result."""
        for kind in (self._stars, self._skies):
            kind.stamps.copy_from(box, image, mask, kind.result)

    def finish(self) -> str:
        """Warn where the result and the frames disagree, and return a line that sums it up."""
        parts = []
        for comparison in (self._compare_stars(), self._compare_skies()):
            for message in comparison.faults():
                warn(message, Rank.CAUSE)
            parts.append(comparison.summary())
        return f"Checked against the frames: {'; '.join(parts)}."

    def _probes(self, frames: Sequence[Frame], places: Array, reach: float) -> _Probes:
        rows = np.flatnonzero(probes.inside(self._grid, self._box, places, reach))
        quota = int(np.clip(_TOTAL // len(frames), _FEWEST, _MOST))
        chosen, among, by_frame = probes.choose(frames, places[rows], reach, quota)
        by_number = dict(zip(self._cleaned, by_frame, strict=True))
        return _Probes(chosen, rows[among], by_number, reach, self._grid)

    def _on_stack_scale(self, kind: _Probes) -> Array:
        steps = np.subtract(self._factors.shape, 1) / np.maximum(np.subtract(self._box.shape, 1), 1)
        nodes = (kind.stamps.centres[:, ::-1] * steps).T
        factors = map_coordinates(self._factors, nodes, order=1, mode="nearest")
        return np.asarray(kind.result / factors[:, None, None])

    def _compare_stars(self) -> StarComparison:
        stars, found = self._stars, []
        for n, cleaned in self._cleaned.items():
            frame = self._prepared.frames[n]
            stamps = stars.in_frame(n, frame)
            values, sigma = stamps.values(frame), np.sqrt(frame.noise)
            outliers = stamps.bad(cleaned) & np.isfinite(values)
            found.append(probes.measure_stars(stamps, values, outliers, self._radius, sigma))
        values = self._on_stack_scale(stars)
        result = probes.measure_stars(stars.stamps, values, np.isnan(values), self._radius, 0.0)
        frame_numbers, sources = stars.pairs()
        return StarComparison.of(
            self._prepared,
            frame_numbers,
            sources,
            Apertures._make(map(np.concatenate, zip(*found, strict=True))),
            result,
            stars.places,
            self._is_star,
            self._weights,
            self._width,
            self._radius,
        )

    def _compare_skies(self) -> SkyComparison:
        skies, levelled, read = self._skies, [], []
        for n, cleaned in self._cleaned.items():
            frame = self._prepared.frames[n]
            stamps = skies.in_frame(n, frame)
            before = replace(self._prepared.as_read[n], scale=frame.scale)
            read.append(probes.measure_patches(stamps, stamps.values(before), self._patch))
            levelled.append(probes.measure_patches(stamps, stamps.values(cleaned), self._patch))
        return SkyComparison.of(
            self._prepared,
            *skies.pairs(),
            Patches._make(map(np.concatenate, zip(*read, strict=True))),
            Patches._make(map(np.concatenate, zip(*levelled, strict=True))),
            probes.measure_patches(skies.stamps, self._on_stack_scale(skies), self._patch),
        )


class _Probes:
    """Places to measure at, which of them each frame covers, and the result's pixels there."""

    def __init__(
        self, places: Array, rows: Rows, by_frame: dict[int, Rows], reach: float, grid: PixelMap
    ) -> None:
        self.places, self.rows, self.by_frame, self.reach = places, rows, by_frame, reach
        self.stamps = Stamps.around(grid, places, reach)
        self.result = self.stamps.blank()

    def in_frame(self, number: int, frame: Frame) -> Stamps:
        assert frame.pixel_map is not None
        return Stamps.around(frame.pixel_map, self.places[self.by_frame[number]], self.reach)

    def pairs(self) -> tuple[Rows, Rows]:
        """Return the frame and the place of each measurement."""
        counts = [len(rows) for rows in self.by_frame.values()]
        return np.repeat(list(self.by_frame), counts), np.concatenate([*self.by_frame.values()])


def warn_of_poor_fits(frames: Sequence[Frame], chi_squares: Sequence[float]) -> None:
    """Warn of cleaned frames that the others predict far worse than their noise allows."""
    limit = _POOR_MEASURED_FIT if frames[0].uncertainty is None else _POOR_FIT
    poor = [k for k in np.argsort(np.negative(chi_squares)) if chi_squares[k] > limit]
    if poor:
        warn(
            f"the chi-square is up to {chi_squares[poor[0]]:.3g} in "
            f"{some(frames[k].label for k in poor)}, where a frame that fits has 1. Such a frame "
            "states too small errors or differs from the others. Look at it, and leave it "
            "out if it does not belong."
        )


def _pixel_side(pixel_map: PixelMap | None) -> float:
    assert pixel_map is not None
    return float(np.sqrt(abs(np.linalg.det(pixel_map.matrix))))
