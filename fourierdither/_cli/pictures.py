"""Figures written to files, without a display."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_format(path: Path) -> None:
    """Raise now if a picture could not be written under this name."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot draw {path}: its name must end in .png, .pdf, .svg or .jpg.")


def save(figure: Figure, path: Path, *, overwrite: bool, **keywords: Any) -> None:
    """Write a figure whole or not at all."""
    from .._io.output.atomic import atomic_path

    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, **keywords)
