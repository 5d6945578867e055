"""Which HDUs of a file are its chips, and which hold each chip's errors and flags."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ..._nddata.headers import header_value
from ..instruments.table import identify
from .fitsfile import Hdu, image_shape
from .roles import Role, meaning

HduKey = int | str | tuple[str, int]

MAP_CARD = "FDMAP"
"""Marks an extension that was written beside an image, and is neither its errors nor its flags."""

# Stands for the name of an extension that its own name and version do not identify.
_BY_NUMBER = "EXT"


@dataclass(frozen=True)
class Chip:
    """One detector's image in a file."""

    key: tuple[str, int]
    """The ``hdu`` argument that selects it."""
    index: int
    """The number of its HDU."""
    plane: int | None = None
    """Its place in a cube of chips."""


@dataclass(frozen=True)
class Extension:
    """An HDU whose name speaks of errors, weights or flags."""

    hdu: Hdu
    index: int
    role: Role
    is_sure: bool
    """False if they may be those of something else, as in VAR_FLAT or SOURCE_MASK."""


def find_chips(hdus: fits.HDUList) -> list[Chip]:
    """Return the images of the sky in a file: those named SCI, or the primary, or all others."""
    images = {
        index: meaning(hdu_name(hdu))
        for index, hdu in enumerate(hdus)
        if image_shape(hdu) and MAP_CARD not in hdu.header
    }
    chosen = [index for index in images if hdu_name(hdus[index]) == "SCI"]
    chosen = chosen or [index for index, name in images.items() if name.role is Role.SCIENCE]
    if not chosen and 0 in images:
        shape = image_shape(hdus[0])
        if len(shape) == 3 and identify(hdus[0].header).planes_are_chips:
            return [Chip(("SCI", plane + 1), 0, plane) for plane in range(shape[0])]
        chosen = [0]
    unknown = [index for index, name in images.items() if name.role is Role.UNKNOWN]
    chosen = chosen or [index for index in unknown if images[index].names_a_chip] or unknown
    keys = [_key(hdus[index]) for index in chosen]
    if len(set(keys)) < len(keys) or not all(name for name, _ in keys):
        keys = [(_BY_NUMBER, index) for index in chosen]
    return [Chip(key, index) for key, index in zip(keys, chosen, strict=True)]


def select_chips(
    hdus: fits.HDUList, chips: list[Chip], hdu: HduKey | None, name: str
) -> list[Chip]:
    """Return the chips that the user's ``hdu`` means. ``name`` is the file's, for messages."""
    if chips and (hdu is None or means_all(hdu)):
        images_are = identify(hdus[0].header).images_are
        if images_are == "reads":
            return chips[:1]  # the last read, which holds the photons of all the others
        if images_are == "repeats" or means_all(hdu):
            return chips
    return [_select_chip(hdus, chips, None if means_all(hdu) else hdu, name)]


def doubt_about(hdus: fits.HDUList, chips: list[Chip]) -> str | None:
    """Say, as what follows the file's name, why the choice of its chips may be wrong."""
    images = [hdus[chip.index] for chip in chips]
    name, way_out = meaning(hdu_name(images[0])), f"Pass hdu={chips[0].index} to confirm it."
    if chips[0].index > 0 and name.role is Role.UNKNOWN and not name.names_a_chip:
        return f"has no SCI extension, so {hdu_name(images[0])} is taken for its image. {way_out}"
    # Chips are stored alike, and errors and flags seldom have a WCS.
    kinds = {(hdu.header.get("BITPIX", 0) > 0, "CRVAL1" in hdu.header) for hdu in images}
    if name.role is Role.UNKNOWN and len(kinds) > 1:
        return (
            f"has {len(chips)} unlike images, which are taken for chips. If some are errors or "
            f"flags, pass hdu={chips[0].index}."
        )
    if chips == [Chip(chips[0].key, 0)]:
        for index, hdu in enumerate(hdus[1:], 1):
            other = meaning(hdu_name(hdu))
            unexplained = other.role is Role.UNKNOWN and MAP_CARD not in hdu.header
            if unexplained and image_shape(hdu) == image_shape(hdus[0]):
                return (
                    f"has a second image in HDU {index}, which is not read. If it holds errors or "
                    "flags, set its EXTNAME to ERR or DQ; if not, pass hdu=0."
                )
    return None


def means_all(hdu: object) -> bool:
    """Tell whether ``hdu`` asks for every chip."""
    return isinstance(hdu, str) and hdu.strip().lower() == "all"


