"""The catalogue of a placed set, and the PSF and fluxes that are fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.blur import Blur
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.profile import Profile
from .finder import StarFinder

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources of a set, with a row for each, the brightest first."""

    places: Array
    """(x, y) on the plane."""
    is_star: NDArray[np.bool_]
    """Whether it is shaped like the PSF, and so is no galaxy, planet or blend."""


@dataclass(frozen=True, eq=False)
class Photometry:
    """A row for each source in each frame that covers it, whether or not it was detected there."""

    source: NDArray[np.intp]
    """Its row in the catalogue."""
    frame: NDArray[np.intp]
    """The number of the input frame."""
    flux: Array
    """All of its light, in that frame's own unit: multiply by `Frame.scale` to compare frames."""
    flux_variance: Array
    shift: Array
    """(rows, 2): where that frame shows it, less its place in the catalogue, on the plane."""
    shift_variance: Array
    """Along either axis."""
    chi_square: Array
    """Of the fit, per degree of freedom."""


@dataclass(frozen=True, eq=False)
class Stars:
    """What a set's stars show."""

    catalogue: Catalogue
    photometry: Photometry
    profile: Profile | None
    """None if no star shows it."""
    blurs: list[Blur]
    """For each input frame."""


def measure_stars(
    frames: Sequence[Frame], finder: StarFinder, area: Box | None, runner: Runner
) -> Stars:
    """Measure the sources of the frames that have a pixel map, within an area of the plane."""
    rows, values = np.empty(0, np.intp), np.empty(0)
    return Stars(
        Catalogue(np.empty((0, 2)), np.empty(0, bool)),
        Photometry(rows, rows, values, values, np.empty((0, 2)), values, values),
        None,
        [Blur()] * len(frames),
    )
