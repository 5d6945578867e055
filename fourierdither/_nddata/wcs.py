"""The WCS of a finer grid over the same pixels, and SIP polynomials fitted to any WCS."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.wcs import WCS, DistortionLookupTable, Sip
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from numpy.typing import NDArray

from .._core.errors import RegistrationError, warn
from .._core.silence import silenced
from .axes import Axes, angles

Array = NDArray[np.float64]

# The agreement promised between the reference's WCS and the superimage's, in input pixels.
_TOLERANCE = 1e-3
# Each lookup table, and the pixel axis that it corrects.
_TABLES = {"cpdis1": 0, "cpdis2": 1, "det2im1": 0, "det2im2": 1}
_SIP_ORDERS = (1, 3, 5, 7, 9)  # 9 is the highest that the SIP convention allows
_FIT_POINTS = 65  # per axis; Hubble's lookup tables have as many nodes along a chip
_REWEIGHTINGS = 12  # the largest residual falls by only a few percent after so many
_REPOINTINGS = 5  # each gains two digits or more, unless the projection cannot follow at all
_NOTICEABLE = 0.01  # pixels; about the best that a tie to reference stars can be


def has_lookup_tables(wcs: WCS) -> bool:
    """Tell whether part of the distortion is in tables, which a single header cannot hold."""
    return any(getattr(wcs, name) is not None for name in _TABLES)


def subsampled_wcs(
    wcs: Any, subsample: tuple[float, float], origin: tuple[float, float], shape: tuple[int, ...]
) -> WCS | None:
    """Return the WCS of a grid (Ky, Kx) times finer, with its first pixel centred on ``origin``.

    A FITS WCS is rescaled exactly. Any other is fitted, with a warning if the fit is poor.
    """
    if wcs is None:
        return None
    factor = np.array(subsample[::-1], dtype=float)
    start = np.array(origin, dtype=float)
    plain, corner = _unwrap(wcs)
    if plain is not None:
        rescaled = _rescale(plain, factor, start + corner)
        rescaled.array_shape = shape
        if _agrees(rescaled, wcs, factor, start):
            return rescaled
    return _fitted_instead(wcs, factor, start, shape)


def fit_sip(wcs: WCS, shape: tuple[int, ...], tolerance: float) -> tuple[WCS, float]:
    """Return a TAN-SIP WCS that imitates ``wcs`` over an image, and its largest error in pixels.

    The polynomial is of the lowest order that meets ``tolerance``, or else of the highest.
    """
    pixels, axes = _grid(shape, _FIT_POINTS), Axes(wcs)
    return _fit(pixels, axes.vectors(pixels), axes, tolerance)


def repointed_wcs(
    wcs: Any, shape: tuple[int, ...], look: Callable[[Array], Array], axes: Axes
) -> WCS:
    """Return a WCS whose pixels look in the directions that ``look`` gives for (M, 2) of them.

    It is ``wcs`` with another reference point and matrix, and so with its own distortion, if that
    is exact. Otherwise, and without a ``wcs``, it is fitted.
    """
    pixels = _grid(shape, _FIT_POINTS)
    vectors = look(pixels)
    if isinstance(wcs, WCS):
        moved, order = wcs.deepcopy(), slice(None, None, 1 if wcs.wcs.lng == 0 else -1)
        world = angles(vectors).T[:, order]
        arms = np.column_stack([wcs.pix2foc(pixels + 1, 1) - wcs.wcs.crpix, np.ones(len(pixels))])
        for _ in range(_REPOINTINGS):
            found = moved.wcs_world2pix(world, 1) - wcs.wcs.crpix
            if not np.isfinite(found).all():
                break
            terms = np.linalg.lstsq(arms, found, rcond=None)[0]
            if np.abs(arms @ terms - arms[:, :2]).max() < _TOLERANCE / 10:  # no step is left
                # Where lookup tables have finer detail than ``look``, they are the truer.
                limit = _NOTICEABLE * (5 if has_lookup_tables(wcs) else 0.5)
                if np.abs(found - arms[:, :2]).max() < limit:
                    return moved
                break
            centre = moved.wcs_pix2world([wcs.wcs.crpix + terms[2]], 1)[0]
            _multiply_matrix(moved.wcs, terms[:2].T)
            moved.wcs.crval = centre
            moved.wcs.set()
    fitted, error = _fit(pixels, vectors, axes, _TOLERANCE / 2)
    if error > _NOTICEABLE:
        warn(
            "the reference frame's WCS cannot be corrected exactly, so a SIP polynomial is fitted "
            f"to it, which is off by up to {error:.2g} px."
        )
    return fitted


def _unwrap(wcs: Any) -> tuple[WCS | None, Array]:
    """Find the FITS WCS under the wrappers that slicing an NDData adds, and the slice's corner."""
    inner = getattr(wcs, "low_level_wcs", wcs)
    corner = np.zeros(2)
    if isinstance(inner, SlicedLowLevelWCS):
        # These attributes are private, so the result is checked against the wrapper.
        slices = getattr(inner, "_slices_pixel", ())[:2]
        if len(slices) == 2 and all(isinstance(item, slice) for item in slices):
            corner = np.array([item.start or 0 for item in slices], dtype=float)
            inner = getattr(inner, "_wcs", None)
    return (inner if isinstance(inner, WCS) and inner.naxis == 2 else None), corner