def _select_chip(hdus: fits.HDUList, chips: list[Chip], hdu: HduKey | None, name: str) -> Chip:
    if hdu is None:
        if len(chips) == 1:
            return chips[0]
        if not chips:
            raise ValueError(f"{name} holds no image.")
        raise ValueError(
            f'{name} has {len(chips)} chips.{_offer(chips)} For a mosaic of all, pass hdu="all".'
        )
    wanted = _normalised(hdu)
    for chip in chips:
        if wanted in (chip.key, chip.key[0]):
            return chip
    for index, candidate in enumerate(hdus):
        aliases = (index, index - len(hdus), _key(candidate), hdu_name(candidate))
        if wanted in aliases and image_shape(candidate):
            within = [chip for chip in chips if chip.index == index]
            if len(within) > 1:
                return _select_chip(hdus, within, None, name)
            return within[0] if within else Chip(_key(candidate), index)
    raise ValueError(f"{name} has no image in HDU {hdu!r}.{_offer(chips)}")


def extensions_of(hdus: fits.HDUList, chips: list[Chip], chip: Chip) -> list[Extension]:
    """Return the HDUs beside a chip's own that look like its errors, weights or flags."""
    if chip not in chips:
        return []
    starts = sorted({other.index for other in chips})
    owners = {index: meaning(hdu_name(hdus[index])).owner for index in starts}
    named = []
    for index, hdu in enumerate(hdus):
        role, owner = meaning(hdu_name(hdu))
        is_image = image_shape(hdu) or "PIXVALUE" in hdu.header
        if role in (Role.SCIENCE, Role.OTHER, Role.UNKNOWN) or MAP_CARD in hdu.header:
            continue
        if owner and owner in owners.values() and owner != owners[chip.index]:
            continue
        if index not in starts and (is_image or not hdu.size):
            named.append(Extension(hdu, index, role, owner in ((), owners[chip.index])))
    by_name = [one for one in named if one.is_sure and meaning(hdu_name(one.hdu)).owner]
    if len(set(owners.values())) == len(starts) and by_name:
        return named if len(starts) == 1 else by_name
    if len(starts) == 1 and len({_version(one.hdu) for one in named}) == 1:
        return named
    if len({_version(hdus[index]) for index in starts}) == len(starts):
        return [one for one in named if _version(one.hdu) == _version(hdus[chip.index])]
    end = min((start for start in starts if start > chip.index), default=len(hdus))
    return [one for one in named if chip.index < one.index < end]


def chip_header(hdus: fits.HDUList, chip: Chip) -> fits.Header:
    """Return a chip's own cards. Those of a WFPC2 cube's planes are rows of a table."""
    if chip.plane is None:
        return hdus[chip.index].header
    table = hdus[1].data if len(hdus) > 1 and not hdus[1].is_image else None
    if table is None or len(table) <= chip.plane:
        # The primary header describes the first plane alone.
        return hdus[0].header if chip.plane == 0 else fits.Header({"DETECTOR": chip.plane + 1})
    header = fits.Header()
    for key in table.names:
        value = table[key][chip.plane]
        if isinstance(value, str):
            header[key] = value.strip()
        elif np.ndim(value) == 0 and np.isfinite(value):
            header[key] = value.item()
    return header


def _normalised(hdu: object) -> HduKey:
    if isinstance(hdu, numbers.Integral):
        return int(hdu)
    if isinstance(hdu, str):
        name, _, version = (part.strip() for part in hdu.partition(","))
        if version.isdecimal() or not version:
            return (name.upper(), int(version)) if version else name.upper()
    elif isinstance(hdu, tuple | list) and len(hdu) == 2 and isinstance(hdu[1], numbers.Integral):
        return str(hdu[0]).strip().upper(), int(hdu[1])
    raise ValueError(f'hdu must be a number, a name or a pair such as ("SCI", 2), not {hdu!r}.')


def _offer(chips: list[Chip]) -> str:
    options = [f'hdu=("{name}", {version})' for name, version in (chip.key for chip in chips)]
    if len(options) > 4:
        options = [*options[:2], "...", options[-1]]
    return f" Pass {' or '.join(options)}." if options else ""


def hdu_name(hdu: Hdu) -> str:
    """Return the name of an HDU in capitals."""
    default = "PRIMARY" if isinstance(hdu, fits.PrimaryHDU) else ""
    return str(header_value(hdu.header, "EXTNAME", default)).strip().upper()


def _key(hdu: Hdu) -> tuple[str, int]:
    return hdu_name(hdu), _version(hdu)


def _version(hdu: Hdu) -> int:
    version = header_value(hdu.header, "EXTVER")
    return int(version) if isinstance(version, int | float) else 1
