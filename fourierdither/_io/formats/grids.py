"""The grid and the PSF of an image on disk, for a mosaic that is to match it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..provenance import note_input
from ..remarks import Remarks
from .fitsfile import damage_reported, open_fits
from .layout import chip_header, find_chips
from .wcs_cards import read_wcs


def has_image(path: Path) -> bool:
    """Tell whether a FITS file holds an image, and not only tables."""
    with open_fits(path) as hdus, damage_reported(path):
        return bool(find_chips(hdus))


def read_grid(path: Path) -> tuple[WCS, tuple[int, int]]:
    """Return the WCS and the shape of a file's one image, without reading its pixels."""
    path, remarks = path.expanduser(), Remarks()
    with open_fits(path) as hdus:
        wcs, shape, _ = _described(hdus, path, remarks)
    remarks.issue()
    if wcs is None:
        raise ValueError(f"{path} has no celestial WCS, so it gives no grid. Choose one that has.")
    return wcs, shape


def read_psf(
    path: Path,
) -> tuple[NDArray[np.float64] | None, WCS | None, tuple[int, int], fits.Header]:
    """Return the PSF in a file, if any, and the WCS, the shape and the header of its image."""
    note_input(path := path.expanduser())
    with open_fits(path) as hdus:
        with damage_reported(path):
            psf = np.array(hdus["PSFIMAGE"].data, float) if "PSFIMAGE" in hdus else None
        return psf, *_described(hdus, path, Remarks())


def _described(
    hdus: fits.HDUList, path: Path, remarks: Remarks
) -> tuple[WCS | None, tuple[int, int], fits.Header]:
    with damage_reported(path):
        chips = find_chips(hdus)
    if len(chips) != 1:
        raise ValueError(
            f"{path} has {len(chips) or 'no'} images, so it gives no one grid. Choose a file "
            "with one image, such as an earlier mosaic."
        )
    header = chip_header(hdus, chips[0])
    wcs = read_wcs(header, hdus, str(path), remarks)
    ny, nx = hdus[chips[0].index].shape[-2:]
    return wcs or read_wcs(hdus[0].header, hdus, str(path), remarks), (ny, nx), header
