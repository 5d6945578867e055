"""What ``align_to`` names, as stars on the sky: a catalogue's, or those found in an image."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.errors import FourierDitherWarning
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.silence import silenced
from .._io.formats.asdf_files import is_asdf
from .._io.formats.grids import has_image
from .._io.lists.catalogues import is_fits, read_catalogue
from .._io.provenance import note_input
from .._io.reading import open_frames
from .._nddata.areas import central_pixel_area
from .._nddata.astrometry import Sky, is_celestial
from .._nddata.axes import Axes, pixels_at
from .._nddata.frames import to_frames
from .._nddata.headers import frame_name, header_value
from .._nddata.sky_stars import SkyStars, table_stars
from .._nddata.times import time_span
from .._registration.reference_stars import ReferenceStars
from .._stars.finder import StarFinder
from .gathering import collect
from .tracking import SEARCH, is_tracked, target_position

Array = NDArray[np.float64]
AlignTo: TypeAlias = Table | SkyCoord | NDData | str | os.PathLike[str]

TARGET_CARDS = ("FDTARGRA", "FDTARGDE")
"""Where a result that was aligned on a moving target shows it, since its own header no longer
tells."""

# An image is searched this share of the frames' extent beyond them, for their headers' error.
_SEARCH_MARGIN = 0.5


@dataclass(frozen=True)
class Anchors:
    """All that the commands ask of the alignment. The combiners take it as ``align_to``."""

    align_to: AlignTo | None = None
    like: Path | None = None
    """An image whose stars are only compared with the frames'."""
    sibling: SkyStars | ReferenceStars | None = None
    """The stars of another filter of the same command, which are tried before ``align_to``."""


def gives_wcs(align_to: object) -> bool:
    """Tell whether frames that have no WCS get one from this ``align_to``."""
    if isinstance(align_to, Anchors):
        return align_to.align_to is not None or isinstance(align_to.sibling, SkyStars)
    return align_to is not None


def read_anchor(given: object, images: Sequence[NDData], runner: Runner) -> SkyStars:
    """Return the stars of a catalogue or an image, as they stood when some frames were taken."""
    name = "the catalogue"
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path} to align to.")
        note_input(path)
        if is_asdf(path) or (is_fits(path) and has_image(path)):
            return _image_stars(_opened(path), path.name, images, runner)
        given, name = read_catalogue(path), path.name
    if isinstance(given, Table | SkyCoord):
        return table_stars(given, name, _year(images))
    if isinstance(given, fits.HDUList):
        return _image_stars(_opened(given), "the image", images, runner)
    if isinstance(given, NDData | Cutout2D):
        chips = collect([given])
        return _image_stars(chips, frame_name(chips[0].meta) or "the image", images, runner)
    raise TypeError(
        "align_to must be a Table or a SkyCoord of stars, an image with a WCS, or the path of "
        f"either; got a {type(given).__name__}."
    )


def _opened(source: Path | fits.HDUList) -> list[NDData]:
    # Only its stars' places matter, so neither its unit nor what is odd about it as a frame does.
    with silenced(FourierDitherWarning):
        return open_frames([source], hdu="all", unit="", allow_mixed=True)


def _year(images: Sequence[NDData]) -> float | None:
    """Return the mean time of the frames as a Julian year; a date alone is precise enough."""
    days = [span[1] for span in map(time_span, images) if span]
    if days:
        return float(Time(np.mean(days), format="mjd", scale="tai").jyear)
    for image in images:
        in_wcs = image.wcs.wcs.dateobs if isinstance(image.wcs, WCS) else ""
        try:
            return float(Time(str(header_value(image.meta, "DATE-OBS", in_wcs)), scale="tai").jyear)
        except ValueError:
            continue
    return None


def _image_stars(
    chips: list[NDData], name: str, images: Sequence[NDData], runner: Runner
) -> SkyStars:
    """Return the sources that the finder sees in the chips of an image, the brightest first."""
    if not all(is_celestial(chip.wcs) for chip in chips):
        raise ValueError(f"{name} has no celestial WCS, so it cannot say where its stars are.")
    standard, frames = chips[0].wcs, to_frames(chips, runner, keep_empty=True)
    follows = is_tracked(chips[0].meta) and header_value(chips[0].meta, "FDOFFSRC") != "wcs"
    boxes = {
        n: frame.box if follows else _near(chip, frame.box, images)
        for n, (chip, frame) in enumerate(zip(chips, frames, strict=True))
        if np.isfinite(frame.median)
    }
    vectors, variances, fluxes = [np.empty((0, 3))], [np.empty(0)], [np.empty(0)]
    for n, (sources, noise) in StarFinder(runner).find(frames, boxes).items():
        if len(sources):
            wcs, box = chips[n].wcs, frames[n].box
            vectors.append(Sky(name, wcs, standard, box).vectors(sources.pixels))
            # The Cramer-Rao bound on the place of a Gaussian of that width and flux, on the sky.
            bound = 8 * np.pi * sources.width**4 * (noise / sources.flux.clip(noise)) ** 2
            variances.append(bound * central_pixel_area(wcs, box.shape))
            fluxes.append(sources.flux)
    order = np.argsort(-np.concatenate(fluxes), kind="stable")
    directions, errors = (np.concatenate(column)[order] for column in (vectors, variances))
    stars = SkyStars(name, Axes(standard), directions, errors, is_sorted=True)
    return replace(stars, target=_target(stars, chips[0])) if follows else stars


def _near(chip: NDData, whole: Box, images: Sequence[NDData]) -> Box:
    """Return the part of an image that the frames may show, so that its best stars are found."""
    located = [image for image in images if is_celestial(image.wcs)]
    if not located or not isinstance(chip.wcs, WCS) or chip.wcs.has_distortion:
        return whole
    corners = []
    for image in located:
        box = Box.of(np.shape(image.data))
        pixels = np.array([(x, y) for x in (box.x0, box.x1) for y in (box.y0, box.y1)], float)
        corners.append(Sky("a frame", image.wcs, chip.wcs, box).vectors(pixels))
    pixels = pixels_at(chip.wcs, np.concatenate(corners))
    if not np.isfinite(pixels).all():
        return whole
    (x0, y0), (x1, y1) = np.clip([pixels.min(axis=0), pixels.max(axis=0)], -1e9, 1e9).tolist()
    margin = int(_SEARCH_MARGIN * max(x1 - x0, y1 - y0))
    return Box(int(y0), int(y1), int(x0), int(x1)).grown(margin).overlap(whole)


def _target(stars: SkyStars, image: NDData) -> Array | None:
    """Return the direction of the brightest source near where the header puts a moving target."""
    if not len(stars.vectors):
        return None
    recorded = [header_value(image.meta, key) for key in TARGET_CARDS]
    position = target_position(image.meta) if None in recorded else recorded
    if position is None:
        return stars.vectors[0]
    stated = stars.axes.vectors_of(SkyCoord(*position, unit="deg"))
    side = np.sqrt(central_pixel_area(image.wcs, np.shape(image.data)))
    reach = SEARCH * side * header_value(image.meta, "FDSUBX", 1)
    # With none near, the image is of a part that the user chose, and the first is its brightest.
    return stars.vectors[np.argmax(np.linalg.norm(stars.vectors - stated, axis=1) < reach)]
