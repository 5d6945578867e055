"""The package's exceptions and its warning."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from types import FrameType

from astropy.utils.exceptions import AstropyUserWarning

from .silence import audible

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_TESTS = _PACKAGE + "tests" + os.sep
_MOST_NAMED = 3


class RotationError(ValueError):
    """A frame is rotated, mirrored or of another pixel scale than the reference."""


class DegenerateDitherError(ValueError):
    """The dither pattern cannot separate the aliases at the subsampling asked for."""


class RegistrationError(ValueError):
    """The offsets between the frames could not be found, or leave no common area."""


class Rank(IntEnum):
    """Where a warning stands among others, when the command line puts the weightiest first."""

    CAUSE = 0
    """It names what spoils the result, and other warnings may follow from that."""
    DOUBT = 1
    """The result may be wrong."""
    HANDLED = 2
    """Something was odd and was dealt with, so the result is right."""
    NOTE = 3
    """Nothing is amiss, but a choice was made for the user. The commands call this a note."""


class FourierDitherWarning(AstropyUserWarning):
    """Something about the frames or the result that a user must not miss."""

    rank = Rank.DOUBT


def warn(message: str, rank: Rank = Rank.DOUBT) -> None:
    """Issue a `FourierDitherWarning` that points at the line that called the package."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and _is_ours(frame.f_code.co_filename):
        level += 1
        frame = frame.f_back
    warning = FourierDitherWarning(message)
    warning.rank = rank
    with audible(FourierDitherWarning):
        warnings.warn(warning, stacklevel=level)


def some(names: Iterable[str]) -> str:
    """List up to three names for a message, and count the rest."""
    names = list(names)
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(share: float) -> str:
    """Write a share for a message, so that neither a little reads as none nor most as all."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 or share in (0, 1) else f"{share:.1%}"


def _is_ours(filename: str) -> bool:
    inside = filename.startswith(_PACKAGE) and not filename.startswith(_TESTS)
    return inside or filename == contextlib.__file__  # it wraps our decorated methods