def _rescale(wcs: WCS, factor: Array, start: Array) -> WCS:
    def moved(fits_pixel: Array) -> Array:
        return np.asarray(factor * (np.asarray(fits_pixel) - 1 - start) + 1)

    result = wcs.deepcopy()
    result.pixel_bounds = None
    _multiply_matrix(result.wcs, np.diag(1 / factor))
    result.wcs.crpix = moved(wcs.wcs.crpix)
    if (sip := wcs.sip) is not None:
        terms = (sip.a, sip.b, sip.ap, sip.bp)
        scaled = (_rescale_terms(term, factor, i % 2) for i, term in enumerate(terms))
        result.sip = Sip(*scaled, moved(sip.crpix))
    for name, axis in _TABLES.items():
        if (table := getattr(wcs, name)) is not None:
            values = (table.data * factor[axis]).astype(np.float32)
            grid = (table.crpix, moved(table.crval), factor * table.cdelt)
            setattr(result, name, DistortionLookupTable(values, *map(tuple, grid)))
    result.wcs.set()
    return result


def _multiply_matrix(parameters: Any, change: Array) -> None:
    # CDELT stays as it is, because TPV's polynomial acts between the matrix and CDELT.
    if parameters.has_cd() and not parameters.has_pc():
        parameters.cd = parameters.cd @ change
    else:
        matrix = parameters.get_pc() @ change
        if parameters.has_cd():
            del parameters.cd
        parameters.pc = matrix
    if parameters.has_crota():
        del parameters.crota


def _rescale_terms(terms: Array | None, factor: Array, axis: int) -> Array | None:
    if terms is None:
        return None
    p, q = np.indices(terms.shape)
    return np.asarray(terms * factor[axis] / (factor[0] ** p * factor[1] ** q))


def _agrees(rescaled: WCS, wcs: Any, factor: Array, start: Array) -> bool:
    """Check the rescaling, since wcslib can hold distortions that Python cannot reach."""
    original = getattr(wcs, "low_level_wcs", wcs)
    if original.pixel_n_dim != 2 or original.world_n_dim != 2:
        return False
    pixels = _grid(rescaled.array_shape, 3)
    found = np.array(rescaled.pixel_to_world_values(*pixels.T))
    wanted = np.array(original.pixel_to_world_values(*(pixels / factor + start).T))
    difference = np.abs(found - wanted)
    if rescaled.has_celestial:
        longitude, latitude = rescaled.wcs.lng, rescaled.wcs.lat
        around = (difference[longitude] + 180) % 360 - 180
        difference[longitude] = np.abs(around * np.cos(np.radians(wanted[latitude])))
    with silenced(RuntimeWarning):  # that CD overrides CDELT
        pixel_size = np.hypot(*(rescaled.pixel_scale_matrix * factor).T)
    return not np.any(difference > _TOLERANCE * pixel_size[:, np.newaxis])


