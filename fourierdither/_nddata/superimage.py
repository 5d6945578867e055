"""Plain arrays to a CCDData: the superimage's flux convention and header."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.frame import Planes
from .exposures import PART_CARDS, raw_sampling
from .grid_cards import describe_finer_grid, describe_new_grid, forget_chip
from .headers import FRAME_NAME, descriptive_header, escape, header_value, unescape
from .times import clear_times, describe_times, times_in_wcs
from .wcs import subsampled_wcs

FORMAT_VERSION = 3

_OUR_CARD = re.compile(
    r"FD(FORMAT|VERS|METHOD|SUB[XY]|ORIG[XY]|SIZE[XY]|OFFSRC|REF|NINPUT|NUSED|FLUX|THRESH"
    r"|ETAF|NOISE|COND|ALIAS|TROUGH|RIPPLE|SCENEL?|KAPPA|SIPERR|WIENER|ZOOM[XY]|RECIPE|DEMO"
    r"|ALIGN|AL(STAR|DX|DY|RMS)|TARG(RA|DE)"
    r"|SET|AREA|DEPTH|SHARE|STEP|(IN|OK|DX|DY|WT|SC|BG|RJ)\d{4,})"
)
# Statements about the reference's own file, pixel values or extent.
_STALE_CARD = re.compile(
    rf"{FRAME_NAME}|FILENAME|BUNIT|DATA(MIN|MAX|MEAN)|GOOD(MIN|MAX|MEAN)|SNR(MIN|MAX|MEAN)"
    r"|NGOODPIX|MDRIZSKY|SATURATE|(DATA|TRIM|BIAS|CCD)SEC|IMAGE[WH]|S_REGION|OC[XY]1[01]"
    r"|BAYERPAT|[XY]BAYROFF|BAYOFF[XY]|EFFGAIN|DATAMODL"
)

Entry = tuple[str, Any, str]


@dataclass(frozen=True)
class Inputs:
    """What was done with each input frame, those that were left out too."""

    reference: int
    names: list[str]
    used: NDArray[np.bool_]
    offsets_from: str
    offsets: NDArray[np.float64]
    weights: NDArray[np.float64]
    scales: NDArray[np.float64]
    backgrounds: NDArray[np.float64]
    rejected: NDArray[np.integer[Any]] | None
    """How many outliers each frame had; None if they were not looked for."""
    outlier_threshold: float | None
    alignment: Sequence[Entry] = ()
    """The cards that say what the set was tied to."""


@dataclass(frozen=True)
class Recipe:
    """How a superimage or a mosaic was made."""

    inputs: Inputs
    method: str
    subsample: tuple[float, float]
    """Output pixels per nominal pixel of the reference frame, as (Ky, Kx)."""
    origin: tuple[float, float] | None
    """The (x, y) of the reference pixel on which the first output pixel is centred.

    None on a grid that is not the reference's own.
    """
    flux_divided: bool
    """Whether values are per output pixel, so that sums hold: see `keeps_sums`."""
    wcs: WCS | None = None
    """That of a grid that is not the reference's own."""
    eta_f: float | None = None
    noise_amplification: float | None = None
    condition_number: float | None = None
    effective_gain: float | None = None
    cards: tuple[Entry, ...] = ()
    """More (keyword, value, comment) for the header."""


def is_surface_brightness(unit: u.UnitBase | None) -> bool:
    """Tell whether a unit is per solid angle, so that values do not depend on a pixel's area."""
    if unit is None:
        return False
    parts = u.Unit(getattr(unit, "physical_unit", unit))
    if isinstance(parts, u.UnrecognizedUnit):
        return False
    parts = parts.decompose()
    powers = dict(zip(parts.bases, parts.powers, strict=True))
    return powers.get(u.rad) == -2 or powers.get(u.beam) == -1


def keeps_sums(unit: u.UnitBase | None, conserve_flux: bool | None) -> bool:
    """Tell whether values are to be scaled by the area of the output pixel."""
    per_solid_angle = is_surface_brightness(unit)
    if conserve_flux and per_solid_angle:
        raise ValueError(
            f"conserve_flux=True would divide a surface brightness ({unit}), which does not "
            "depend on the size of a pixel. Leave conserve_flux at None."
        )
    return not per_solid_angle if conserve_flux is None else conserve_flux


def flux_factor(
    unit: u.UnitBase | None, subsample: tuple[float, float], conserve_flux: bool | None
) -> float:
    """Return what pixel values are multiplied by: 1 / (Kx Ky) to keep sums, or else 1."""
    return 1 / math.prod(subsample) if keeps_sums(unit, conserve_flux) else 1.0


def build_superimage(planes: Planes, images: Sequence[NDData], recipe: Recipe) -> CCDData:
    """Wrap the arrays, uncopied, with the reference's unit, a WCS and a header."""
    data, variance, mask = planes
    reference = images[recipe.inputs.reference]
    if recipe.origin is None:
        wcs = None if recipe.wcs is None else recipe.wcs.deepcopy()
    else:
        wcs = subsampled_wcs(reference.wcs, recipe.subsample, recipe.origin, data.shape)
    if wcs is not None:
        clear_times(wcs)
    return CCDData(
        data,
        unit=u.dimensionless_unscaled if reference.unit is None else reference.unit,
        uncertainty=None if variance is None else VarianceUncertainty(variance, copy=False),
        mask=mask,
        wcs=wcs,
        meta=_header(images, recipe, data.shape),
    )


