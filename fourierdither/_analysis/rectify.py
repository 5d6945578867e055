"""Resample a superimage onto another grid, which sampling at the Nyquist rate allows."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.errors import warn
from .._core.geometry import Box
from .._core.parallel import Runner, serial_blas, worker_count
from .._core.silence import silenced
from .._nddata.areas import central_pixel_area, nominal_pixel_area
from .._nddata.astrometry import Sky
from .._nddata.axes import Axes, pixels_at, unit_vectors
from .._nddata.grid_cards import describe_new_grid
from .._nddata.headers import header_value
from .._nddata.superimage import FORMAT_VERSION, derived_header, is_surface_brightness
from .._nddata.times import clear_times
from .._nddata.wcs import subsampled_wcs
from .interpolation import interpolate
from .masked_image import MaskedImage
from .positions import Positions
from .psfs import psf_of, resampled_psf

Array = NDArray[np.float64]

_BLOCK = 256  # pixels of the superimage; the work arrays of such a block stay in the cache
_OUTLINE_POINTS = 33  # along a side; enough to follow its bow to a fraction of a pixel
# Sums over a band-limited image hold for samples up to twice as far apart as Nyquist's.
_MAX_COARSENING = 2.001
# Statements about the old grid.
_STALE_CARDS = ("FDORIGX", "FDORIGY", "FDSIZEX", "FDSIZEY", "FDSIPERR")


@serial_blas()
def rectify(
    superimage: NDData,
    wcs: WCS | fits.Header | None = None,
    shape: tuple[int, int] | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
) -> CCDData:
    """Resample a superimage to north up without distortion, or onto any WCS.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        A well-sampled image with a celestial WCS. It is not modified.
    wcs : `~astropy.wcs.WCS` or `~astropy.io.fits.Header`, optional
        The grid to resample onto. The default is a tangent projection with north up, whose
        square pixels are as wide as the shorter side of the superimage's.
    shape : (int, int), optional
        The result's (ny, nx). The default is the shape that ``wcs`` states, or else one that
        reaches the far side of the superimage.
    workers : int, optional
        The number of threads, which does not change the result. All available cores by default.
    progress : bool
        Whether to show a progress bar, on a terminal.

    Returns
    -------
    `~astropy.nddata.CCDData`
        Pixels outside the superimage are NaN and masked. Those within 4 pixels of its edge or of
        a masked pixel are masked too, and more where either cuts a bright source, which rings.
        A ``psf`` is resampled too.

    Notes
    -----
    Values are multiplied by the new pixel's area over the nominal one, so that zero points hold.
    They are kept as they are for a unit per solid angle, and for a superimage that was made with
    ``conserve_flux=False``. The result needs no pixel-area map if its WCS has no distortion.

    The variance is interpolated bilinearly, and allows for the noise that resampling removes at
    the Nyquist frequency. Its mean is right to 5%. Where an uneven dither pattern makes the
    superimage's variance differ between neighbouring pixels, single values can be off by as much
    as that difference. Pixels finer than the superimage's have correlated noise.
    """
    runner = Runner(worker_count(workers), progress)
    planes = MaskedImage.of(superimage)
    source = _celestial(superimage.wcs, planes.data.shape, "the superimage")
    target, shape = _target_grid(source, planes.data.shape, wcs, shape)
    old, new = _pixel_matrix(source), _pixel_matrix(target)
    coarsening = float(np.hypot(*new).max() / np.hypot(*old).max())
    _check_sampling(coarsening)
    image = NDData(planes.data, wcs=source, meta=superimage.meta, unit=superimage.unit)
    nominal = nominal_pixel_area(image)
    scale = central_pixel_area(target, shape) / nominal if nominal and _has_sums(image) else 1
    area = _reached(source, planes.data.shape, target, shape)
    result = None
    if not area.empty:
        positions = Positions.between(source, Box.of(planes.data.shape), target, area, coarsening)
        result = _resample(planes, superimage.meta, scale, positions, shape, runner)
    if result is None:
        raise ValueError(
            "no unmasked part of the superimage falls on the grid given. Check the WCS and the "
            "shape, or leave both out."
        )
    zoom = np.sqrt(abs(np.linalg.det(new))) / np.hypot(*old)
    clear_times(target)
    psf = resampled_psf(psf_of(superimage), _jacobian(source, planes.data.shape, target))
    return result.to_ccd(superimage.unit, target, _header(image, target, shape, zoom), psf)


def _jacobian(source: WCS, source_shape: tuple[int, ...], target: WCS) -> Array:
    """Return d(target's pixel) / d(source's pixel) at the middle of the source."""
    box = Box.of(source_shape)
    vectors = Sky("the superimage", source, target, box).vectors(box.centre + np.eye(3)[:, 1:])
    middle, right, up = pixels_at(target, vectors)
    return np.column_stack([right - middle, up - middle])


def _has_sums(image: NDData) -> bool:
    """Tell whether an image's values are per pixel of its own size."""
    version, kx, ky = (header_value(image.meta, key) for key in ("FDFORMAT", "FDSUBX", "FDSUBY"))
    # In format 1, FDFLUX is false wherever the division would have been by one.
    divided = header_value(image.meta, "FDFLUX", True) or version == kx == ky == 1
    return bool(divided) and not is_surface_brightness(image.unit)