def _fitted_instead(wcs: Any, factor: Array, start: Array, shape: tuple[int, ...]) -> WCS | None:
    pixels, axes = _grid(shape, _FIT_POINTS), Axes(wcs)
    sky = _directions(axes, pixels / factor + start)
    if sky is None:
        warn(
            "the reference frame's WCS is neither a two-axis FITS WCS nor gives a sky position "
            "for every pixel, so the superimage has no WCS. FDORIGX and FDORIGY locate it."
        )
        return None
    fitted, error = _fit(pixels, sky, axes, _TOLERANCE / 2)
    if error / factor.min() > _TOLERANCE:
        warn(
            "the reference frame's WCS cannot be rescaled exactly, so the superimage has a SIP "
            f"polynomial fitted to it, which is off by up to {error / factor.min():.2g} px."
        )
    fitted.array_shape = shape
    return fitted


def _directions(axes: Axes, pixels: Array) -> Array | None:
    try:
        vectors = axes.vectors(pixels)
    except RegistrationError:
        return None
    return vectors if np.isfinite(vectors).all() else None


def _grid(shape: tuple[int, ...], points: int) -> Array:
    """Return (x, y) rows that span an image; with an odd count, the middle row is its centre."""
    y, x = (np.linspace(0, max(size - 1, 1), points) for size in shape)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _fit(pixels: Array, vectors: Array, axes: Axes, tolerance: float) -> tuple[WCS, float]:
    middle, world = len(pixels) // 2, angles(vectors).T
    wcs = axes.new_wcs(vectors[middle])
    plane = wcs.wcs_world2pix(world, 1)  # as yet, its FITS pixels are degrees from the middle
    relative = pixels - pixels[middle]
    linear = _polynomial_fit(relative, plane, 1)[0]
    matrix = np.column_stack([linear[1, 0], linear[0, 1]])
    undistorted = plane @ np.linalg.inv(matrix).T
    for order in _SIP_ORDERS:
        terms, error = _polynomial_fit(relative, undistorted, order)
        if error <= tolerance:
            break
    else:
        terms, error = _polynomial_fit(relative, undistorted, order, _REWEIGHTINGS)
    # SIP has no constant or linear terms: they go into the tangent point and the matrix.
    slope = np.column_stack([terms[1, 0], terms[0, 1]])
    wcs.wcs.crval = wcs.wcs_pix2world([matrix @ terms[0, 0]], 1)[0]
    wcs.wcs.crpix = pixels[middle] + 1
    wcs.wcs.cd = matrix @ slope
    if order > 1:
        _add_sip(wcs, terms @ np.linalg.inv(slope).T, relative)
    wcs.wcs.set()
    wanted = wcs.wcs_world2pix(*world.T, 0)
    return wcs, float(np.hypot(*(wcs.pix2foc(pixels, 0).T - wanted)).max())


def _add_sip(wcs: WCS, terms: Array, relative: Array) -> None:
    terms[0, 0] = terms[1, 0] = terms[0, 1] = 0
    shift = np.polynomial.polynomial.polyval2d(relative[:, 0], relative[:, 1], terms).T.astype(
        float
    )
    inverse = _polynomial_fit(relative + shift, -shift, len(terms) - 1)[0]
    parts = (terms[..., 0], terms[..., 1], inverse[..., 0], inverse[..., 1])
    wcs.sip = Sip(*map(np.ascontiguousarray, parts), wcs.wcs.crpix)
    wcs.wcs.ctype = [f"{name}-SIP" for name in wcs.wcs.ctype]


def _polynomial_fit(
    points: Array, values: Array, order: int, reweightings: int = 0
) -> tuple[Array, float]:
    """Fit ``values = sum(terms[p, q] x**p y**q)``; return the terms and the largest residual.

    Reweighting by the residuals (Lawson's method) lowers the largest at the cost of the rms.
    """
    p, q = np.nonzero(np.add.outer(np.arange(order + 1), np.arange(order + 1)) <= order)
    scale = np.abs(points).max(axis=0)
    x, y = (np.vander(axis, order + 1, increasing=True) for axis in (points / scale).T)
    design = x[:, p] * y[:, q]
    weights = np.ones(len(points))
    for _ in range(reweightings + 1):
        weighted = design.T * weights
        solution = np.linalg.solve(weighted @ design, weighted @ values)
        residuals = np.hypot(*(design @ solution - values).T)
        weights = weights * (residuals + residuals.mean()) / (residuals.max() or 1)
    terms = np.zeros((order + 1, order + 1, 2))
    terms[p, q] = solution / (scale[0] ** p * scale[1] ** q)[:, np.newaxis]
    return terms, float(residuals.max())
