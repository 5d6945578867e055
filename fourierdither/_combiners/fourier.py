"""The paper's exact method, from frames to a superimage."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, cast

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._core.geometry import Box
from .._core.memory import check_memory
from .._core.parallel import Runner, serial_blas
from .._core.pixel_map import PixelMap, nodes
from .._elimination.methods import Elimination
from .._elimination.pattern import DitherPattern, select_weights
from .._elimination.phases import subsample_pair
from .._elimination.residuals import frame_residual, reduced_chi_square
from .._elimination.stack import Stack
from .._elimination.tiles import PatternTile, plan_tiles
from .._nddata.exposures import raw_sampling
from .._nddata.frames import like
from .._nddata.superimage import Recipe, build_superimage, flux_factor, keeps_sums
from .._nddata.wcs import subsampled_wcs
from .._outliers.fills import REACH, StackCleaner
from .._preparation import arguments, checks
from .._preparation.placing import Translations, common_region
from .._preparation.prepare import Settings, prepare
from .._products.coverage import Coverage
from .._products.flags import Discs
from .._products.layers import with_sky_variance
from .._products.maps import NoiseModel
from .._scene.cutouts import FrameSet
from .apertures import read_apertures
from .base import Combiner
from .masking import warn_of_distortion, warn_of_lost_parts
from .measures import Measures
from .source_table import ResultGrid
from .star_checks import check_stars

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

    from .._preparation.anchors import AlignTo


class FourierCombiner(Combiner):
    """Combine undersampled dithered frames into a superimage free of aliases.

    The frames are registered, checked and levelled on construction. The method is that of
    Lauer 1999, PASP 111, 227.

    Parameters
    ----------
    frames : iterable of `~astropy.nddata.CCDData` or `~astropy.nddata.NDData`
        The frames, in one unit; all with an uncertainty, or none. They are never modified, and not
        copied, so leave them unchanged while the combiner is in use. A copy of another is dropped.
    subsample : int or (int, int)
        Output pixels per input pixel, K or (Ky, Kx). It takes at least Kx Ky frames.
    offsets : {"auto", "wcs", "xcorr"} or (N, 2) array-like
        ``"wcs"`` trusts the headers and ``"xcorr"`` measures the pixels. ``"auto"`` starts from the
        WCS, if there is one, and corrects it if the pixels disagree. Given offsets are (dx, dy) in
        pixels: a source at (x, y) in the reference is at (x + dx, y + dy) in that frame. Offsets
        hold at the centre of the region; a WCS says how they vary around it.
    align_to : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord`, image or path, optional
        Stars with true positions, or an image with a WCS that shows some. The result's WCS is
        corrected to agree with them, and frames without a WCS get one.
    reference : int
        The frame that sets the grid, the exposure and the sky level.
    position : (x, y) or `~astropy.coordinates.SkyCoord`, optional
        With ``size``, the part of the reference frame to combine and to measure offsets in.
    size : int, (ny, nx) or `~astropy.units.Quantity`, optional
        In pixels or as an angle, as for `~astropy.nddata.Cutout2D`.
    weights : "auto", None, or (N,) or (N, N) array-like
        One over each frame's typical variance, equal weights, given weights, or the paper's matrix
        :math:`W^T W`, which only the global method takes.
    scaling : "auto", None or (N,) array-like
        What each frame is multiplied by. ``"auto"`` brings it to the reference's exposure time
        and throughput, by the headers and by the stars.
    background : "match", None or (N,) array-like
        Levels to subtract, before scaling. ``"match"`` brings each sky to the reference's, and
        takes out the tilts, steps and stripes that the frames do not share.
    saturation : "auto", None or float
        Pixels at or above this value, in the frames' unit, are masked. ``"auto"`` takes it from
        the header, or from a pile-up of pixels at a frame's highest value.
    max_rotation : `~astropy.units.Quantity` or float
        The largest roll against the reference that is accepted, and followed. Plain numbers are
        degrees.
    on_rotation : {"raise", "drop"}
        What to do with a frame that is rolled further, mirrored, or of another pixel scale.
    workers : int, optional
        The number of threads, which does not change the result. All available cores by default.
    progress : bool
        Whether long steps show a progress bar, on a terminal.

    Raises
    ------
    RotationError
        If a frame is not a translation of the reference.
    DegenerateDitherError
        If the dithers cannot separate the aliases at this subsampling.
    RegistrationError
        If the offsets cannot be found, or the frames do not overlap.

    Examples
    --------
    >>> from fourierdither import FourierCombiner
    >>> from fourierdither.datasets import simulate_field
    >>> frames = simulate_field(shape=256).frames
    >>> FourierCombiner(frames, position=(128, 128), size=192).combine().shape
    (384, 384)
    """

    @serial_blas()
    def __init__(
        self,
        frames: Iterable[NDData],
        *,
        subsample: int | tuple[int, int] = 2,
        offsets: Literal["auto", "wcs", "xcorr"] | ArrayLike = "auto",
        align_to: AlignTo | None = None,
        reference: int = 0,
        position: tuple[float, float] | SkyCoord | None = None,
        size: int | tuple[int, int] | u.Quantity | None = None,
        weights: Literal["auto"] | ArrayLike | None = "auto",
        scaling: Literal["auto"] | ArrayLike | None = "auto",
        background: Literal["match"] | ArrayLike | None = "match",
        saturation: Literal["auto"] | u.Quantity | float | None = "auto",
        max_rotation: u.Quantity | float = 0.01 * u.deg,
        on_rotation: Literal["raise", "drop"] = "raise",
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        factors = subsample_pair(subsample)
        drop = arguments.choice(on_rotation, "on_rotation", ("raise", "drop")) == "drop"
        settings = Settings(
            offsets, reference, position, size, weights, scaling, background, saturation, align_to
        )
        runner = Runner(arguments.workers(workers), progress)
        limits = Translations(factors, arguments.max_rotation(max_rotation), drop)
        super().__init__(prepare(frames, settings, runner, limits), runner)
        used, anchor = self._prepared.is_used, self._frames[self._reference]
        field, region = common_region(
            self._prepared.frames_in_use,
            int(np.searchsorted(self._used, self._reference)),
            self._prepared.box or anchor.box,
            factors,
        )
        in_use = used if self._prepared.weights.ndim == 1 else np.outer(used, used)
        offsets_in_use = np.where(used[:, None], self._prepared.placement.offsets, np.nan)
        self._pattern = DitherPattern(offsets_in_use, factors, self._prepared.weights * in_use)
        self._prepared.warn_of_oddities()
        chosen = select_weights(self._prepared.weights, used)
        stack = Stack(self._prepared.frames_in_use, field, region, factors, chosen, anchor.sky)
        area = self._prepared.on_plane(region.grown(REACH))
        assert area is not None
        self._cleaner = StackCleaner(stack, self._prepared, area, self._runner)

    @property
    def offsets(self) -> NDArray[np.float64]:
        """Each frame's (dx, dy) at the centre of the region, in pixels; NaN if it was dropped."""
        return self._inputs().offsets

    @property
    def pattern(self) -> DitherPattern:
        """The `DitherPattern` at the centre of the region."""
        return self._pattern

    @serial_blas()
    def combine(
        self,
        *,
        method: Literal["local", "global"] = "local",
        conserve_flux: bool | None = None,
        dtype: DTypeLike | None = None,
    ) -> CCDData:
        """Fill the bad pixels, cancel the aliases, and return the superimage.

        Parameters
        ----------
        method : {"local", "global"}
            ``"local"`` keeps edges and defects from ringing, and follows distortion. ``"global"``
            is the paper as written: one transform of each frame, and one offset.
        conserve_flux : bool, optional
            Whether to divide by Kx Ky, so that sums hold. By default that is done unless the unit
            is per solid angle.
        dtype : {float32, float64}, optional
            By default float64 if any frame is, else float32.

        Returns
        -------
        `~astropy.nddata.CCDData`
            K times the region's shape, trimmed to the part common to all frames; with a mask, and
            with a WCS and a `~astropy.nddata.VarianceUncertainty` if the frames have them.
            Its ``psf`` is the mean of its stars, or None if it has none.

        Notes
        -----
        photutils ignores a variance without a word, and then gives no errors. Convert it first::

            result.uncertainty = result.uncertainty.represent_as(StdDevUncertainty)
        """
        stack = self._cleaner.stack
        factor = self._flux_factor(conserve_flux)
        kind = arguments.dtype(dtype, stack.frames)
        check_memory(stack.output_shape, kind.itemsize * (1 + stack.has_variance) + 1)
        plan = self._elimination(method)
        warn_of_distortion(plan)
        planes = plan.run(self._runner, kind, factor)
        warn_of_lost_parts(self._coverage(), plan, planes.mask)
        checks.check_variation(plan)
        check = self._closing_check(np.full((1, 1), factor))
        check.see(Box.of(planes.mask.shape), planes.image, planes.mask)
        self._close(check)
        noise = self._prepared.by_input(
            [np.sqrt(frame.noise_variance) for frame in stack.frames], 0.0
        )
        recipe = Recipe(
            inputs=self._inputs(),
            method=method,
            subsample=stack.subsample,
            origin=(stack.region.x0, stack.region.y0),
            flux_divided=keeps_sums(self._images[0].unit, conserve_flux),
            eta_f=self._pattern.eta_f(noise) if stack.has_variance else None,
            noise_amplification=self._pattern.noise_amplification,
            condition_number=self._pattern.condition_number,
            effective_gain=self._effective_gain(factor),
            cards=check_stars(
                planes, plan.stack, factor, self._prepared.stars.catalogue, self._result_grid()
            ),
        )
        blur = np.mean([frame.blur.terms[0] for frame in stack.frames], axis=0)
        return self._with_psf(build_superimage(planes, self._images, recipe), blur)

    @serial_blas()
    def apply(
        self,
        layers: Iterable[ArrayLike | NDData | None],
        *,
        method: Literal["local", "global"] = "local",
        conserve_flux: bool | None = None,
    ) -> NDArray[np.floating]:
        """Send other images through the very weights of the superimage.

        They get the frames' places, scales, masks, outliers and fills. No sky is subtracted and
        nothing is fitted, so this is linear: use it for artificial stars, model PSFs and noise.

        Parameters
        ----------
        layers : iterable of array-like
            An image for each input frame, in that frame's shape and unit. Values at its bad pixels
            have no effect. None will do for a frame that was left out.
        method, conserve_flux
            As given to `combine`.

        Returns
        -------
        `~numpy.ndarray`
            In the result's shape; the result's mask holds for it too.
        """
        given, plan = self._layers(layers), self._elimination(method)
        check_memory(plan.stack.output_shape, 2 * given.dtype.itemsize + 1)
        plan = replace(plan, stack=self._cleaner.filled_with(given.frames))
        image = plan.run(self._runner, given.dtype, self._flux_factor(conserve_flux)).image
        image *= given.scale
        return image

    @serial_blas()
    def weight_map(
        self, *, method: Literal["local", "global"] = "local", conserve_flux: bool | None = None
    ) -> NDArray[np.floating]:
        """Return the inverse of the sky's variance in each pixel, like drizzle's weight map.

        The sum of ``1 / weight`` over a large aperture is that aperture's variance on blank sky.
        Sources leave no trace in it, and masked pixels have 0. Frames that state no errors count
        by their measured noise.

        Parameters
        ----------
        method, conserve_flux
            As given to `combine`.
        """
        maker = self._noise_model(method, conserve_flux).map_maker(Discs(np.empty((0, 2)), 0.0))
        return maker.whole(self._mask(method), None, self._runner).weight

    @serial_blas()
    def flag_map(self, *, method: Literal["local", "global"] = "local") -> NDArray[np.uint8]:
        """Return a byte of reasons why each pixel may be worse than its neighbours.

        1: it is masked. 2: a frame is flagged there. 4: a frame is saturated there. 8: an outlier
        was rejected there. 16: a source there varies, moves or was removed. ``method`` is as
        given to `combine`.
        """
        return self._flag_map(self._mask(method), None)

    @serial_blas()
    def residuals(self) -> list[CCDData | None]:
        """Return each frame less its prediction from the superimage.

        They show whether a frame belongs: another focus, a variable star or a wrong offset leaves
        its mark on the sources. With only Kx Ky frames every frame is fitted exactly.

        Returns
        -------
        list of `~astropy.nddata.CCDData`
            In each frame's own shape, WCS and exposure, with the variance of the difference. Bad
            pixels, outliers and pixels outside the region are NaN and masked. None for a dropped
            frame.
        """
        stack = self._cleaner.filled()
        results = []
        for index, n in enumerate(self._used):
            image, variance, mask = frame_residual(
                stack, index, self._runner, arguments.dtype(None, stack.frames)
            )
            results.append(like(self._images[n], image, variance, mask))
        return self._prepared.by_input(results)

    @serial_blas()
    def aperture_variance(
        self,
        aperture: ArrayLike,
        *,
        method: Literal["local", "global"] = "local",
        conserve_flux: bool | None = None,
    ) -> u.Quantity:
        """Return the variance of ``sum(aperture * superimage)``, with the pixels' covariance.

        Parameters
        ----------
        aperture : photutils aperture or array-like
            An aperture at one position or many, in the superimage's pixels or on the sky; a list
            of apertures or of their masks; or weights in the superimage's shape, or a stack of
            them.
        method, conserve_flux
            As given to `combine`.

        Returns
        -------
        `~astropy.units.Quantity`
            One value, or one for each of several apertures.
        """
        stack = self._cleaner.stack
        if not stack.has_variance:
            raise ValueError("the frames have no uncertainties, so an aperture has no variance.")
        origin, shape = (stack.region.x0, stack.region.y0), stack.output_shape
        wcs = subsampled_wcs(self._images[self._reference].wcs, stack.subsample, origin, shape)
        patches, single = read_apertures(aperture, shape, wcs)
        factor = self._flux_factor(conserve_flux)
        found = factor**2 * self._elimination(method).aperture_variances(patches)
        return self._as_variance(found[0] if single else found)

    def _result_grid(self) -> ResultGrid:
        stack, own = self._cleaner.stack, self._frames[self._reference].pixel_map
        assert own is not None
        origin, shape = (stack.region.x0, stack.region.y0), stack.output_shape
        return ResultGrid(
            shape,
            subsampled_wcs(self._images[self._reference].wcs, stack.subsample, origin, shape),
            lambda places: (own.locate(places) - origin) * stack.subsample[::-1],
            self._flux_factor(None) * float(np.prod(stack.subsample)),
        )

    def _region(self) -> Box:
        return cast(Box, self._cleaner.stack.region)

    def _coverage(self) -> Coverage:
        stack = self._cleaner.stack
        frames = FrameSet.of(self._cleaner.cleaned().frames, stack.frame_weights)
        return Coverage(frames, self._grid_map, stack.output_shape, False)

    @cached_property
    def _grid_map(self) -> PixelMap:
        """From the superimage's pixels to the plane."""
        stack, own = self._cleaner.stack, self._frames[self._reference].pixel_map
        assert own is not None
        origin, (x, y) = (stack.region.x0, stack.region.y0), nodes(Box.of(stack.output_shape))
        return PixelMap.sampled(lambda pixels: own(pixels / stack.subsample[::-1] + origin), x, y)

    def _noise_model(self, method: str, conserve_flux: bool | None) -> NoiseModel:
        plan, factor, coverage = (
            self._elimination(method),
            self._flux_factor(conserve_flux),
            self._coverage(),
        )
        on_sky = replace(plan.stack, frames=tuple(map(with_sky_variance, plan.stack.frames)))
        true = partial(replace(plan, stack=on_sky).nearby_variances, factor=factor)
        coverage.fit_frames(self._runner)
        return NoiseModel(coverage, factor * coverage.frames.unit * plan.amplification(), true)

    def _mask(self, method: str) -> NDArray[np.bool_]:
        plan = self._elimination(method)
        return plan.run(self._runner, arguments.dtype(None, plan.stack.frames), 1.0).mask

    def _flux_factor(self, conserve_flux: bool | None) -> float:
        """A sample of one colour holds the light of a raw pixel, so raw pixels are counted."""
        anchor = self._images[self._reference]
        ky, kx = np.divide(self._pattern.subsample, raw_sampling(anchor.meta).step).tolist()
        return flux_factor(anchor.unit, (ky, kx), arguments.flag(conserve_flux))

    def _elimination(self, method: str) -> Elimination:
        local = arguments.choice(method, "method", ("local", "global")) == "local"
        if local and self._cleaner.stack.weights.ndim == 2:
            raise ValueError('a full matrix of weights needs method="global".')
        tiles = self._tiles if local else None
        return Elimination(self._cleaner.filled(), self.offsets[self._used], tiles)

    @cached_property
    def _tiles(self) -> list[PatternTile]:
        return plan_tiles(self._cleaner.stack)

    def _reduced_chi_squares(self) -> list[float]:
        stack = self._cleaner.stack
        spare = np.count_nonzero(stack.frame_weights) > np.prod(stack.subsample)
        if not (spare and stack.has_variance):
            return [np.nan] * len(stack.frames)
        filled = self._cleaner.filled()
        return [reduced_chi_square(filled, n, self._runner) for n in range(len(stack.frames))]


@serial_blas()
def measure_superimage(
    combiner: FourierCombiner, image: CCDData, method: str, conserve_flux: bool | None
) -> Measures:
    """Return what goes into a command's file with an image that `FourierCombiner.combine` gave."""
    model, sources = combiner._noise_model(method, conserve_flux), combiner.sources
    return Measures.of(model, sources, combiner._changing(sources), image.psf)