def derived_header(image: NDData) -> fits.Header:
    """Return the header for a processed copy of a result, with the times that its WCS took over."""
    header = descriptive_header(image.meta)
    header.extend(times_in_wcs(image.wcs).items(), unique=True)
    return header


def input_names(meta: Mapping[Any, Any] | None) -> list[str]:
    """Return the names of the frames that a superimage's header records."""
    count = header_value(meta, "FDNINPUT", 0)
    names = (header_value(meta, f"FDIN{index:04d}") for index in range(count))
    return [unescape(str(name)) for name in names if name is not None]


def _header(images: Sequence[NDData], recipe: Recipe, shape: tuple[int, ...]) -> fits.Header:
    inputs, reference = recipe.inputs, images[recipe.inputs.reference]
    header = descriptive_header(reference.meta, drop=_is_stale)
    recipe = _in_raw_pixels(recipe, reference)
    describe_times(header, images, np.where(inputs.used, inputs.weights, 0))
    forget_chip(header, [image for image, used in zip(images, inputs.used, strict=True) if used])
    if recipe.origin is not None:
        describe_finer_grid(header, reference, recipe.subsample, recipe.origin)
    elif recipe.wcs is not None:
        describe_new_grid(header, reference, recipe.wcs, shape)
    entries = (*_settings(recipe, shape), *recipe.cards, *inputs.alignment, *_inputs(inputs))
    for key, value, comment in entries:
        if value is not None and (isinstance(value, str) or math.isfinite(value)):
            header.append(fits.Card(key, value, comment), end=True)
    return header


def _is_stale(key: str) -> bool:
    return bool(key in PART_CARDS or _STALE_CARD.fullmatch(key) or _OUR_CARD.fullmatch(key))


def _in_raw_pixels(recipe: Recipe, reference: NDData) -> Recipe:
    """Count the grid in the camera's pixels, of which one colour's frame has every second."""
    step, x0, y0 = raw_sampling(reference.meta)
    if step == 1:
        return recipe
    (ky, kx), origin = recipe.subsample, recipe.origin
    return replace(
        recipe,
        subsample=(ky / step, kx / step),
        origin=None if origin is None else (x0 + step * origin[0], y0 + step * origin[1]),
        cards=(("FDSTEP", step, "camera pixels per pixel of one colour's frame"), *recipe.cards),
    )


def _plain(number: float) -> float:
    """Return a whole number as an integer."""
    return int(number) if number == int(number) else float(number)


def _settings(recipe: Recipe, shape: tuple[int, ...]) -> list[Entry]:
    x0, y0 = (None, None) if recipe.origin is None else map(_plain, recipe.origin)
    return [
        ("FDFORMAT", FORMAT_VERSION, "version of the fourierdither output format"),
        ("FDVERS", _package_version(), "fourierdither"),
        ("FDMETHOD", recipe.method, "how aliases were eliminated (Lauer 1999)"),
        ("FDSUBX", _plain(recipe.subsample[1]), "output pixels per input pixel in x"),
        ("FDSUBY", _plain(recipe.subsample[0]), "output pixels per input pixel in y"),
        ("FDORIGX", x0, "reference x (from 0) of the first pixel"),
        ("FDORIGY", y0, "reference y (from 0) of the first pixel"),
        ("FDSIZEX", shape[1], "width of the superimage as combined"),
        ("FDSIZEY", shape[0], "height of the superimage as combined"),
        ("FDOFFSRC", recipe.inputs.offsets_from, "where the offsets came from"),
        ("FDREF", int(recipe.inputs.reference), "number (from 0) of the reference frame"),
        ("FDNINPUT", len(recipe.inputs.names), "frames given"),
        ("FDNUSED", int(np.count_nonzero(recipe.inputs.used)), "frames combined"),
        ("FDFLUX", bool(recipe.flux_divided), "values are per output pixel, so sums hold"),
        ("FDTHRESH", recipe.inputs.outlier_threshold, "[sigma] threshold of outlier rejection"),
        ("EFFGAIN", recipe.effective_gain, "electrons behind one unit of a source's sum"),
        ("FDETAF", recipe.eta_f, "the noise eta_F of Lauer 1999"),
        ("FDNOISE", recipe.noise_amplification, "noise over that of an ideal dither pattern"),
        ("FDCOND", recipe.condition_number, "condition number of the dither pattern"),
    ]


def _inputs(inputs: Inputs) -> Iterator[Entry]:
    for index, name in enumerate(inputs.names):
        number = f"{index:04d}"
        yield f"FDIN{number}", escape(name), ""
        yield f"FDOK{number}", bool(inputs.used[index]), "the frame was combined"
        yield f"FDDX{number}", float(inputs.offsets[index][0]), "[input px] offset in x"
        yield f"FDDY{number}", float(inputs.offsets[index][1]), "[input px] offset in y"
        yield f"FDWT{number}", float(inputs.weights[index]), "weight"
        yield f"FDSC{number}", float(inputs.scales[index]), "multiplier"
        yield f"FDBG{number}", float(inputs.backgrounds[index]), "background"
        if inputs.rejected is not None and inputs.used[index]:
            yield f"FDRJ{number}", int(inputs.rejected[index]), "pixels rejected as outliers"


@cache
def _package_version() -> str:
    try:
        return metadata.version("fourierdither")
    except metadata.PackageNotFoundError:
        return "unknown"
