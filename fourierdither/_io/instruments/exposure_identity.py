"""What the chips of one exposure have in common, in one file or in a file each."""

from __future__ import annotations

from astropy.io import fits

from ..._nddata.headers import header_value
from ..formats.fitsfile import Source
from ..lists.file_lists import path_of
from .filenames import exposure_root
from .table import identify

# A shorter name of a chip, such as "2", could be any part of a file's name.
_SHORTEST_IN_NAME = 4


def chip_of(header: fits.Header) -> str:
    """Return the name that a header gives its chip; empty if it gives none."""
    values = (header_value(header, key, "") for key in identify(header).chip_keys)
    return " ".join(str(value).strip() for value in values).strip()


def exposure_of(source: Source, header: fits.Header | None = None) -> object:
    """Return what identifies a file's exposure. With a header, other files may share it."""
    path = path_of(source)
    if header is not None:
        stated = [header_value(header, key) for key in identify(header).exposure_keys]
        chip, root = chip_of(header).lower(), exposure_root(path.name).lower() if path else ""
        if len(chip) >= _SHORTEST_IN_NAME and chip in root:
            return stated, root.replace(chip, "")
        if any(stated):
            return stated
    return path.resolve() if path else id(source)
