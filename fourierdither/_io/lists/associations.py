"""Association files, in which the pipelines of Hubble, JWST and Roman list a set of exposures."""

from __future__ import annotations

import json
import unicodedata
from pathlib import Path
from typing import Any

from ..._core.errors import some, warn
from ..formats.fitsfile import damage_reported, open_fits
from ..instruments.filenames import PRODUCTS, ending_of, find_beside
from ..provenance import note_input
from .text import canonical, decode_lines, read_bytes

# Wavecals and NICMOS's chops to blank sky are members too, but show another field.
_HUBBLE_EXPOSURES = ("EXP", "CRSPLIT", "REPEATOBS", "SCIENCE")
_HUBBLE_BACKGROUND = "EXP-BCK"
# What else JWST's associations list.
_OTHER_KINDS = (
    *("background", "target_acquisition", "psf", "imprint", "selfcal"),
    *("sourcecat", "segmap", "direct_image"),
)


def is_association(path: Path) -> bool:
    """Tell by its name whether a file lists exposures."""
    return path.suffix.lower() == ".json" or ending_of(path.name) == "asn"


def members(path: Path) -> dict[str, Path | None]:
    """Return the science exposures that an association names, and the file of each if found."""
    note_input(path)
    if path.suffix.lower() == ".json":
        found = {name: _listed_file(path, name) for name in _json_names(path)}
    else:
        found = {name: _hubble_file(path, name) for name in _hubble_names(path)}
    if not found:
        raise ValueError(f"the association {path} lists no science exposure.")
    return found


def member_files(path: Path, found: dict[str, Path | None]) -> list[Path]:
    """Return the files of an association's members, or raise if some are missing."""
    if missing := [name for name, file in found.items() if file is None]:
        raise FileNotFoundError(
            f"{path} lists {some(missing)}, which its folder lacks. Put the files beside it, or "
            "give the frames themselves."
        )
    return [file for file in found.values() if file is not None]


def _json_names(path: Path) -> list[str]:
    lines, _ = decode_lines(read_bytes(path), path, lambda name: bool(_listed_file(path, name)))
    try:
        products = json.loads("\n".join(lines))["products"]
        entries: list[Any] = [entry for product in products for entry in product["members"]]
        kinds = [(entry["expname"].strip(), _kind(entry.get("exptype"))) for entry in entries]
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (AttributeError, KeyError, TypeError, RecursionError):
        raise ValueError(
            f'{path} is no association: it needs "products", each with "members" that have an '
            '"expname".'
        ) from None
    if unknown := {name: kind for name, kind in kinds if kind not in ("science", *_OTHER_KINDS)}:
        warn(
            f"left out {some(unknown)} of {path}: the exptype {next(iter(unknown.values()))!r} is "
            'unknown. To use such a member, change it to "science".'
        )
    return [name for name, kind in kinds if kind == "science"]


def _kind(exptype: str | None) -> str:
    return unicodedata.normalize("NFKC", exptype or "").strip().lower() or "science"


def _listed_file(path: Path, name: str) -> Path | None:
    """Look where the name says, and then beside the association, to which it may have moved."""
    for spelling in dict.fromkeys((name, canonical(name), name.replace("\\", "/"))):
        listed = path.parent / spelling
        if listed.name and (found := find_beside(listed, listed.name)):
            return found
    return find_beside(path, listed.name) if listed.name else None


def _hubble_names(path: Path) -> list[str]:
    with open_fits(path) as hdus, damage_reported(path):
        for hdu in hdus[1:]:
            columns = [] if hdu.is_image else [name.upper() for name in hdu.columns.names]
            if "MEMNAME" in columns and "MEMTYPE" in columns:
                rows = [row for row in hdu.data if "MEMPRSNT" not in columns or row["MEMPRSNT"]]
                return [row["MEMNAME"].strip() for row in rows if _is_exposure(row["MEMTYPE"])]
    raise ValueError(f"{path} is no association: it has no table with MEMNAME and MEMTYPE.")


def _is_exposure(kind: str) -> bool:
    kind = kind.strip().upper()
    return kind.startswith(_HUBBLE_EXPOSURES) and not kind.startswith(_HUBBLE_BACKGROUND)


def _hubble_file(path: Path, root: str) -> Path | None:
    names = (f"{root}_{ending}.fits" for ending in PRODUCTS)
    spellings = (form for name in names for form in (name.lower(), name, name.upper()))
    return next(filter(None, (find_beside(path, name) for name in spellings)), None)
