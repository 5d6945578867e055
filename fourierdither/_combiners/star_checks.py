"""What a superimage's own stars say is wrong with it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._analysis.aliasing import ALIASED, STAMP, Aliasing, measure_aliasing
from .._analysis.ringing import Ringing, measure_ringing
from .._core.errors import Rank, warn
from .._core.frame import Planes
from .._elimination.stack import Stack
from .._nddata.superimage import Entry
from .._stars.measuring import Catalogue
from .source_table import ResultGrid

# As shares of a star's peak, these are plain to see. Offsets that are off by 0.02 px, as good ones
# are, leave a third of the trough. One frame blurred by a sigma of 0.25 px leaves the ripple.
_DEEP_TROUGH = 0.03
_HIGH_RIPPLE = 0.05


def check_stars(
    planes: Planes, stack: Stack, factor: float, catalogue: Catalogue, grid: ResultGrid
) -> tuple[Entry, ...]:
    """Warn if stars are aliased or ring, and return the measures as header cards."""
    stars = _sources_within(catalogue, grid, stack.subsample)
    aliasing = measure_aliasing(planes, stack.subsample, stars)
    ringing = measure_ringing(planes, stack, factor, stars)
    if aliasing and aliasing.response > ALIASED:
        warn(_aliased(aliasing, stack), Rank.CAUSE)
    elif ringing and (ringing.trough < -_DEEP_TROUGH or ringing.ripple > _HIGH_RIPPLE):
        warn(_rings(ringing), Rank.CAUSE)
    return (
        (
            "FDALIAS",
            aliasing and aliasing.response,
            "amplitude left at Nyquist; above 0.1: aliased",
        ),
        ("FDTROUGH", ringing and ringing.trough, "dip beside stars, over their peaks"),
        ("FDRIPPLE", ringing and ringing.ripple, "ripple on stars from unequal seeing, likewise"),
    )


def _sources_within(
    catalogue: Catalogue, grid: ResultGrid, subsample: tuple[int, int]
) -> NDArray[np.intp]:
    """Return the (row, column), in input pixels, of the sources whose stamps fit in the image."""
    chosen = catalogue.is_star if catalogue.is_star.any() else catalogue.is_confirmed
    pixels = grid.locate(catalogue.places[chosen])[:, ::-1]
    places = np.rint(pixels / subsample).astype(np.intp)
    last = np.floor_divide(grid.shape, subsample) - STAMP // 2
    return places[((places >= STAMP // 2) & (places <= last)).all(axis=1)]


def _rings(ringing: Ringing) -> str:
    cause = "the frames differ in seeing or jitter"
    if ringing.ripple <= _HIGH_RIPPLE:
        cause += ", or their offsets are off"
    return (
        f"stars in the superimage ring by {max(ringing.ripple, -ringing.trough):.0%} of their "
        f"peaks, because {cause}. Use MosaicCombiner, which allows for such differences."
    )


def _aliased(aliasing: Aliasing, stack: Stack) -> str:
    used = stack.subsample
    ky, kx = (max(aliasing.enough),) * 2 if used[0] == used[1] else aliasing.enough
    finer = f"{_spelled(ky, kx)}, which needs at least {ky * kx} frames"
    way_out = f"Use MosaicCombiner, or {finer}."
    if len(stack.frames) >= ky * kx:
        way_out = f"Use {finer}, or MosaicCombiner if they differ in seeing."
    return (
        f"the superimage is still aliased at {_spelled(*used)}, so its stars ring: they keep "
        f"{aliasing.response:.0%} of their amplitude at the Nyquist frequency. {way_out}"
    )


def _spelled(ky: int, kx: int) -> str:
    return f"subsample={ky if ky == kx else (ky, kx)}"
