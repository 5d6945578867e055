"""The table of sources, on the grid and in the unit of a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._nddata.astrometry import is_celestial
from .._nddata.axes import Axes, angles
from .._outliers.sources import SourceList

if TYPE_CHECKING:
    from astropy.table import QTable


@dataclass(frozen=True)
class ResultGrid:
    """Where a result lies."""

    shape: tuple[int, int]
    wcs: WCS | None
    locate: Callable[[NDArray[np.float64]], NDArray[np.float64]]
    """Takes (..., 2) places on the plane to its (x, y)."""
    gain: float
    """The sum of a source over its pixels, over the sum over the reference's."""


def source_table(found: SourceList, grid: ResultGrid, unit: u.UnitBase | None) -> QTable:
    """Return the sources that lie on a result, the brightest first."""
    from astropy.table import QTable

    pixels = grid.locate(found.places)
    inside = np.all((pixels >= -0.5) & (pixels <= np.subtract(grid.shape[::-1], 0.5)), axis=1)
    rows = np.flatnonzero(inside)[np.argsort(-found.flux[inside], kind="stable")]
    x, y = pixels[rows].T
    ra = dec = np.full(len(rows), np.nan)
    if grid.wcs is not None and is_celestial(grid.wcs) and len(rows):
        ra, dec = _equatorial(grid.wcs, x, y)
    step = grid.gain * u.Unit(unit or "")
    return QTable(
        {
            "x": x,
            "y": y,
            "ra": ra * u.deg,
            "dec": dec * u.deg,
            "flux": found.flux[rows] * step,
            "flux_err": np.sqrt(found.flux_variance[rows]) * step,
            "varies": found.varies[rows],
            "moves": found.moves[rows],
            "removed": found.removed[rows],
        }
    )


def _equatorial(wcs: WCS, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return (ra, dec) in degrees: in the WCS's own system if that is equatorial, or else ICRS."""
    if wcs.wcs.lngtyp == "RA":
        return np.array(wcs.all_pix2world(x, y, 0))[[wcs.wcs.lng, wcs.wcs.lat]]
    axes = Axes(wcs)
    if axes.frame is None:  # as on a planet
        return np.full((2, len(x)), np.nan)
    icrs = SkyCoord(
        *angles(axes.vectors(np.column_stack([x, y]))), unit="deg", frame=axes.frame
    ).icrs
    return np.array([icrs.ra.deg, icrs.dec.deg])