def _celestial(wcs: Any, shape: tuple[int, ...], name: str) -> WCS:
    """Return a copy of any WCS as a FITS WCS of two celestial axes."""
    plain = subsampled_wcs(wcs, (1, 1), (0, 0), shape)
    if plain is None or not plain.is_celestial:
        raise ValueError(f"{name} has no celestial WCS, which rectifying needs.")
    return plain


def _pixel_matrix(wcs: WCS) -> Array:
    """Return the nominal pixel's sides, in degrees, as columns."""
    with silenced(RuntimeWarning):  # that CD overrides CDELT
        return np.asarray(wcs.pixel_scale_matrix)


def _target_grid(
    source: WCS, source_shape: tuple[int, ...], wcs: Any, shape: Any
) -> tuple[WCS, tuple[int, int]]:
    if shape is not None:
        shape = _valid_shape(shape)
    if wcs is None:
        wcs, shape = _north_up(source, source_shape, shape)
    elif isinstance(wcs, fits.Header):
        wcs = WCS(wcs)
    if shape is None:
        shape = getattr(wcs, "low_level_wcs", wcs).array_shape
    if shape is None or not all(shape):
        _, last = _extent(source, source_shape, _celestial(wcs, source_shape, "wcs"))
        shape = tuple(np.maximum(last[::-1] + 1, 1))
    return _celestial(wcs, shape, "wcs"), _valid_shape(shape)


def _valid_shape(shape: Any) -> tuple[int, int]:
    values = np.asarray(shape)
    if values.shape != (2,) or values.dtype.kind not in "iu" or values.min() < 1:
        raise ValueError(f"shape must be (ny, nx), two whole numbers above zero; got {shape!r}.")
    return int(values[0]), int(values[1])


def _north_up(
    source: WCS, source_shape: tuple[int, ...], shape: tuple[int, int] | None
) -> tuple[WCS, tuple[int, int]]:
    """Return the default grid: all of the superimage, or ``shape`` about its centre."""
    from reproject.mosaicking import find_optimal_celestial_wcs

    # reproject knows few kinds of axes. Its geometry holds for all, so it is shown a stand-in.
    axes, stand_in = Axes(source), source.deepcopy()
    names = {source.wcs.lng: "RA--", source.wcs.lat: "DEC-"}
    stand_in.wcs.ctype = [names[n] + kind[4:] for n, kind in enumerate(source.wcs.ctype)]
    stand_in.wcs.radesys = "ICRS"
    with silenced(RuntimeWarning):  # that CD overrides CDELT
        found = find_optimal_celestial_wcs([(source_shape, stand_in)])[0].wcs
    wcs = axes.new_wcs(unit_vectors(*found.crval))
    wcs.wcs.cdelt = np.abs(found.cdelt) * axes.north_up(np.array(Box.of(source_shape).centre))
    wcs.wcs.crpix = found.crpix
    # reproject fits the grid to the corners, and distortion can bow the sides out beyond them.
    first, last = _extent(source, source_shape, wcs)
    whole = last - first + 1
    size = whole if shape is None else np.array(shape[::-1])
    wcs.wcs.crpix += (size - whole) // 2 - first
    return wcs, (int(size[1]), int(size[0]))


