"""A FITS file that is filled in tile by tile, for an image that need not fit in memory."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.typing import NDArray

from ..._core.geometry import Box
from ..._core.silence import silenced
from ..formats.storage import File, StoredImage
from .atomic import atomic_path
from .hdu_output import (
    BLOCK,
    ImageToWrite,
    Part,
    extension_bytes,
    header_bytes,
    is_compressed,
    write_fits,
)
from .products import Products
from .writing import file_contents, protect_inputs

Piece = tuple[Box, Mapping[str, NDArray[Any] | None]]
"""A box of pixels, and the arrays there by the names of their extensions."""

# Tiles are joined up to this width, which takes some 100 MB. Whole rows are written far faster.
_BAND_WIDTH = 12288


def write_tiles(
    stand_in: CCDData,
    maps: Mapping[str, Any],
    products: Products,
    tiles: Iterable[Piece],
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
) -> None:
    """Write what `write_superimage` would, but with the pixels of ``tiles``, given row by row.

    The images among the other arguments give only shapes, types and headers.
    """
    protect_inputs(stand_in, path, overwrite)
    with silenced(fits.verify.VerifyWarning):
        parts = file_contents(stand_in, maps, products)
        headers = [
            header_bytes(part, is_primary=n == 0)
            if isinstance(part, ImageToWrite)
            else extension_bytes(part)
            for n, part in enumerate(parts)
        ]
    name = Path(path).name
    with atomic_path(path, overwrite=overwrite) as temporary:
        if not is_compressed(name):
            _fill(temporary, parts, headers, tiles)
            return
        plain = temporary.with_suffix(".plain")
        try:
            starts, file = _fill(plain, parts, headers, tiles), File.at(plain)
            stored = [
                replace(i, pixels=StoredImage(file, at, stand_in.shape, i.dtype.newbyteorder(">")))
                if isinstance(i, ImageToWrite)
                else i
                for i, at in zip(parts, starts, strict=True)
            ]
            with silenced(fits.verify.VerifyWarning):
                write_fits(stored, temporary, name)
        finally:
            plain.unlink(missing_ok=True)


def _fill(
    path: Path, parts: Sequence[Part], headers: Sequence[bytes], tiles: Iterable[Piece]
) -> list[int]:
    """Write a plain file, and return where each image starts. A small HDU is all "header"."""
    starts, images, end = [], [], 0
    for part, header in zip(parts, headers, strict=True):
        starts.append(end := end + len(header))
        if isinstance(part, ImageToWrite):
            images.append((part, end))
            end += -(-part.pixels.size * part.dtype.itemsize // BLOCK) * BLOCK
    with path.open("xb") as file:
        file.truncate(end)
        filled = set[str]()
        for box, arrays in _bands(tiles):
            for image, start in images:
                if image.name in arrays:
                    _put(file, start, image, box, arrays[image.name])
            filled |= set(arrays)
            arrays.clear()  # or this band would be held while the next is gathered
        for image, start in images:
            if image.name not in filled:
                file.seek(start)
                file.write(image.rows(slice(None)).data)
        # The first header goes in last, so that what a killed run leaves is no FITS file.
        for header, start in reversed(list(zip(headers, starts, strict=True))):
            file.seek(start - len(header))
            file.write(header)
    return starts


def _bands(tiles: Iterable[Piece]) -> Iterator[tuple[Box, dict[str, list[NDArray[Any]]]]]:
    """Gather the tiles that lie side by side."""
    band, parts = Box(0, 0, 0, 0), dict[str, list[NDArray[Any]]]()
    for box, arrays in tiles:
        if box[:3] == (band.y0, band.y1, band.x1) and box.x1 - band.x0 <= _BAND_WIDTH:
            band = band._replace(x1=box.x1)
        else:
            yield band, parts
            band, parts = box, {}
        for name, array in arrays.items():
            if array is not None:
                parts.setdefault(name, []).append(array)
    yield band, parts


def _put(
    file: BinaryIO, start: int, image: ImageToWrite, box: Box, parts: list[NDArray[Any]]
) -> None:
    pixels = np.concatenate(parts, axis=1, dtype=image.dtype.newbyteorder(">"))
    width = image.pixels.shape[1]
    for y, row in enumerate(pixels[None] if box.shape[1] == width else pixels, box.y0):
        file.seek(start + (y * width + box.x0) * pixels.itemsize)
        file.write(row.data)
