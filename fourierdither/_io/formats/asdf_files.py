"""Opening ASDF, and the exact WCS that JWST and Roman keep in it."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..._core.errors import Rank
from ..._core.silence import silenced
from ..._nddata.headers import header_value
from ..._nddata.wcs import fit_sip
from ..remarks import Remarks
from .fitsfile import PARSING, Source, first_bytes
from .layout import hdu_name

INSTALL = 'pip install "fourierdither[asdf]"'

# In pixels: what a polynomial is fitted to, and where it is poor enough to be worth a warning.
_FIT_TOLERANCE, _POOR_FIT = 1e-4, 0.01
# The pipeline's own SIP has been seen to miss its gwcs by 1.2 px, but no more.
_LARGEST_SIP_ERROR = 2.0
_POINTING = ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2")


def is_asdf(source: Source) -> bool:
    """Tell whether a source is an ASDF file."""
    return isinstance(source, Path) and first_bytes(source).startswith(b"#ASDF")


def has_asdf() -> bool:
    """Tell whether the optional packages are there."""
    return all(find_spec(name) for name in ("asdf", "asdf_astropy", "gwcs"))


@contextmanager
def open_asdf(file: Path | io.BytesIO) -> Iterator[Any]:
    """Yield a file's tree, of which only the parts that are used get converted."""
    # Asdf remarks on each package that wrote the file and is not installed here.
    with PARSING, silenced():
        import asdf

        with asdf.config_context() as config:
            config.validate_on_read = False
            with asdf.open(file, lazy_tree=True, memmap=False) as tree:
                yield tree


def lookup(tree: Any, path: str) -> Any:
    """Return the node at a path such as ``meta.exposure.type``, or None."""
    for key in path.split("."):
        if not hasattr(tree, "keys") or key not in tree:
            return None
        tree = tree[key]
    return tree


def fitted_wcs(exact: Any, shape: tuple[int, ...], file: str, remarks: Remarks) -> WCS:
    """Return a FITS WCS that follows a gwcs over a whole frame."""
    # Outside its bounding box a gwcs gives NaN, though its formulas hold there too.
    exact.bounding_box = None
    wcs, error = fit_sip(exact, shape, _FIT_TOLERANCE)
    if not math.isfinite(error):
        raise ValueError("it gives no position for some pixels")
    if error > _POOR_FIT:
        remarks.add(file, f"has a gwcs that a polynomial follows only to {error:.1g} px.")
    return wcs


def exact_jwst_wcs(
    hdus: fits.HDUList,
    cards: fits.Header,
    stated: WCS | None,
    shape: tuple[int, ...],
    file: str,
    remarks: Remarks,
) -> WCS | None:
    """Return the WCS in a file's ASDF extension, if it should replace the one in its ``cards``."""
    instead = "It is read without a WCS." if stated is None else "Its header's WCS is used."
    try:
        content = _embedded_asdf(hdus)
        if b"gwcs/wcs-" not in content:
            return None
        if not has_asdf():
            remarks.add(
                file, f"has an exact WCS, which needs {INSTALL}. {instead}", rank=Rank.HANDLED
            )
            return None
        with open_asdf(io.BytesIO(content)) as tree:
            exact = fitted_wcs(_of_the_stars(tree["meta"]["wcs"]), shape, file, remarks)
            is_edited = _is_edited(cards, lookup(tree["meta"], "wcsinfo") or {})
    except Exception as error:  # a model from a missing package can fail in any way
        remarks.add(file, f"has a gwcs that cannot be used ({type(error).__name__}). {instead}")
        return None
    apart = 0.0 if stated is None else _apart(exact, stated, shape)
    if is_edited and apart > _POOR_FIT:
        remarks.add(
            file,
            "has a WCS in its header that is newer than its gwcs, and is used.",
            rank=Rank.HANDLED,
        )
        return None
    if not apart < _LARGEST_SIP_ERROR:
        remarks.add(
            file,
            f"has a gwcs, which is used, over {_LARGEST_SIP_ERROR:g} px from its header's WCS. To "
            "use the header's, delete the ASDF extension.",
        )
    return exact


def _of_the_stars(exact: Any) -> Any:
    """Drop the last step of a gwcs that follows a moving target, as those of crf files do.

    The header's cards describe the stars, and the target's motion is taken from MT_RA and MT_DEC.
    """
    if exact.available_frames[-1] != "moving_target":
        return exact
    *steps, stars, _ = exact.pipeline
    return type(exact)([*((step.frame, step.transform) for step in steps), (stars.frame, None)])


def _embedded_asdf(hdus: fits.HDUList) -> bytes:
    hdu = next((hdu for hdu in hdus if hdu_name(hdu) == "ASDF"), None)
    return b"" if hdu is None or hdu.data is None else np.asarray(hdu.data).tobytes()


def _is_edited(cards: fits.Header, as_written: Mapping[str, Any]) -> bool:
    """The pipeline keeps a copy of the cards, so one that differs was changed by another hand."""
    pairs = [(header_value(cards, key), as_written.get(key.lower())) for key in _POINTING]
    return any(
        not math.isclose(now, then, rel_tol=0, abs_tol=1e-9)
        for now, then in pairs
        if isinstance(now, int | float) and isinstance(then, int | float)
    )


def _apart(exact: WCS, stated: WCS, shape: tuple[int, ...]) -> float:
    """Return how many pixels apart two WCS put the centre of a frame."""
    centre = (shape[1] - 1) / 2, (shape[0] - 1) / 2
    angle = exact.pixel_to_world(*centre).separation(stated.pixel_to_world(*centre))
    return float(angle.deg / exact.proj_plane_pixel_scales()[0].value)
