"""The pixels of a result, and of a frame behind it, that the plots show."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._analysis.closeups import around, brightest
from .._analysis.masked_image import MaskedImage
from .._core.frame import Frame
from .._nddata.headers import header_value
from .base import Workings
from .fourier import FourierCombiner
from .mosaic import MosaicCombiner


@dataclass(frozen=True)
class View:
    """Values with NaN where they are bad, and where they lie on the pixels of ``grid``."""

    title: str
    values: NDArray[Any]
    grid: str
    origin: tuple[int, int] = (0, 0)
    """The (y, x) of the first value."""
    pixel: tuple[int, int] = (1, 1)
    """The rows and columns that each value spans."""


def of_result(image: NDData, *, zoom: bool) -> View:
    """Return a superimage or a mosaic, or the surroundings of a bright source in it."""
    values, origin = masked(image), (0, 0)
    if zoom:
        values, origin = around(values, brightest(values, sampling(image)), sampling(image))
    return View(kind(image).capitalize(), values, kind(image), origin)


def of_frame(combiner: FourierCombiner | MosaicCombiner, image: NDData, *, zoom: bool) -> View:
    """Return the reference frame, or one frame's view of the source that `of_result` picks."""
    workings = Workings.of(combiner)
    if isinstance(combiner, MosaicCombiner):
        return _behind_mosaic(workings, image, zoom)
    values, (ky, kx) = workings.reference_cutout(), combiner.pattern.subsample
    same_grid = on_detector_grid(image) and image.data.shape == (
        values.shape[0] * ky,
        values.shape[1] * kx,
    )
    top = left = 0
    if zoom:
        peak = _peak(image) / (ky, kx) if same_grid else _peak_in_region(workings, image)
        near, (top, left) = around(values, brightest(values) if peak is None else peak)
        values = near.astype(values.dtype, copy=False)
    if not same_grid:
        return View("Reference frame", values, "input", (top, left))
    return View("Reference frame", values, "superimage", (top * ky, left * kx), (ky, kx))


def _peak_in_region(workings: Workings, image: NDData) -> NDArray[Any] | None:
    """Find the source of a rectified or sliced image in the combiner's region, through the sky."""
    wcs, region = workings.prepared.images[workings.prepared.reference].wcs, workings.region
    if region is None or wcs is None or image.wcs is None:
        return None
    x, y = wcs.world_to_pixel(image.wcs.pixel_to_world(*_peak(image)[::-1]))
    return np.array([y - region.y0, x - region.x0])


def _behind_mosaic(workings: Workings, image: NDData, zoom: bool) -> View:
    frame, centre = workings.reference, None
    title = "Reference frame"
    whole = image.data.shape == workings.coverage.shape
    if zoom and whole and (found := _frame_under(workings, *_peak(image)[::-1])):
        title = title if found[0] is frame else "One frame"
        frame, centre = found[0], found[1][::-1]
    values = np.where(frame.read_bad(frame.box), np.nan, frame.data[frame.box.slices])
    origin = (0, 0)
    if zoom:
        values, origin = around(values, brightest(values) if centre is None else centre)
    return View(title, values, "input", origin)


def _frame_under(workings: Workings, x: float, y: float) -> tuple[Frame, NDArray[Any]] | None:
    """Return a frame that covers a pixel of the mosaic, and the (x, y) in it.

    That is the reference, if it can be.
    """
    place = workings.coverage.grid((x, y))
    for frame in (workings.reference, *workings.prepared.frames_in_use):
        if frame.pixel_map is not None:
            pixel = frame.pixel_map.locate(place)
            if ((pixel >= -0.5) & (pixel + 0.5 < frame.data.shape[::-1])).all():
                return frame, pixel
    return None


def _peak(image: NDData) -> NDArray[np.intp]:
    return brightest(masked(image), sampling(image))


def masked(image: NDData) -> NDArray[Any]:
    """Return an image's values, with NaN where they are masked."""
    planes = MaskedImage.of(image)
    return np.where(planes.bad, np.nan, planes.data)


def kind(image: NDData) -> str:
    """Return what the image is called."""
    return "mosaic" if header_value(image.meta, "FDMETHOD") == "mosaic" else "superimage"


def on_detector_grid(image: NDData) -> bool:
    """Tell whether an image's axes are still those of the reference frame."""
    return kind(image) != "mosaic" and header_value(image.meta, "FDZOOMX") is None


def sampling(image: NDData) -> tuple[float, float]:
    """Return an image's pixels per input pixel, along y and x."""
    step = header_value(image.meta, "FDSTEP", 1)  # one colour has every second raw pixel
    along_y, along_x = (
        step
        * header_value(image.meta, f"FDSUB{axis}", 1)
        / header_value(image.meta, f"FDZOOM{axis}", 1)
        for axis in "YX"
    )
    return along_y, along_x
