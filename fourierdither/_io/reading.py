"""Files to frames."""

from __future__ import annotations

import mmap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData, NDData

from .._core.errors import Rank, some, warn
from .._core.memory import total_memory
from .._core.parallel import with_bar
from .._nddata.headers import frame_name
from .consistency import matching_frames
from .file_frames import frames_of
from .formats.fits_frames import check_count
from .formats.fitsfile import Source, label
from .formats.layout import means_all
from .formats.storage import forget_unpacked, keep_mapped
from .lists.file_lists import Sources, collect_sources, path_of
from .open_frame import MOST_MAPPED_FILES, OpenFrame
from .provenance import files_behind, recording_inputs, remember, remember_beside, short_names
from .request import Request
from .strays import NO_IMAGE

Finish = Callable[[OpenFrame, str | None], NDData]

# The files of so few frames stay in memory, as one dither of a camera's chips does. More frames are
# mapped a part at a time, so that memory does not grow with them.
_FEW_FRAMES = 9
_BYTES_PER_PIXEL = 12  # with errors and flags


def read_frames(
    source: Sources,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    unit: str | u.UnitBase | None = None,
    good_flags: int | str | Sequence[int] | None = None,
    gain: float | u.Quantity | None = None,
    read_noise: float | u.Quantity | None = None,
    color: str | None = None,
    allow_mixed: bool = False,
    progress: bool = False,
) -> list[CCDData]:
    """Read dithered frames with their units, errors, masks and full WCS.

    Files of Hubble, JWST, Roman, Spitzer, WISE, Kepler, TESS, LORRI and DECam are recognised by
    their headers or names. Any other is read as a plain or ccdproc image.

    Parameters
    ----------
    source : str, path-like, `~astropy.io.fits.HDUList`, ``ImageFileCollection``, or a list
        Files, patterns such as ``"*_flc.fits"``, folders, association files, or ``"@name"``
        for a text file with one of these on each line. The files of a pattern or folder are sorted
        by name.
    hdu : int, str or (str, int), optional
        The image to read, such as ``("SCI", 2)``. Needed only if the files have several chips.
        ``"all"`` reads every chip of every file, for a mosaic.
    unit : str or `~astropy.units.Unit`, optional
        The unit of the pixels, in place of the header's. Values are not converted.
    good_flags : int, str or list of int, optional
        The data-quality bits that do not mask a pixel, in place of the instrument's: ``80``,
        ``[16, 64]`` or ``"16,64"``. ``0`` masks every flagged pixel, ``"~513"`` only those
        with bit 1 or 512. In a pixel file they are the flags that do not rule out a cadence.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per count. By default 1 for frames in electrons, or else the header's.
    read_noise : float or `~astropy.units.Quantity`, optional
        In electrons. If given, frames without an error array get their photon and read noise.
    color : {"r", "g", "b"}, optional
        For a colour camera, the raw pixels of one colour, as frames of half the size. Green gives
        two frames for each exposure. Of a cube of three planes, the plane of that colour.
    allow_mixed : bool
        Whether to accept frames whose headers state different filters, detectors or gain settings.
    progress : bool
        Whether to show a progress bar, on a terminal.

    Returns
    -------
    list of `~astropy.nddata.CCDData`
        A frame for each chip, each plane of a cube and each good cadence of a pixel file. An
        exposure that is given twice is returned once, with a warning.

    Raises
    ------
    OSError
        If a file is missing, damaged or not FITS.
    ValueError
        If the frames are of different filters or detectors, or a file needs ``hdu`` or ``unit``.

    Examples
    --------
    >>> frames = read_frames("*_flc.fits", hdu=("SCI", 2))  # doctest: +SKIP
    """
    request = Request(hdu, unit, good_flags, gain, read_noise, color, allow_mixed)
    try:
        return _frames(source, request, partial(OpenFrame.loaded, mappings={}), progress)
    finally:
        forget_unpacked()


def open_frames(source: Sources, *, progress: bool = False, **arguments: Any) -> list[NDData]:
    """Do as `read_frames`, but leave the pixels in their files, as `LazyImage` objects.

    A mask holds what is flagged or saturated, but not what is merely NaN or infinite.
    """
    frames = _frames(source, Request(**arguments), OpenFrame.lazy, progress)
    size = _BYTES_PER_PIXEL * sum(frame.data.size for frame in frames)
    is_small = len(frames) <= _FEW_FRAMES and size < total_memory() / 4
    keep_mapped(files_behind(frame_name(frame.meta) or "" for frame in frames if is_small))
    return frames


def _frames(source: Sources, request: Request, finish: Finish, progress: bool) -> list[NDData]:
    with recording_inputs() as others:
        sources = collect_sources(source)
    check_count(len(sources), "there are")
    names = dict(zip(map(id, sources), short_names([*map(path_of, sources)]), strict=True))
    frames: list[NDData] = []
    counted = 0
    for item, opened in _files_of_frames(sources, request, progress):
        # A pixel file counts as one: its cadences are tiny, and a user picks among them.
        counted += sum(not frame.is_cadence for frame in opened) or 1
        check_count(counted, f"with {label(item)} there are")
        name, path = names[id(item)], path_of(item)
        for frame in opened:
            frames.append(finish(frame, name))
            if name and path:
                remember(name + frame.qualifier, [path, *frame.companions])
                remember_beside(name + frame.qualifier, others)
        if len(frames) == len(opened):
            _check_memory(frames, len(sources), label(item))
    request.remarks.issue()
    return matching_frames(frames, any_chip=means_all(request.hdu), allow_mixed=request.allow_mixed)


def _files_of_frames(
    sources: list[Source], request: Request, progress: bool
) -> Iterator[tuple[Source, list[OpenFrame]]]:
    """Yield each file with its frames. Strays count as frames only if there is nothing else."""
    strays: dict[str, list[Source]] = {}
    for item in with_bar(sources, len(sources), "Opening files") if progress else sources:
        opened = frames_of(item, request, skip_stray=True)
        if isinstance(opened, str):
            strays.setdefault(opened, []).append(item)
        else:
            yield item, opened
    if sum(map(len, strays.values())) == len(sources):
        kind = max(strays, key=lambda kind: (kind != NO_IMAGE, len(strays[kind])))
        for item in strays.pop(kind):
            opened = frames_of(item, request, skip_stray=False)
            assert not isinstance(opened, str)
            yield item, opened
    strays.pop(NO_IMAGE, None)
    for kind, items in strays.items():
        which = "which is" if len(items) == 1 else "each of which is"
        warn(f"left out {some(map(label, items))}, {which} {kind}, not a frame.", Rank.HANDLED)


def _check_memory(first: list[NDData], n_files: int, file: str) -> None:
    """Refuse after one file what the system would end the process for after many."""
    arrays = [
        array
        for frame in first
        for array in (frame.data, frame.mask, getattr(frame.uncertainty, "array", None))
        if isinstance(array, np.ndarray)
    ]
    unmapped_files = max(n_files - MOST_MAPPED_FILES, 0)
    needed = sum(a.nbytes * (unmapped_files if _is_mapped(a) else n_files) for a in arrays)
    if needed > total_memory():
        raise MemoryError(
            f"{n_files} files like {file} need {needed / 1e9:.1f} GB of memory, and there are "
            f"{total_memory() / 1e9:.1f} GB. Combine fewer at a time, or cut out a part first."
        )


def _is_mapped(pixels: object) -> bool:
    while isinstance(pixels, np.ndarray):
        pixels = pixels.base
    return isinstance(pixels, mmap.mmap)
