"""What the name of a file says: its exposure, its kind of product, and its companions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ..formats.roles import Role
from .table import COMPANION_ENDINGS

_NAME = re.compile(r"(.*?)((?:\.(?:fits?|fts|asdf))?(?:\.(?:gz|bz2|xz|fz))?)", re.I | re.S)
# As in 01234a123-w1-int-1b. The archive adds the position to the name of a cutout.
_WISE_NAME = re.compile(r"(.*-w\d-)([a-z]{3}-(?:1b|3))(.*)", re.I | re.S)
# NOIRLab's pipeline for DECam, Mosaic and 90Prime, as in c4d_150411_035242_ooi_z_v1. Of the three
# letters, the second is the processing and the third the content.
_NOIRLAB_NAME = re.compile(r"(.*_\d{6}_\d{6}_o[opks])([idwe])((?:[_.].*)?)", re.S)
_NOIRLAB_CONTENTS = {"d": Role.FLAGS, "w": Role.WEIGHT}
_PACKINGS = ("", ".gz", ".fz", ".bz2", ".xz")
# JWST and Roman put the association, such as o001, in the names of what is made with it.
_ASSOCIATION = re.compile(r"(?<=_)(o\d{3}|[acr]\d{4})_$")
# The calibrated frames of Hubble, JWST, Spitzer and LORRI. The group names the exposure.
_ARCHIVE_FRAME = re.compile(
    r"([ijou][a-z0-9]{8}_)(?:fl[ct]|c0[mfh])"
    r"|(jw\d{11}_\d{5}_\d{5}_[a-z0-9]+_)(?:cal|(?:[a-z]\d{3,4}_)?crf)"
    r"|(spitzer_[im]\d_\d+_\d+_\d+_)\d+_[ce]?bcd"
    r"|(lor_\d{10}_)0x[0-9a-f]{3}_sci(?:_\d+)?"
)

SUMS = ("crc", "crj", "sfl")
"""The endings of Hubble's sums of repeated exposures."""

PRODUCTS = (
    *SUMS,
    *("flc", "flt", "c0m", "c0f", "c0h"),
    *("crf", "jhat", "tweakreg", "tweakregstep", "cal", "ebcd", "cbcd", "bcd", "sci"),
    *("ffic", "sciimg"),
    *("rate", "crfints", "calints", "rateints", "ima", "raw", "d0m", "d0f", "uncal", "dce", "eng"),
)
"""The name endings under which archives deliver one exposure, the most calibrated first."""

RESAMPLED = (
    *("drz", "drc", "drw", "mos", "i2d", "coadd", "x2d", "sx2", "c3m"),
    *("maic", "maics", "sub2d", "scimrefdiffimg"),
)
"""The endings of images that are made from the exposures."""

ANCILLARY = (
    *("spt", "jit", "jif", "trl", "hlet", "segm", "cat", "wcs", "epc", "tag", "trapsfilled"),
    *("q0m", "q1m", "x0m", "shm", "brmsk", "munc", "mcov", "cov2d", "unc2d", "msk2d"),
    *("cov-3", "muncs", "mcovs", "mmsk", "ffir"),
)
"""The endings of what archives deliver beside the images."""

# What other programs write beside "a.fits", as "a.weight.fits" or "a_weight.fits".
_SIDECARS = {
    **dict.fromkeys(("err", "unc", "uncert", "rms", "sigma"), Role.DEVIATION),
    **dict.fromkeys(("var", "variance"), Role.VARIANCE),
    **dict.fromkeys(("ivar", "invvar"), Role.INVERSE_VARIANCE),
    **dict.fromkeys(("weight", "weights", "wht", "wgt", "conf"), Role.WEIGHT),
    **dict.fromkeys(("mask", "msk", "bpm", "dq", "flag", "flags"), Role.FLAGS),
}
# More maps of that kind, which are no frames but are not used. Pan-STARRS's "wt" is a variance,
# and other programs' is a weight.
_UNUSED_SIDECARS = ("wt", "seg", "segm", "segmap", "psf", "cov", "expmap", "expwt", "num")
_SIDECAR_NAME = re.compile(rf"(.+)[._]({'|'.join([*_SIDECARS, *_UNUSED_SIDECARS])})", re.S)


