"""The grid of an image on disk, for a mosaic that is to line up with it."""

from __future__ import annotations

from pathlib import Path

from astropy.wcs import WCS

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
        with damage_reported(path):
            chips = find_chips(hdus)
        if len(chips) != 1:
            raise ValueError(
                f"{path} has {len(chips) or 'no'} images, so it gives no one grid. Choose a file "
                "with one image, such as an earlier mosaic."
            )
        wcs = read_wcs(chip_header(hdus, chips[0]), hdus, str(path), remarks)
        wcs = wcs or read_wcs(hdus[0].header, hdus, str(path), remarks)
        ny, nx = hdus[chips[0].index].shape[-2:]
    remarks.issue()
    if wcs is None:
        raise ValueError(f"{path} has no celestial WCS, so it gives no grid. Choose one that has.")
    return wcs, (ny, nx)
