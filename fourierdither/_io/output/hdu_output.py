"""Images to the bytes of a FITS file, plain or compressed, a few rows at a time."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits

from ..._core.lazy import strips
from ..._nddata.headers import descriptive_header

BLOCK = 2880  # bytes; every header and array of a FITS file fills whole blocks
# Noise hardly compresses, so higher levels only take longer.
_GZIP_LEVEL = 4


@dataclass(frozen=True)
class ImageToWrite:
    """An HDU whose pixels may be too many to copy."""

    name: str
    pixels: Any
    """Anything that gives arrays when it is sliced by rows."""
    dtype: np.dtype[Any]
    header: fits.Header
    factor: float = 1.0
    is_mask: bool = False
    """Whether to store only if a value is not zero."""

    def rows(self, rows: slice) -> Any:
        """Return some rows as they are stored."""
        values = np.asarray(self.pixels[rows])
        if self.is_mask:
            return np.ascontiguousarray(values != 0).view(np.uint8)
        values = values if self.factor == 1 else values * self.factor
        return np.ascontiguousarray(values, self.dtype.newbyteorder(">"))


Part: TypeAlias = ImageToWrite | fits.ImageHDU | fits.BinTableHDU
"""An image of the result's shape, or a small HDU."""


def write_fits(parts: Sequence[Part], path: Path, name: str) -> None:
    """Write the parts of a file, the first of which is its own image.

    The suffix of ``name``, which the file will have in the end, chooses the compression.
    """
    if name.lower().endswith(".fz"):
        _write_tiled(parts, path)
        return
    with _output(path, name) as stream:
        for index, image in enumerate(parts):
            if not isinstance(image, ImageToWrite):
                stream.write(extension_bytes(image))
                continue
            stream.write(header_bytes(image, is_primary=index == 0))
            size = sum(stream.write(image.rows(rows).data) for rows in strips(image.pixels.shape))
            stream.write(bytes(-size % BLOCK))


def is_compressed(name: str) -> bool:
    """Tell whether a file's name asks for compression."""
    return Path(name).suffix.lower() in (".fz", ".gz", ".bz2", ".xz", ".zip", ".z")


def header_bytes(image: ImageToWrite, *, is_primary: bool) -> bytes:
    """Return an image's header as it is stored."""
    return str(_header(image, is_primary=is_primary).tostring()).encode("ascii")


@contextmanager
def _output(path: Path, name: str) -> Iterator[Any]:
    suffix = Path(name).suffix.lower()
    if suffix in (".zip", ".z"):
        raise OSError(f"{suffix} files cannot be written. Use .gz or .fz.")
    with path.open("xb") as file:
        if suffix == ".gz":
            # Gzip records a name, which gunzip -N gives back.
            with gzip.GzipFile(f"{name[:-3]}.gz", "wb", _GZIP_LEVEL, file) as stream:
                yield stream
        elif suffix in (".bz2", ".xz"):
            with (bz2.open if suffix == ".bz2" else lzma.open)(file, "wb") as packed:
                yield packed
        else:
            yield file


def _header(image: ImageToWrite, *, is_primary: bool) -> fits.Header:
    stand_in = np.broadcast_to(np.zeros((), image.dtype), image.pixels.shape)
    if is_primary:
        hdu = fits.PrimaryHDU(stand_in, image.header)
        hdu.header.set("EXTEND", True, after=f"NAXIS{stand_in.ndim}")
    else:
        hdu = fits.ImageHDU(stand_in, image.header, image.name)
    hdu.verify("silentfix")
    return hdu.header


def _write_tiled(parts: Sequence[Part], path: Path) -> None:
    """Compress as fpack does, but without rounding. Astropy holds one image at a time for it."""
    # Programs that look no further than the first header should find what the file is.
    described = descriptive_header(parts[0].header)
    fits.PrimaryHDU(header=described).writeto(path, output_verify="silentfix")
    with path.open("ab") as file:
        for index, part in enumerate(parts):
            is_image = isinstance(part, ImageToWrite)
            file.write(_compressed(part, is_first=not index) if is_image else extension_bytes(part))


def _compressed(image: ImageToWrite, *, is_first: bool) -> bytes:
    """DS9 misreads a partial tile, and takes floats for integers unless ZQUANTIZ is NONE."""
    hdu = fits.CompImageHDU(
        np.asarray(image.rows(slice(None)), image.dtype),
        _header(image, is_primary=False),
        name="SCI" if is_first else image.name,
        compression_type="GZIP_2",
        quantize_level=0,
        tile_shape=(1, image.pixels.shape[1]),
    )
    stored = io.BytesIO(extension_bytes(hdu))
    # Astropy offers no way to write that value, so the table's header is changed afterwards.
    header = fits.Header.fromfile(stored)
    if image.dtype.kind == "f":
        header["ZQUANTIZ"] = ("NONE", "the values are not rounded")
        header.remove("ZDITHER0", ignore_missing=True)
    return str(header.tostring()).encode("ascii") + stored.read()


def extension_bytes(hdu: fits.ImageHDU | fits.BinTableHDU | fits.CompImageHDU) -> bytes:
    """Return a whole extension as it is stored."""
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="silentfix")
    return buffer.getvalue()[BLOCK:]