def split_name(name: str) -> tuple[str, str, str]:
    """Split ``u2eq0201t_c0m.fits.gz`` into ``u2eq0201t_``, ``c0m`` and ``.fits.gz``."""
    stem, suffix = _stem_and_suffix(name)
    if wise := _WISE_NAME.fullmatch(stem):
        return wise[1], wise[2], wise[3] + suffix
    root, underscore, ending = stem.rpartition("_")
    return (root + underscore, ending, suffix) if underscore else (ending, "", suffix)


def ending_of(name: str) -> str:
    """Return the kind of product that a name states, in lower case."""
    return split_name(name)[1].lower()


def exposure_root(name: str) -> str:
    """Return the part of a name that all products of one exposure share."""
    return _ASSOCIATION.sub("", split_name(name)[0])


def archive_prefix(name: str) -> str | None:
    """For an archive's calibrated frame, return how all files of its exposure start."""
    match = _ARCHIVE_FRAME.fullmatch(_stem_and_suffix(name)[0].lower())
    return "".join(match.groups("")) if match else None


def product_rank(name: str) -> int:
    """Return a number that is lower for a more calibrated product."""
    return PRODUCTS.index(ending_of(name)) if ending_of(name) in PRODUCTS else len(PRODUCTS)


def find_companion(path: Path, ending: str) -> Path | None:
    """Return the file beside ``path`` with another ending to its name, compressed or not."""
    root, own_ending, rest = split_name(path.name)
    ending = ending.upper() if own_ending.isupper() else ending
    return find_beside(path, root + ending + rest)


def find_beside(path: Path, name: str) -> Path | None:
    """Return the file of this name in the folder of ``path``, however it is compressed."""
    stem, suffix = _stem_and_suffix(name)
    plain = "." + suffix.split(".")[1] if suffix else ""
    folders = (path.parent, path.resolve().parent) if path.is_symlink() else (path.parent,)
    for folder in folders:
        for tail in dict.fromkeys((suffix, *(plain + packing for packing in _PACKINGS))):
            if (found := folder / f"{stem}{tail}").is_file():
                return found
    return None


def sidecars(path: Path) -> Iterator[tuple[Role, Path]]:
    """Yield the files beside an image that are named as its errors, weights or flags."""
    stem, suffix = _stem_and_suffix(path.name)
    if (noirlab := _NOIRLAB_NAME.fullmatch(stem)) and noirlab[2] == "i":
        for letter, role in _NOIRLAB_CONTENTS.items():
            if found := find_beside(path, f"{noirlab[1]}{letter}{noirlab[3]}{suffix}"):
                yield role, found
    for word, role in _SIDECARS.items():
        for start in (f"{stem}.", f"{stem.removesuffix('_sci')}_"):
            if suffix and (found := find_beside(path, f"{start}{word}{suffix}")):
                yield role, found


def is_companion(path: Path) -> bool:
    """Tell whether a file holds the errors, weights or flags of another."""
    stem, suffix = _stem_and_suffix(path.name)
    if sidecar := _SIDECAR_NAME.fullmatch(stem):
        return any(find_beside(path, f"{sidecar[1]}{tag}{suffix}") for tag in ("", "_sci"))
    if noirlab := _NOIRLAB_NAME.fullmatch(stem):
        return noirlab[2] != "i"
    return ending_of(path.name) in COMPANION_ENDINGS


def _stem_and_suffix(name: str) -> tuple[str, str]:
    match = _NAME.fullmatch(name)
    assert match is not None
    return match[1], match[2]
