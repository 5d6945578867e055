"""Files of frames, superimages and typed tables, in and out."""

from .file_frames import has_colors, list_chips, without_results
from .lists.file_lists import expand_sources
from .output.atomic import atomic_path, check_output

__all__ = [
    "atomic_path",
    "check_output",
    "expand_sources",
    "has_colors",
    "list_chips",
    "without_results",
]
