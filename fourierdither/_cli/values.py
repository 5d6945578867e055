"""Converters from the text of a flag to its value, for argparse's ``type``."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import or_
from pathlib import Path


def number(text: str) -> float:
    """Read a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a number")
    return value


def positive(text: str) -> float:
    """Read a number above zero."""
    if number(text) <= 0:
        raise ArgumentTypeError(f"{text} is not above zero")
    return number(text)


def not_negative(text: str) -> float:
    """Read a number of zero or more."""
    if number(text) < 0:
        raise ArgumentTypeError(f"{text} is negative")
    return number(text)


def index(text: str) -> int:
    """Read a whole number of zero or more."""
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def count(text: str) -> int:
    """Read a whole number of one or more."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def count_or_pair(text: str) -> int | tuple[int, int]:
    """Read ``2`` or ``2,3``."""
    counts = [count(part) for part in text.split(",")]
    if len(counts) > 2:
        raise ArgumentTypeError(f"{text!r} is more than two numbers")
    return counts[0] if len(counts) == 1 else (counts[0], counts[1])


def subsample(*, pairs: bool, fractions: bool) -> Callable[[str], float | tuple[int, int]]:
    """Make a reader of ``2`` and, where they are allowed, of ``2,3`` and ``1.5``."""

    def read(text: str) -> float | tuple[int, int]:
        if "," in text and not pairs:
            raise ArgumentTypeError("a mosaic's pixels are square, so give one number")
        whole = "," in text or text.strip().isdecimal()
        return positive(text) if fractions and not whole else count_or_pair(text)

    return read


def saturation(text: str) -> str | float | None:
    """Read ``auto``, ``none`` or a level."""
    words = {"auto": "auto", "none": None}
    return words[text.lower()] if text.lower() in words else number(text)


def hdu(text: str) -> int | str | tuple[str, int]:
    """Read ``1``, ``SCI`` or ``SCI,2``."""
    name, comma, version = (part.strip() for part in text.partition(","))
    if not name or (comma and not version.isdecimal()):
        raise ArgumentTypeError(f"{text!r} is not an extension such as 1, SCI or SCI,2")
    if comma:
        return name.upper(), int(version)
    return int(name) if name.isdecimal() else name.upper()


def bit_flags(text: str) -> int:
    """Read ``80``, ``16,64`` or ``16+64`` as one bit mask; ``~16`` is all others, ``-1`` all."""
    if text.strip() == "-1":
        return -1
    if text.startswith("~"):
        return ~bit_flags(text[1:])
    return reduce(or_, (index(part) for part in text.replace("+", ",").split(",")))


def per_frame(default: str) -> Callable[[str], str | list[float] | None]:
    """Make a reader of the word ``default``, of ``none``, or of a number for each frame."""

    def read(text: str) -> str | list[float] | None:
        if text.lower() in (default, "none"):
            return default if text.lower() == default else None
        try:
            return [number(part) for part in text.split(",")]
        except ArgumentTypeError:
            raise ArgumentTypeError(
                f"{text!r} is not {default}, none, or numbers with commas between them"
            ) from None

    return read


def target_psf(text: str) -> object:
    """Read a word, a FWHM in pixels or as an angle, or the path of a file."""
    if text in ("auto", "widest"):
        return text
    if (path := Path(text).expanduser()).is_file():
        return path.absolute()
    import astropy.units as u

    with suppress(TypeError, ValueError):
        width = u.Quantity(text.replace('"', "arcsec").removesuffix("px"))
        if width.isscalar and 0 < width.value < math.inf:
            if width.unit in (u.one, u.pix):
                return float(width.value)
            if width.unit.is_equivalent(u.deg):
                return width
    raise ArgumentTypeError(f"{text!r} is not auto, widest, a FWHM, or an existing file")
