"""Any frames to one image, as free of aliases as their samples allow."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._core.frame import Planes
from .._core.geometry import Box
from .._core.parallel import Runner, serial_blas
from .._io.output.writing import protect_inputs
from .._io.reading import read_frames
from .._mosaic.assembly import aperture_variances, calibrated_kernel, read_box, whole_mosaic
from .._mosaic.matching import Kernel
from .._mosaic.solver import Solver
from .._mosaic.target import Target, aim
from .._mosaic.tiling import Tiling
from .._nddata.exposures import raw_sampling
from .._nddata.grid import Grid, covering_grid, given_grid
from .._nddata.headers import exposure_time
from .._nddata.superimage import Recipe, build_superimage, keeps_sums
from .._outliers.rejection import Rejection
from .._preparation import arguments
from .._preparation.anchors import AlignTo, gives_wcs
from .._preparation.gathering import collect, open_paths
from .._preparation.prepare import Settings, prepare
from .._products.coverage import Coverage
from .._products.flags import Discs
from .._products.layers import with_sky_variance
from .._products.maps import NoiseModel
from .._scene.covariance import MATERN_LENGTH
from .._scene.cutouts import FrameSet
from . import footprints
from .apertures import read_apertures
from .base import Combiner
from .masking import warn_if_mostly_masked
from .measures import Measures
from .mosaic_file import MosaicFile, WrittenMosaic
from .siblings import Sibling
from .source_table import ResultGrid
from .target_psf import TargetImage, read_target

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS


class MosaicCombiner(Combiner):
    """Combine any frames into one image, as free of aliases as their samples allow.

    It takes one frame or thousands, with any steps, rolls, chips and distortion. Aliases cancel as
    in Lauer 1999, PASP 111, 227, but by least squares, and `leakage_map` says how much is left. The
    frames are registered and levelled on construction.

    Parameters
    ----------
    frames : iterable of `~astropy.nddata.CCDData` or `~astropy.nddata.NDData`
        The frames, in one unit; all with an uncertainty, or none. They are never modified, and not
        copied, so leave them unchanged while the combiner is in use. Or their files, as
        `read_frames` takes them: all chips are then used, and read a part at a time.
    subsample : float
        Output pixels along the side of one of the reference's pixels.
    wcs : `~astropy.wcs.WCS`, optional
        The output grid. By default it is north up, without distortion, and covers all frames. If
        the reference has no WCS, it is the reference's own grid, extended.
    shape : (ny, nx), optional
        The size of the grid that ``wcs`` gives; by default its ``array_shape``.
    offsets : {"auto", "wcs", "xcorr"} or (N, 2) array-like
        ``"wcs"`` trusts the headers, and ``"xcorr"`` measures each frame's shift, roll and scale in
        the pixels. ``"auto"`` starts from the WCS, if there is one, and corrects it if the pixels
        disagree. Given offsets are (dx, dy), as for `FourierCombiner`.
    align_to : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord`, image or path, optional
        Stars with true positions, or an image with a WCS that shows some. The result's WCS is
        corrected to agree with them, and frames without a WCS get one.
    reference : int
        The frame that sets the pixel size, the exposure and the sky level.
    position : (x, y) or `~astropy.coordinates.SkyCoord`, optional
        With ``size``, the part of the reference frame to combine and to measure offsets in.
    size : int, (ny, nx) or `~astropy.units.Quantity`, optional
        In pixels or as an angle, as for `~astropy.nddata.Cutout2D`.
    weights : "auto", None or (N,) array-like
        One over each frame's typical variance, equal weights, or given weights.
    scaling : "auto", None or (N,) array-like
        What each frame is multiplied by. ``"auto"`` brings it to the reference's exposure time and
        throughput.
    background : "match", None or (N,) array-like
        Levels to subtract, before scaling. ``"match"`` brings each sky to the reference's, and
        takes out the tilts, steps and stripes that the frames do not share.
    saturation : "auto", None or float
        Pixels at or above this value, in the frames' unit, are masked. ``"auto"`` takes it from
        the header, or from a pile-up of pixels at a frame's highest value.
    target_psf : "auto", "widest", float, `~astropy.units.Quantity`, image or path
        The PSF that the mosaic has everywhere: the weighted mean of the frames' PSFs, that of the
        blurriest frame, or theirs made round and brought to a FWHM, in the reference's pixels or
        as an angle. Or the ``psf`` of another image, such as an earlier mosaic.
    workers : int, optional
        The number of threads, which does not change the result. All available cores by default.
    progress : bool
        Whether long steps show a progress bar, on a terminal.

    Raises
    ------
    RegistrationError
        If the frames cannot be placed.
    MemoryError
        If a frame lies so far from the others that no image could hold them all.

    Examples
    --------
    >>> from fourierdither import MosaicCombiner
    >>> from fourierdither.datasets import simulate_field
    >>> frames = simulate_field(offsets=[(0, 0), (40.5, 0.5)], shape=128).frames
    >>> MosaicCombiner(frames, offsets="wcs").combine().shape
    (257, 337)
    """

    @serial_blas()
    def __init__(
        self,
        frames: Iterable[NDData] | Iterable[str | os.PathLike[str]] | str | os.PathLike[str],
        *,
        subsample: float = 2,
        wcs: WCS | None = None,
        shape: tuple[int, int] | None = None,
        offsets: Literal["auto", "wcs", "xcorr"] | ArrayLike = "auto",
        align_to: AlignTo | None = None,
        reference: int = 0,
        position: tuple[float, float] | SkyCoord | None = None,
        size: int | tuple[int, int] | u.Quantity | None = None,
        weights: Literal["auto"] | ArrayLike | None = "auto",
        scaling: Literal["auto"] | ArrayLike | None = "auto",
        background: Literal["match"] | ArrayLike | None = "match",
        saturation: Literal["auto"] | u.Quantity | float | None = "auto",
        target_psf: float | u.Quantity | NDData | Path | str = "auto",
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        images, factor = collect(open_paths(frames)), footprints.subsample(subsample)
        anchor = images[arguments.reference(reference, len(images))]
        grid = None
        if wcs is not None or shape is not None:
            grid = given_grid(wcs, shape, anchor, is_aligned=gives_wcs(align_to))
        # An angle needs a WCS, which the alignment may be about to give.
        waits = isinstance(target_psf, u.Quantity) and gives_wcs(align_to)
        target: Target | TargetImage = "auto" if waits else read_target(target_psf, anchor)
        settings = Settings(
            offsets, reference, position, size, weights, scaling, background, saturation, align_to
        )
        runner = Runner(arguments.workers(workers), progress)
        super().__init__(prepare(images, settings, runner), runner)
        if self._prepared.weights.ndim == 2:
            raise ValueError("a mosaic takes one weight for each frame, not a matrix.")
        self._set = FrameSet.of(self._prepared.frames_in_use, self._prepared.weights[self._used])
        skies = [frame.sky for frame in self._set.frames]
        self._sky_scatter = 0.0 if isinstance(background, str) else np.std(skies) / self._set.unit
        if waits:
            target = read_target(target_psf, self._images[self._reference])
        self._target_image = target if isinstance(target, TargetImage) else None
        aimed: Target = "auto" if isinstance(target, TargetImage) else target
        self._model = aim(self._prepared.scene, self._set, aimed)
        if grid is None:
            outline = footprints.outline(
                self._set, self._frames[self._reference], self._prepared.box
            )
            grid = covering_grid(
                outline, factor, self._images[self._reference], self._prepared.placement.plane
            )
            footprints.check_stray_frames(self._set, grid.shape)
        footprints.warn_if_too_long(self._set, self._prepared.placement.plane)
        self._use_grid(grid)
        self._prepared.warn_of_oddities(any_chip=True)

    def _use_grid(self, grid: Grid) -> None:
        """Set the output grid, which may be that of another filter or colour."""
        plane = self._prepared.placement.plane
        mapping = grid.pixel_map(self._images[self._reference], plane, self._set.union)
        self._grid, self._tiling = grid, Tiling.of(self._set, mapping, grid.shape)
        area = footprints.covered_area(self._set, self._tiling.area(Box.of(grid.shape)))
        self._cleaner = Rejection(self._set, self._prepared, area, self._runner)
        self._maps: tuple[NDArray[np.float32], NDArray[np.float32]] | None = None
        self._kernel: Kernel | None = None

    @serial_blas()
    def reject_outliers(self, threshold: float = 5.0) -> None:
        super().reject_outliers(threshold)
        self._maps = self._kernel = None

    @serial_blas()
    def combine(
        self, *, conserve_flux: bool | None = None, dtype: DTypeLike | None = None
    ) -> CCDData:
        """Return the mosaic.

        Parameters
        ----------
        conserve_flux : bool, optional
            Whether to scale values by the area of the output pixel, so that sums hold. By default
            that is done unless the unit is per solid angle.
        dtype : {float32, float64}, optional
            By default float64 if any frame is, else float32. The weights have single precision.

        Returns
        -------
        `~astropy.nddata.CCDData`
            With a mask, and with a WCS and a `~astropy.nddata.VarianceUncertainty` if the frames
            have them. Pixels where no frame has good data are NaN and masked. Its ``psf`` is the
            mean of its stars, or None if it has none. photutils needs
            ``result.uncertainty.represent_as(StdDevUncertainty)``.
        """
        factors, kind = self._factors(conserve_flux), arguments.dtype(dtype, self._set.frames)
        shape, with_variance = self._grid.shape, self._set.has_variance
        footprints.check_room(self._set, shape, kind.itemsize * (1 + with_variance) + 9)
        mosaic = whole_mosaic(self._solver(), factors, kind, self._runner)
        self._maps = mosaic.exposure, mosaic.leakage
        footprints.warn_if_empty(mosaic.mask)
        warn_if_mostly_masked(self._coverage(), mosaic.mask)
        check = self._closing_check(factors, self._blur())
        check.see(Box.of(shape), mosaic.image, mosaic.mask)
        self._close(check)
        return self._with_psf(self._wrapped(mosaic.planes, conserve_flux), self._blur())

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the same file as the command ``mosaic``, whole or not at all.

        It goes tile by tile, so it may be larger than memory. So may the frames, if they were given
        as paths. Outliers are rejected only if you call `reject_outliers` first.

        Parameters
        ----------
        path : str or path-like
            A name that ends in ``.gz``, ``.bz2``, ``.xz`` or ``.fz`` is compressed, without loss.
        overwrite : bool
            Whether to replace an existing file. One of the inputs never is.
        """
        write_mosaic(self, Path(path), {}, conserve_flux=None, dtype=None, overwrite=overwrite)

    @serial_blas()
    def apply(
        self,
        layers: Iterable[ArrayLike | NDData | None],
        *,
        conserve_flux: bool | None = None,
    ) -> NDArray[np.floating]:
        """Send other images through the very weights of the mosaic.

        They get the frames' places, scales, masks and outliers. No sky is subtracted and nothing is
        fitted, so this is linear: use it for artificial stars, model PSFs and noise.

        Parameters
        ----------
        layers : iterable of array-like
            An image for each input frame, in that frame's shape and unit. Values at its bad pixels
            have no effect. None will do for a frame that was left out.
        conserve_flux
            As given to `combine`.

        Returns
        -------
        `~numpy.ndarray`
            In the result's shape; NaN where it has no data.
        """
        given, solver = self._layers(layers), self._solver()
        factors = self._factors(conserve_flux) * given.scale
        footprints.check_room(self._set, self._grid.shape, 2 * given.dtype.itemsize + 9)
        frames = replace(solver.frames, frames=given.frames, level=0.0)
        return whole_mosaic(
            replace(solver, frames=frames), factors, given.dtype, self._runner
        ).image

    @serial_blas()
    def weight_map(self, *, conserve_flux: bool | None = None) -> NDArray[np.floating]:
        """Return the inverse of the sky's variance in each pixel, like drizzle's weight map.

        The sum of ``1 / weight`` over a large aperture is that aperture's variance on blank sky.
        Sources leave no trace in it, and masked pixels have 0. Frames that state no errors count
        by their measured noise.

        Parameters
        ----------
        conserve_flux
            As given to `combine`.
        """
        maker = self._noise_model(conserve_flux).map_maker(Discs(np.empty((0, 2)), 0.0))
        return maker.whole(np.isnan(self._finished_maps()[1]), None, self._runner).weight

    @serial_blas()
    def flag_map(self) -> NDArray[np.uint8]:
        """Return a byte of reasons why each pixel may be worse than its neighbours.

        1: it is masked. 2: a frame is flagged there. 4: a frame is saturated there. 8: an outlier
        was rejected there. 16: a source there varies, moves or was removed. 32: the target PSF
        was not reached, as `leakage_map` is above 0.15.
        """
        leakage = self._finished_maps()[1]
        return self._flag_map(np.isnan(leakage), leakage)

    def exposure_map(self) -> NDArray[np.float32]:
        """Return the seconds of good data behind each pixel of the mosaic.

        A frame that states no exposure time counts as one second.
        """
        return self._finished_maps()[0].copy()

    def leakage_map(self) -> NDArray[np.float32]:
        """Return how much aliasing is left in each pixel of the mosaic.

        That is the rms error on a scene of stars over that scene's rms. It is 0 where the mosaic is
        exact, about 0.3 in a single undersampled frame, and NaN where there are no data. It rests
        on the scene model, and in a stack of more than nine frames it is an upper limit.
        """
        return self._finished_maps()[1].copy()

    @serial_blas()
    def aperture_variance(
        self, aperture: ArrayLike, *, conserve_flux: bool | None = None
    ) -> u.Quantity:
        """Return the variance of ``sum(aperture * mosaic)``, with the pixels' covariance.

        Pixels without data add nothing to it.

        Parameters
        ----------
        aperture : photutils aperture or array-like
            An aperture at one position or many, its masks, or weights in the mosaic's shape.
        conserve_flux
            As given to `combine`.

        Returns
        -------
        `~astropy.units.Quantity`
            One value, or one for each of several apertures.
        """
        if not self._set.has_variance:
            raise ValueError("the frames have no uncertainties, so an aperture has no variance.")
        patches, single = read_apertures(aperture, self._grid.shape, self._grid.wcs)
        factors = self._factors(conserve_flux)
        found = aperture_variances(self._solver(), patches, factors, self._runner)
        return self._as_variance(found[0] if single else found)

    @serial_blas()
    def residuals(self) -> list[CCDData | None]:
        """Return each frame less what the pixels around it, in all frames, predict.

        They show whether a frame belongs: another focus, a variable star or a wrong offset leaves
        its mark on the sources.

        Returns
        -------
        list of `~astropy.nddata.CCDData`
            In each frame's own shape, WCS and exposure, with the variance of the difference. Bad
            pixels, outliers and pixels outside the mosaic are NaN and masked. None for a frame
            that was left out.
        """
        kind = arguments.dtype(None, self._set.frames)
        return self._like_inputs(self._cleaner.residual(n, kind) for n in range(len(self._used)))

    def _reduced_chi_squares(self) -> list[float]:
        return self._cleaner.chi_squares() if self._set.has_variance else [np.nan] * len(self._used)

    def _result_grid(self) -> ResultGrid:
        grid, areas = self._grid, self._grid.areas(self._images[self._reference])
        gain = float(np.mean(self._factors(None) / areas))
        return ResultGrid(grid.shape, grid.wcs, self._tiling.grid.locate, gain)

    def _coverage(self) -> Coverage:
        return Coverage(self._cleaner.cleaned(), self._tiling.grid, self._grid.shape, True)

    def _noise_model(self, conserve_flux: bool | None) -> NoiseModel:
        solver, factors = self._solver(), self._factors(conserve_flux)
        on_sky = replace(solver.frames, frames=tuple(map(with_sky_variance, solver.frames.frames)))
        true = partial(
            aperture_variances, replace(solver, frames=on_sky), factors=factors, runner=self._runner
        )
        (coverage := self._coverage()).fit_frames(self._runner)
        return NoiseModel(coverage, factors * solver.frames.unit, true)

    def _finished_maps(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        if self._maps is None:
            self.combine()
        assert self._maps is not None
        return self._maps

    def _solver(self) -> Solver:
        solver = self._solver_without_kernel()
        if self._target_image is not None and self._kernel is None:
            grid, psf = self._grid, self._solved_psf(solver, self._model.target)
            subsample = self._recipe(None).subsample[0] / raw_sampling(self._images[0].meta).step
            kernel = self._target_image.kernel_from(psf, grid.wcs, grid.shape, subsample)
            self._kernel = calibrated_kernel(solver, kernel, self._runner)
        return replace(solver, kernel=self._kernel)

    def _blur(self) -> NDArray[np.float64]:
        """Return about the blur of the result, on the plane, with what any kernel has added."""
        area = abs(np.linalg.det(self._tiling.grid.matrix))
        added = 0.0 if self._kernel is None else max(self._kernel.widening, 0) * area
        return np.add(self._model.target, (added, 0, added))

    def _solved_psf(self, solver: Solver, blur: ArrayLike) -> NDArray[np.float64] | None:
        """Return the PSF of what a solver makes, for which only a few stars are solved."""
        sampler = self._psf_sampler(blur)
        for box in sampler.boxes:
            part = read_box(solver, np.ones((1, 1)), box)
            sampler.see(box, part.image, part.mask)
        return sampler.psf()

    def _solver_without_kernel(self) -> Solver:
        frames = self._cleaner.cleaned()
        return Solver(frames, self._tiling, self._model, self._seconds, self._sky_scatter)

    @cached_property
    def _seconds(self) -> NDArray[np.float64]:
        """Each frame's exposure. The two green frames of a colour camera share theirs."""
        metas = [self._images[n].meta for n in self._used]
        sites = {
            (f.exposure, raw_sampling(m)) for f, m in zip(self._set.frames, metas, strict=True)
        }
        parts = Counter(exposure for exposure, _ in sites)
        times = np.array([exposure_time(meta) or 1.0 for meta in metas])
        return times / [parts[frame.exposure] for frame in self._set.frames]

    def _factors(self, conserve_flux: Any) -> NDArray[np.float64]:
        anchor = self._images[self._reference]
        if not keeps_sums(anchor.unit, arguments.flag(conserve_flux)):
            return np.ones((1, 1))
        # A sample of one colour holds the light of a raw pixel, not of the space between samples.
        return self._grid.areas(anchor) * raw_sampling(anchor.meta).step ** 2

    def _wrapped(self, planes: Planes, conserve_flux: bool | None) -> CCDData:
        return build_superimage(planes, self._images, self._recipe(conserve_flux))

    def _recipe(self, conserve_flux: bool | None) -> Recipe:
        grid, anchor, model = self._grid, self._images[self._reference], self._model
        areas = grid.areas(anchor)
        factor = round(float(areas[len(areas) // 2, len(areas) // 2]) ** -0.5, 6)
        factor = int(factor) if factor.is_integer() else factor
        return Recipe(
            inputs=self._inputs(),
            method="mosaic",
            subsample=(factor, factor),
            origin=grid.first_pixel(anchor) if grid.wcs is None and not grid.borrowed else None,
            flux_divided=keeps_sums(anchor.unit, conserve_flux),
            wcs=None if grid.wcs is None else grid.wcs.deepcopy(),
            effective_gain=self._effective_gain(float(np.median(self._factors(conserve_flux)))),
            cards=(
                ("FDSCENE", "stars" if model.profile else "matern", "what the scene model is of"),
                ("FDSCENEL", MATERN_LENGTH, "[input px] the length of its Matern term"),
                ("FDSHARE", model.share, "that term's share"),
                ("FDKAPPA", model.damping, "its noise over the scene's variance"),
            ),
        )


def as_sibling(combiner: MosaicCombiner) -> Sibling:
    """Return what the mosaics of other filters need to know of this one."""
    prepared = combiner._prepared
    outline = footprints.outline(combiner._set, prepared.frames[prepared.reference], prepared.box)
    return Sibling(prepared, combiner._grid, outline)


def put_on_grid(combiner: MosaicCombiner, grid: Grid) -> None:
    """Give a mosaic the grid that it shares with other filters, before it has done any work."""
    if grid is not combiner._grid:
        combiner._use_grid(grid)


@serial_blas()
def write_mosaic(
    combiner: MosaicCombiner,
    path: Path,
    cards: Mapping[str, Any],
    *,
    conserve_flux: bool | None,
    dtype: DTypeLike | None,
    overwrite: bool,
) -> WrittenMosaic:
    """Do as `MosaicCombiner.write`, with the choices that the commands have and some more cards."""
    kind = arguments.dtype(dtype, combiner._set.frames)
    file = MosaicFile(combiner._solver(), combiner._factors(conserve_flux), kind, combiner._runner)
    stand_in, sources = combiner._wrapped(file.blank().planes, conserve_flux), combiner.sources
    protect_inputs(stand_in, path, overwrite)
    stand_in.psf = combiner._solved_psf(file.solver, combiner._blur())
    model = combiner._noise_model(conserve_flux)
    measures = Measures.of(model, sources, combiner._changing(sources), stand_in.psf)
    stand_in.meta.update({**measures.cards, **cards})
    check = combiner._closing_check(file.factors, combiner._blur())
    written = file.write(
        stand_in,
        measures,
        path,
        overwrite=overwrite,
        see=lambda box, tile: check.see(box, tile.image, tile.mask),
    )
    combiner._close(check)
    warn_if_mostly_masked(model.coverage, np.isnan(written.leakage))
    return written


def read_mosaic(combiner: MosaicCombiner, path: Path) -> CCDData:
    """Return a written mosaic, and give the combiner its maps so that it need not solve again."""
    combiner._maps = fits.getdata(path, "EXPOSURE"), fits.getdata(path, "LEAKAGE")
    return read_frames([path])[0]


@serial_blas()
def own_psf(combiner: MosaicCombiner) -> NDArray[np.float64] | None:
    """Return the PSF that a mosaic would have without a kernel; None if no star shows it."""
    return combiner._solved_psf(combiner._solver_without_kernel(), combiner._model.target)


def match_psf(combiner: MosaicCombiner, target: TargetImage) -> None:
    """Give a mosaic the PSF of another filter, before it is solved."""
    combiner._target_image = target
