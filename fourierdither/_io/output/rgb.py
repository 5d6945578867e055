"""Three mosaics of a colour camera in one file, as Siril and its like open it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..._core.lazy import strips
from ..._core.silence import silenced
from ..._nddata.headers import is_storage_card, select_cards
from .atomic import atomic_path
from .hdu_output import BLOCK, ImageToWrite, header_bytes

# What holds for one colour alone, and what points to an extension.
_OF_ONE_COLOR = re.compile(r"FD(COLOR|STEP|DEPTH|WCSSUM|(IN|OK|DX|DY|WT|SC|BG|RJ)\d+)|EFFGAIN")
_SAMPLE_ROWS = 64  # from which a colour's sky is taken


def write_rgb(colors: Sequence[Path], path: Path, *, overwrite: bool) -> None:
    """Write the images in a red, a green and a blue file as the planes of one, with no extension.

    Such programs take further images for a sequence, and have no statistics with a NaN. So a pixel
    without data gets its colour's median.
    """
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("xb") as file:
        file.write(_header(colors[1]))
        for color in colors:
            with fits.open(color) as hdus:
                pixels = _image(hdus).data
                some = pixels[:: len(pixels) // _SAMPLE_ROWS + 1]
                sky = np.median(some[np.isfinite(some)]) if np.isfinite(some).any() else 0.0
                for rows in strips(pixels.shape):
                    values = np.where(np.isfinite(pixels[rows]), pixels[rows], sky)
                    file.write(values.astype(">f4").data)
        file.write(bytes(-file.tell() % BLOCK))


def _image(hdus: fits.HDUList) -> fits.PrimaryHDU | fits.CompImageHDU:
    return hdus[0] if hdus[0].header["NAXIS"] else hdus["SCI"]


def _header(green: Path) -> bytes:
    with fits.open(green) as hdus:
        shape = _image(hdus).shape
        header = select_cards(
            _image(hdus).header, lambda key: not (is_storage_card(key) or _OF_ONE_COLOR.match(key))
        )
    header["FDCOLOR"] = ("rgb", "the colours of the three planes")
    if "CTYPE1" in header:
        header["ROWORDER"] = ("BOTTOM-UP", "so that north is shown up")
    cube = ImageToWrite("SCI", np.broadcast_to(0, (3, *shape)), np.dtype(np.float32), header)
    with silenced(fits.verify.VerifyWarning):
        return header_bytes(cube, is_primary=True)
