"""Colour cameras: which raw pixels lie under each filter of a Bayer pattern."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..._core.lazy import Lattice, LazyImage
from ..._core.scatter import robust_sigma
from ..._nddata.exposures import RAW_SAMPLING, RAW_SHAPE, Meta, RawSampling
from ..._nddata.headers import header_value
from .noise import neighbors, sample

COLORS = ("r", "g", "b")

_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_PATTERN_CARDS = ("BAYERPAT", "XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY", "COLORTYP")
# What capture programs write for a monochrome camera.
_NO_PATTERN = ("", "NONE", "MONO", "INVALID", "FALSE", "0")
# A side in pixels from which a median is good to a tenth of the noise, and how many times as far
# apart the supposed greens must be as the other two.
_SMALLEST_TESTED, _CLEAR_RATIO = 32, 5
# Over four pixels: weights that sum them, and weights that find an alternation but no parabola.
_SUM, _ALTERNATION = np.array([1, 1, 1, 1]), np.array([1, -3, 3, -1])
# The side of the middle part that is searched for a pattern. It shows one of 2% of a pixel's noise.
_SEARCHED_SIDE = 1024
_SIGNIFICANT = 4.0  # sigma; reached by chance in one frame of 2500
# Without a card, so many pixels across are looked at. The mean sign of their blocks is this large
# if the greens differ from the others by the noise of a pixel.
_GLANCED_SIDE, _PLAIN = 128, 0.89


def bayer_pattern(header: Meta) -> str | None:
    """Return what a header says of its colour filters, or None for a monochrome frame."""
    stated = str(header_value(header, "BAYERPAT", "")).strip().upper()
    # MaxIm DL only says VALID there, and may name the pattern in another card.
    other = str(header_value(header, "COLORTYP", "")).strip().upper()
    if stated not in _PATTERNS and other in _PATTERNS:
        return other
    return None if stated in _NO_PATTERN else stated


def shows_colors(data: LazyImage) -> bool:
    """Tell whether pixels alternate in step with a Bayer pattern. A tiny frame is taken to.

    In a monochrome frame, the alternation along x, y or both has a random sign in each block of
    4 x 4 pixels. The signs show a coloured sky, and the values themselves coloured sources.
    """
    if min(data.shape) < _SMALLEST_TESTED:
        return True
    for amplitudes in _alternations(data, _SEARCHED_SIDE):
        for values in (np.sign(amplitudes), amplitudes):
            if abs(values.sum()) > _SIGNIFICANT * np.linalg.norm(values):
                return True
    return False


def is_checkered(data: LazyImage) -> bool:
    """Tell whether the sky is plainly a checkerboard, as green pixels make it.

    Monochrome detectors alternate too, but by rows or by columns.
    """
    if min(data.shape) < _SMALLEST_TESTED:
        return False
    amplitudes = _alternations(data, _GLANCED_SIDE)[-1]
    signs = np.sign(amplitudes)
    return bool(abs(signs.sum()) > max(_PLAIN * signs.size, _SIGNIFICANT * np.linalg.norm(signs)))


def _alternations(data: LazyImage, most: int) -> list[NDArray[np.float64]]:
    """Return the alternation along x, along y and along both, in each block of a frame's middle."""
    ny, nx = (min(side, most) // 4 for side in data.shape)
    y0, x0 = ((side - 4 * n) // 2 for side, n in zip(data.shape, (ny, nx), strict=True))
    blocks = np.asarray(data[y0 : y0 + 4 * ny, x0 : x0 + 4 * nx], float).reshape(ny, 4, nx, 4)
    weights = (_SUM, _ALTERNATION), (_ALTERNATION, _SUM), (_ALTERNATION, _ALTERNATION)
    with np.errstate(all="ignore"):
        found = [rows @ (blocks @ columns) for rows, columns in weights]
    return [amplitudes[np.isfinite(amplitudes)] for amplitudes in found]


def forget_pattern(header: fits.Header) -> None:
    """Remove the cards that describe the colour filters."""
    for key in _PATTERN_CARDS:
        header.remove(key, ignore_missing=True)


def color_argument(color: object) -> str | None:
    """Return the letter of the colour that a user asks for."""
    names = {"red": "r", "green": "g", "blue": "b"} | {letter: letter for letter in COLORS}
    if color is not None and str(color).lower() not in names:
        raise ValueError(f'color must be "r", "g" or "b", not {color!r}.')
    return None if color is None else names[str(color).lower()]


def color_sites(header: fits.Header, n_rows: int, color: str, file: str) -> list[RawSampling]:
    """Return the lattices of pixels that have one colour: two for green, and else one.

    The convention is Siril's. The pattern starts at the top left of the picture, which is the
    first row of the file unless ROWORDER is BOTTOM-UP, and the offsets count from there.
    """
    pattern = bayer_pattern(header)
    if pattern is None:
        raise ValueError(f"{file} has no BAYERPAT card, so it has no colours. Leave color out.")
    if pattern not in _PATTERNS:
        raise ValueError(
            f"{file} has BAYERPAT = {pattern!r}, which names no pattern of 2 x 2 pixels. Set it "
            f"to the camera's: one of {', '.join(_PATTERNS)}."
        )
    cell = np.array(list(pattern.lower())).reshape(2, 2)
    cell = np.roll(cell, (_offset(header, "Y", file), _offset(header, "X", file)), axis=(0, 1))
    if str(header_value(header, "ROWORDER", "")).strip().upper() == "BOTTOM-UP":
        cell = np.roll(cell, n_rows - 1, axis=0)
    return [RawSampling(2, int(x), int(y)) for y, x in np.argwhere(cell == color)]


def greens_disagree(data: LazyImage, greens: Sequence[RawSampling]) -> bool:
    """Tell whether the two lattices that see the same light are the red and the blue one."""
    if min(data.shape) < _SMALLEST_TESTED:
        return False
    others = [site._replace(x0=1 - site.x0) for site in greens]
    rows = [sample(Lattice(data, *site)) for site in (*greens, *others)]
    if not all(np.isfinite(part).any() for part in rows):
        return False
    first, second, third, fourth = map(np.nanmedian, rows)
    with np.errstate(invalid="ignore"):
        noise = robust_sigma(np.subtract(*neighbors(rows[0])))
    return bool(abs(first - second) > _CLEAR_RATIO * abs(third - fourth) + noise / 2)


def describe_site(header: fits.Header, shape: Sequence[int], site: RawSampling, color: str) -> None:
    """Turn the header of a raw frame into that of one lattice of its pixels."""
    describe_color(header, color)
    comments = ("raw pixels per pixel", "raw x of the first pixel", "raw y of the first pixel")
    for key, value, comment in zip(RAW_SAMPLING, site, comments, strict=True):
        header[key] = (value, comment)
    for key, side, what in zip(RAW_SHAPE, shape, ("rows", "columns"), strict=True):
        header[key] = (side, f"{what} of the raw frame")


def describe_color(header: fits.Header, color: str) -> None:
    """Turn the header of a frame in all colours into that of one."""
    forget_pattern(header)
    header["FDCOLOR"] = (color, "colour of a colour camera")


def _offset(header: fits.Header, axis: str, file: str) -> int:
    key = f"{axis}BAYROFF"
    value = header_value(header, key, header_value(header, f"BAYOFF{axis}", 0))
    try:
        return int(float(value))
    except (ValueError, OverflowError):
        raise ValueError(f"{file} has {key} = {value!r}. Set it to 0 or 1.") from None
