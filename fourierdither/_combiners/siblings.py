"""Mosaics of one field in several filters or colours: what aligns them, and their one grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._nddata.areas import nominal_pixel_area
from .._nddata.axes import Axes
from .._nddata.exposures import raw_sampling
from .._nddata.grid import Grid, covering_grid
from .._nddata.sky_stars import SkyStars
from .._preparation.aligning import find_target
from .._preparation.prepare import PreparedSet
from .._preparation.tracking import is_tracked
from .._registration.reference_stars import ReferenceStars

Array = NDArray[np.float64]

# With so many stars, galaxies and blends are left out: their centres move with the filter.
_ENOUGH_STARS = 12


@dataclass(frozen=True, eq=False)
class Sibling:
    """One of the mosaics, as it would be on its own."""

    prepared: PreparedSet
    grid: Grid
    outline: Array
    """(M, 2) places on its plane, all round its frames."""

    def stars(self, name: str) -> SkyStars | ReferenceStars:
        """Return its sources, for another to be aligned to."""
        prepared, found = self.prepared, self.prepared.stars
        places, rows = found.catalogue.places, found.catalogue.is_star
        weights = np.bincount(
            found.photometry.source, np.nan_to_num(1 / found.photometry.shift_variance), len(places)
        )
        rows = (weights > 0) & (rows if np.count_nonzero(rows) >= _ENOUGH_STARS else True)
        if (plane := prepared.placement.plane) is None:
            return ReferenceStars(places[rows], 1 / weights[rows], True, is_located=False)
        image, target = prepared.images[prepared.reference], None
        if is_tracked(image.meta):
            target = find_target(image, prepared.placement, found, prepared.box)
        return SkyStars(
            name,
            Axes(plane.standard),
            plane.directions(places[rows]),
            plane.scale**2 / weights[rows],
            is_sorted=True,
            target=None if target is None else plane.directions(target),
        )

    def width_for(self, other: NDData, width: float) -> float:
        """Return a width in its camera's pixels in the pixels of another frame."""
        reference = self.prepared.images[self.prepared.reference]
        own, theirs = nominal_pixel_area(reference), nominal_pixel_area(other)
        if own is None or theirs is None:
            return width / raw_sampling(other.meta).step
        return width / raw_sampling(reference.meta).step * float(np.sqrt(own / theirs))

    def grid_with(self, others: Sequence[Sibling], subsample: float) -> Grid:
        """Return its default grid, widened to hold the others too."""
        outline = np.concatenate([self.outline, *map(self._outline_of, others)])
        reference = self.prepared.images[self.prepared.reference]
        outline = outline[np.isfinite(outline).all(axis=1)]
        return covering_grid(outline, subsample, reference, self.prepared.placement.plane)

    def grid_for(self, other: Sibling, grid: Grid) -> Grid:
        """Return a grid of its own as another must take it, if no WCS says where that is."""
        if grid.wcs is not None or (tie := other.prepared.placement.tie) is None:
            return grid
        back = np.linalg.inv(tie.matrix)
        own = grid.on_pixels(self.prepared.images[self.prepared.reference])
        return replace(grid, borrowed=own.moved(back, -back @ tie.offset))

    def _outline_of(self, other: Sibling) -> Array:
        own, theirs = self.prepared.placement, other.prepared.placement
        if own.plane is not None and theirs.plane is not None:
            vectors, axes = theirs.plane.directions(other.outline), Axes(own.plane.standard)
            return own.plane.project(
                Axes(theirs.plane.standard).converted(vectors, axes, "a filter")
            )
        tie = theirs.tie
        return other.outline if tie is None else other.outline @ tie.matrix.T + tie.offset


def best_stars(siblings: Mapping[str, Sibling]) -> SkyStars | ReferenceStars:
    """Return the stars of the first of some named mosaics that has enough, or else of the first."""
    first, *others = (sibling.stars(name) for name, sibling in siblings.items())
    # Without a WCS, only the first one's plane is that of the grid.
    on_sky = [one for one in (first, *others) if isinstance(one, SkyStars)]
    if not isinstance(first, SkyStars) or first.target is not None:
        return first
    return max(on_sky, key=lambda one: min(len(one.vectors), _ENOUGH_STARS))
