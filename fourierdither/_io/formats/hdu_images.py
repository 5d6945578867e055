"""The pixels of a FITS HDU as lazy images, and the check of their DATASUM."""

from __future__ import annotations

import io
import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from ..._core.errors import Rank
from ..._core.lazy import Computed, Held, LazyImage
from ..._core.memory import total_memory
from ..._core.silence import silenced
from ..._nddata.headers import header_value
from ..remarks import Remarks
from .fitsfile import (
    PARSING,
    Hdu,
    Source,
    damage_reported,
    dimensions,
    image_shape,
    label,
    store_of,
)
from .storage import File, Store, StoredImage, Unpacked, read_pieces

MAX_PIXELS = 2**31
"""Per HDU: 46,000 pixels squared, twenty times the largest detectors."""
SOFTENING = ("BSOFTEN", "BOFFSET")
"""The cards of an asinh scaling."""

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_DATASUM = re.compile(rb"(?:.{80})*?DATASUM = +'? *(\d+)", re.S)


def image_planes(hdu: Hdu, source: Source, remarks: Remarks) -> list[LazyImage]:
    """Return each plane of an image HDU, scaled and linear, with NaN for BLANK."""
    softening = [hdu.header[key] for key in SOFTENING] if is_softened(hdu.header) else None
    planes = _stored_planes(hdu, source, remarks)
    if softening is None:
        return planes
    return [Computed(partial(_linear, *softening), np.float32, plane) for plane in planes]


def is_softened(header: fits.Header) -> bool:
    """Tell whether integers stand for asinh magnitudes, as in the full images of Pan-STARRS.

    Programs that make such an image linear save floats, and often keep the cards.
    """
    has_cards = all(isinstance(header_value(header, key), int | float) for key in SOFTENING)
    return has_cards and header["BITPIX"] > 0


def _linear(softening: float, offset: float, magnitudes: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(offset + 2 * softening * np.sinh(0.4 * math.log(10) * magnitudes))


def _stored_planes(hdu: Hdu, source: Source, remarks: Remarks) -> list[LazyImage]:
    shape = image_shape(hdu)
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{label(source)} claims an image of {dimensions(shape)} pixels; "
            f"the limit is {MAX_PIXELS:,}."
        )
    if 4 * math.prod(shape) > total_memory():
        raise MemoryError(f"{label(source)}, of {dimensions(shape)} pixels, exceeds the memory.")
    if not isinstance(source, Path):
        return _held_planes(hdu, source)
    check_datasum(hdu, source, remarks)
    store, place = store_of(source), hdu.fileinfo()
    start, dtype = place["datLoc"], np.dtype(_STORED_TYPES[hdu.header["BITPIX"]])
    if isinstance(hdu, fits.CompImageHDU):
        file = store if isinstance(store, File) else store.file
        end = min(start + place["datSpan"], _size(store))
        store, start = Unpacked(file, _untiled, (store, place["hdrLoc"], end, dtype, file.path)), 0
    step = math.prod(shape[-2:]) * dtype.itemsize
    return [
        _scaled(StoredImage(store, start + plane * step, shape[-2:], dtype), hdu.header)
        for plane in range(math.prod(shape[:-2]))
    ]


def check_datasum(hdu: Hdu, path: Path, remarks: Remarks) -> None:
    """Remark on an HDU whose bytes do not add up to its DATASUM card, if it has one."""
    store, place = store_of(path), hdu.fileinfo()
    # The card is sought in the bytes: astropy hides the one that a tile-compressed HDU has.
    cards = b"".join(read_pieces(store, place["hdrLoc"], place["datLoc"] - place["hdrLoc"]))
    if not (stated := _DATASUM.match(cards)):
        return
    total = 0
    size = min(place["datSpan"], _size(store) - place["datLoc"])
    for piece in read_pieces(store, place["datLoc"], size):
        words = np.frombuffer(bytes(piece) + bytes(-len(piece) % 4), ">u4")
        total += int(words.sum(dtype=np.uint64))
    # A sum in ones' complement is a sum modulo this.
    if (total - int(stated[1])) % (2**32 - 1):
        remarks.add(
            path,
            "does not match its DATASUM, so its pixels were damaged or edited. Fetch it again, "
            "unless you changed it yourself.",
            rank=Rank.CAUSE,
        )


def _size(store: Store) -> int:
    return store.size if isinstance(store, File) else len(store.whole())


def _held_planes(hdu: Hdu, source: Source) -> list[LazyImage]:
    shape = image_shape(hdu)
    blank, zero = header_value(hdu.header, "BLANK"), header_value(hdu.header, "BZERO", 0)
    with damage_reported(source):
        pixels = np.asarray(hdu.data).reshape(-1, *shape[-2:])
    if pixels.dtype.kind == "u" and isinstance(blank, int):
        # Astropy applies BLANK to all integers but these.
        pixels = np.where(pixels == blank + zero, np.float32("nan"), pixels)
    return [Held(plane) for plane in pixels]


def _untiled(store: Store, start: int, end: int, dtype: np.dtype[Any], path: Path) -> bytes:
    """Return a tile-compressed HDU's pixels as a plain one would store them."""
    parts = [fits.PrimaryHDU().header.tostring().encode(), *read_pieces(store, start, end - start)]
    with damage_reported(path), silenced(AstropyWarning):
        with PARSING:
            hdu = fits.open(io.BytesIO(b"".join(parts)), do_not_scale_image_data=True)[1]
            hdu.compressed_data  # noqa: B018 (parses the table of tiles)
        return np.asarray(hdu.data, dtype).tobytes()


def _scaled(stored: LazyImage, header: fits.Header) -> LazyImage:
    scale, zero = header_value(header, "BSCALE", 1), header_value(header, "BZERO", 0)
    blank, dtype = header_value(header, "BLANK"), stored.dtype
    if dtype.kind == "f" or not isinstance(blank, int):
        blank = None
    if (scale, zero, blank) == (1, 0, None):
        return stored
    if dtype.kind == "i" and (scale, zero, blank) == (1, 2 ** (8 * dtype.itemsize - 1), None):
        return Computed(_unsigned, f"u{dtype.itemsize}", stored)
    wide = np.result_type(dtype, np.float32)
    return Computed(partial(_physical, float(scale), float(zero), blank, wide), wide, stored)


def _unsigned(stored: NDArray[Any]) -> NDArray[Any]:
    """FITS stores unsigned integers less half their range, which turns the top bit over."""
    stored ^= stored.dtype.type(np.iinfo(stored.dtype).min)
    return stored.view(f"u{stored.itemsize}")


def _physical(
    scale: float, zero: float, blank: int | None, dtype: np.dtype[Any], stored: NDArray[Any]
) -> NDArray[Any]:
    values: NDArray[Any] = stored.astype(dtype) * scale + zero
    if blank is not None:
        values[stored == blank] = np.nan
    return values
