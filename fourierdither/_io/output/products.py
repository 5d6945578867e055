"""The extensions that format 3 adds after those of format 2."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike, NDArray

from ..formats.layout import MAP_CARD
from .hdu_output import ImageToWrite, Part

if TYPE_CHECKING:
    from astropy.table import QTable

_MAP = (True, "a map that goes with the image")


@dataclass(frozen=True, eq=False)
class Products:
    """What a user needs to measure an image."""

    weight: NDArray[np.floating]
    errors_stated: bool
    """Whether the weights follow from the frames' errors, and not from their measured noise."""
    noise_scale: float
    """The sky's real noise over that figure, which the weights allow for."""
    radius: NDArray[np.float64]
    factor: NDArray[np.float64]
    flags: NDArray[np.uint8]
    meanings: Mapping[int, str]
    """Of each flag."""
    sources: QTable

    def parts(self, unit: u.UnitBase, wcs: fits.Header) -> list[Part]:
        """Return the extensions, given the image's unit and the cards of its WCS."""
        weight, flags = wcs.copy(), wcs.copy()
        weight[MAP_CARD] = flags[MAP_CARD] = _MAP
        weight["BUNIT"] = (unit**-2).to_string() or "1"
        origin = "stated" if self.errors_stated else "measured"
        weight["FDERRORS"] = (origin, "where the frames' noise came from")
        weight["FDNSCALE"] = (round(self.noise_scale, 3), "the real noise over that; allowed for")
        for value, meaning in self.meanings.items():
            flags[f"FDFLAG{value:d}"] = meaning
        noise = {"radius": self.radius * u.pix, "factor": self.factor}
        return [
            ImageToWrite("WHT", self.weight, self.weight.dtype, weight),
            _table("NOISE", noise),
            ImageToWrite("FLAGS", self.flags, self.flags.dtype, flags),
            _table("SOURCES", {name: self.sources[name] for name in self.sources.colnames}),
        ]


def psf_extension(psf: ArrayLike) -> fits.ImageHDU:
    """Return the extension in which `~astropy.nddata.CCDData.read` looks for a PSF."""
    hdu = fits.ImageHDU(np.asarray(psf), name="PSFIMAGE")
    hdu.header[MAP_CARD] = _MAP
    return hdu


def _table(name: str, columns: Mapping[str, ArrayLike]) -> fits.BinTableHDU:
    made = []
    for label, column in columns.items():
        values = np.asarray(column)
        kind = "L" if values.dtype == bool else "D"
        made.append(fits.Column(label, kind, _standard_unit(column), array=values))
    return fits.BinTableHDU.from_columns(made, name=name)


def _standard_unit(column: ArrayLike) -> str | None:
    """Readers warn of a unit that FITS has no name for, such as the electron. BUNIT states it."""
    try:
        return (column.unit.to_string("fits") or None) if isinstance(column, u.Quantity) else None
    except ValueError:
        return None
