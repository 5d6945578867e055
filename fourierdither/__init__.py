"""Combine undersampled dithered images by cancelling their aliases (Lauer 1999, PASP 111, 227).

`MosaicCombiner` takes any frames, and cancels their aliases as far as their samples allow.
`FourierCombiner` is the paper's exact method, for four or more frames that differ only by a shift.
Both take a list of ``CCDData``, such as `read_frames` gives, and return a ``CCDData`` on a finer
grid, which `write_superimage` saves::

    combiner = MosaicCombiner(read_frames("*_flc.fits", hdu="all"))
    combiner.reject_outliers()
    write_superimage(combiner.combine(), "mosaic.fits")

The command ``fourierdither`` does the same from the shell.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._analysis.rectify import rectify
    from ._analysis.wiener import wiener_filter
    from ._combiners.fourier import FourierCombiner
    from ._combiners.mosaic import MosaicCombiner
    from ._core.errors import (
        DegenerateDitherError,
        FourierDitherWarning,
        RegistrationError,
        RotationError,
    )
    from ._elimination.pattern import DitherPattern
    from ._io.output.writing import write_superimage
    from ._io.reading import read_frames

__all__ = [
    "DegenerateDitherError",
    "DitherPattern",
    "FourierCombiner",
    "FourierDitherWarning",
    "MosaicCombiner",
    "RegistrationError",
    "RotationError",
    "read_frames",
    "rectify",
    "wiener_filter",
    "write_superimage",
]

# Names load on first use, so that importing the package and `--help` do not wait for astropy.
_HOMES = {
    "DegenerateDitherError": "_core.errors",
    "DitherPattern": "_elimination.pattern",
    "FourierCombiner": "_combiners.fourier",
    "FourierDitherWarning": "_core.errors",
    "MosaicCombiner": "_combiners.mosaic",
    "RegistrationError": "_core.errors",
    "RotationError": "_core.errors",
    "read_frames": "_io.reading",
    "rectify": "_analysis.rectify",
    "wiener_filter": "_analysis.wiener",
    "write_superimage": "_io.output.writing",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in ("datasets", "plotting"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