def _extent(source: WCS, source_shape: tuple[int, ...], target: WCS) -> NDArray[np.intp]:
    """Return the first and the last (x, y) of the target's pixels that the source reaches."""
    grid = np.meshgrid(*(np.linspace(0, size - 1, _OUTLINE_POINTS) for size in source_shape[::-1]))
    sky = Sky("the superimage", source, target, Box.of(source_shape))
    found = np.nan_to_num(pixels_at(target, sky.vectors(np.reshape(grid, (2, -1)).T))).T
    return np.rint([found.min(axis=1), found.max(axis=1)]).astype(np.intp)


def _reached(
    source: WCS, source_shape: tuple[int, ...], target: WCS, shape: tuple[int, int]
) -> Box:
    """Return a part of the target that holds all of the source that falls on it."""
    if target.has_distortion or target.wcs.ctype[0][5:8] != "TAN":
        return Box.of(shape)  # such a WCS may have no inverse far from its image
    (x0, y0), (x1, y1) = _extent(source, source_shape, target)
    # Allow for the outer half of the source's last pixels, however many of the target's that is.
    margin = 2 + int(max(x1 - x0, y1 - y0)) // max(min(source_shape) - 1, 1)
    return Box(int(y0), int(y1) + 1, int(x0), int(x1) + 1).grown(margin).overlap(Box.of(shape))


def _check_sampling(coarsening: float) -> None:
    if coarsening > _MAX_COARSENING:
        warn(
            f"the new pixels are {coarsening:.3g} times as wide as the superimage's, which "
            "makes the fluxes of stars wrong. Rectify onto a finer grid, then bin with "
            "astropy.nddata.block_reduce."
        )


def _header(image: NDData, wcs: WCS, shape: tuple[int, int], zoom: Array) -> fits.Header:
    header = derived_header(image)
    for key in _STALE_CARDS:
        header.remove(key, ignore_missing=True)
    describe_new_grid(header, image, wcs, shape)
    for key, factor in zip(("FDZOOMX", "FDZOOMY"), zoom, strict=True):
        header[key] = (header.get(key, 1) * float(factor), "rectified pixel over the combined one")
    for key, power in (("EFFGAIN", 1), ("FDDEPTH", -1)):
        if key in header and not _has_sums(image):  # a source's sum changes with the pixel
            header[key] *= float(np.prod(zoom)) ** power
    if "FDFORMAT" in header:
        header["FDFLUX"], header["FDFORMAT"] = _has_sums(image), FORMAT_VERSION
    return header


def _resample(
    planes: MaskedImage,
    meta: Any,
    scale: float,
    positions: Positions,
    shape: tuple[int, int],
    runner: Runner,
) -> MaskedImage | None:
    """Fill the output block by block. Return None if all of it stays blank."""
    data, bad = np.empty(shape, planes.dtype), np.empty(shape, bool)
    variance = None if planes.variance is None else np.empty_like(data)
    missing = planes.missing(meta)

    def clear(rows: Box) -> None:
        data[rows.slices], bad[rows.slices] = np.nan, True
        if variance is not None:
            variance[rows.slices] = np.nan

    def fill(block: Box) -> bool:
        found = positions.of(block)
        part = None if found is None else interpolate(planes, missing, scale, *found)
        if part is None:
            return False
        data[block.slices], bad[block.slices] = part.data, part.bad
        if variance is not None:
            variance[block.slices] = part.variance
        return not (part.bad.all() and np.isnan(part.data).all())

    # The first touch of new memory is slow enough to be worth sharing out.
    runner.map(clear, list(Box.of(shape).split(_BLOCK, shape[1])), "Clearing")
    filled = runner.map(fill, positions.blocks(_BLOCK), "Rectifying")
    return MaskedImage(data, variance, bad) if any(filled) else None
