"""The frames of one file of any format, with the noise and the colour that were asked for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from astropy.io import fits
from astropy.nddata import StdDevUncertainty

from .._core.errors import Rank
from .._nddata.headers import header_value
from .formats.asdf_files import is_asdf
from .formats.cubes import has_color_planes
from .formats.fits_frames import image_frames
from .formats.fitsfile import Source, damage_reported, image_shape, label, open_fits
from .formats.hdu_images import image_planes
from .formats.layout import Chip, find_chips, means_all
from .instruments.bayer import (
    bayer_pattern,
    color_sites,
    forget_pattern,
    greens_disagree,
    shows_colors,
)
from .instruments.cadences import cadence_frames, cadence_table
from .instruments.exposure_identity import exposure_of
from .instruments.noise import detector_noise
from .instruments.roman import roman_frame
from .instruments.table import identify
from .lists.file_lists import Sources, collect_sources
from .open_frame import OpenFrame
from .remarks import Remarks
from .request import Request
from .strays import NO_IMAGE, OUR_OWN, stray_kind


def frames_of(source: Source, request: Request, *, skip_stray: bool) -> list[OpenFrame] | str:
    """Return a file's frames. With ``skip_stray``, a file that is no frame gives what it is."""
    if isinstance(source, Path) and is_asdf(source):
        frame = roman_frame(source, request)
        if frame is None and not skip_stray:
            raise ValueError(f"{source} is no Roman level 2 file: it has no image in roman.data.")
        return NO_IMAGE if frame is None else _finished([frame], source, request)
    with open_fits(source) as hdus:
        with damage_reported(source):
            chips, table = find_chips(hdus), cadence_table(hdus)
        if table is not None and (request.hdu in (None, 1) or means_all(request.hdu)):
            return _finished(cadence_frames(source, hdus, request), source, request)
        if skip_stray and table is None and (kind := stray_kind(hdus, chips)):
            return kind
        return _finished(image_frames(source, hdus, chips, request), source, request)


def list_chips(source: Sources) -> list[tuple[str, int]]:
    """Return the ``hdu`` of each chip in the first file of frames; nothing if it has only one."""
    return _first_file(source).chips


def has_colors(source: Sources) -> bool:
    """Tell whether the first file of frames is from a colour camera, raw or in three planes."""
    return _first_file(source).has_colors


def without_results(files: list[Path], suspects: Iterable[Path]) -> list[Path]:
    """Leave out those ``suspects`` that this package wrote, if there are frames beside them."""
    results = {path for path in suspects if _kind_of(path) in OUR_OWN}
    rest = [path for path in files if path not in results]
    return rest if results and any(_kind_of(path) is None for path in rest) else files


def _kind_of(path: Path) -> str | None:
    """Return what kind of stray a file is; None if it has frames."""
    if is_asdf(path):
        return None
    with open_fits(path) as hdus, damage_reported(path):
        return None if cadence_table(hdus) is not None else stray_kind(hdus, find_chips(hdus))


class _Contents(NamedTuple):
    chips: list[tuple[str, int]]
    has_colors: bool


def _first_file(source: Sources) -> _Contents:
    """Describe the first file that is no stray, or else the very first."""
    first = None
    for item in collect_sources(source):
        if is_asdf(item):
            return _Contents([], False)
        with open_fits(item) as hdus:
            with damage_reported(item):
                chips = find_chips(hdus)
            found = _contents(item, hdus, chips)
            if cadence_table(hdus) is not None or not stray_kind(hdus, chips):
                return found
        first = first or found
    assert first is not None
    return first


def _contents(source: Source, hdus: fits.HDUList, chips: list[Chip]) -> _Contents:
    primary, image = hdus[0].header, hdus[chips[0].index if chips else 0]
    several = len(chips) > 1 and identify(primary).images_are == "chips"
    is_raw = any(map(bayer_pattern, (primary, image.header)))
    if is_raw and chips:
        is_raw = shows_colors(image_planes(image, source, Remarks())[0])
    return _Contents(
        [chip.key for chip in chips] if several else [],
        is_raw or has_color_planes(image.header, image_shape(image)),
    )


def _finished(frames: Iterable[OpenFrame], source: Source, request: Request) -> list[OpenFrame]:
    finished = (_with_noise(frame, request, label(source)) for frame in frames)
    return [site for frame in finished for site in _of_color(frame, source, request)]


def _with_noise(frame: OpenFrame, request: Request, file: str) -> OpenFrame:
    if request.read_noise is None:
        return frame
    if frame.errors is not None:
        request.remarks.add(
            file, "has errors of its own, so gain and read noise are not used.", rank=Rank.HANDLED
        )
        return frame
    errors = detector_noise(
        frame.data, frame.unit, frame.header, request.gain, request.read_noise, file
    )
    return replace(frame, errors=errors, error_kind=StdDevUncertainty)


def _of_color(frame: OpenFrame, source: Source, request: Request) -> Iterator[OpenFrame]:
    if request.color is None and bayer_pattern(frame.header) and not shows_colors(frame.data):
        forget_pattern(frame.header)
        request.remarks.add(
            label(source),
            "has a BAYERPAT card, but its pixels show no pattern of colours, so it is taken to be "
            "monochrome.",
            rank=Rank.HANDLED,
        )
    if request.color in (None, header_value(frame.header, "FDCOLOR")):
        yield frame
        return
    assert request.color is not None
    file, n_rows = label(source), len(frame.data)
    greens = tuple(color_sites(frame.header, n_rows, "g", file))
    if greens not in request.rows_swapped:
        request.rows_swapped[greens] = greens_disagree(frame.data, greens)
    sites = color_sites(frame.header, n_rows, request.color, file)
    if request.rows_swapped[greens]:
        sites = [site._replace(y0=1 - site.y0) for site in reversed(sites)]
        request.remarks.add(
            file,
            "has its green pixels elsewhere than BAYERPAT says, so its rows are taken to be in the "
            "other order. Check that red and blue are not swapped, and change ROWORDER to say so.",
        )
    if frame.exposure is None:
        frame = replace(frame, exposure=(exposure_of(source), frame.qualifier))
    for number, site in enumerate(sites, 1):
        yield frame.site(site, request.color, f"[g{number}]" if len(sites) > 1 else "")
