"""The frames that the benchmarks combine, and the programs that combine them."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import Sip
from drizzle.resample import Drizzle
from drizzle.utils import calc_pixmap
from planting import PIXEL, STARS_PER_PIXEL, camera, expose, star_fluxes

from fourierdither import FourierCombiner, MosaicCombiner
from fourierdither.datasets import simulate_field

SUBSAMPLE = 2
PIXFRAC = 0.6
# By how much distortion varies the offsets over the frame, in pixels; as on Hubble's ACS.
VARIATION = 0.23


@dataclass(frozen=True)
class Case:
    """What is wrong with the frames, and so how much has to be done."""

    name: str
    distorted: bool = False
    masked: bool = False
    hits: bool = False
    rolls: tuple[float, ...] = ()
    """In degrees, for each frame of a mosaic."""
    seeing: bool = False

    @property
    def times_maps(self) -> bool:
        """Whether drizzle's pixel maps count. For a plain shift they would cost next to nothing."""
        return self.distorted or bool(self.rolls)


CASES = (
    Case("clean"),
    Case("distorted", distorted=True),
    Case("masked", masked=True),
    Case("full", masked=True, hits=True),
    Case("line", rolls=(0, 0)),
    Case("rolls", rolls=(0, 17, 48, 71)),
    Case("seeing", rolls=(0, 17, 48, 71), seeing=True),
)


def make_frames(case: Case, size: int, count: int) -> list[CCDData]:
    """Return float32 frames of the standard field."""
    if case.rolls:
        return _rolled_frames(size, case.rolls, case.seeing)
    field = simulate_field(count, shape=size, seed=1)
    rng = np.random.default_rng(2)
    frames = []
    for frame, offset in zip(field.frames, field.offsets, strict=True):
        data, variance = (a.astype(np.float32) for a in (frame.data, frame.uncertainty.array))
        if case.hits:
            hit = rng.random(data.shape) < 0.004
            hit[:, 1:] |= hit[:, :-1].copy()
            energy = np.exp(rng.uniform(np.log(200), np.log(10_000), hit.sum()))
            data[hit] += energy
            variance[hit] += energy
        if case.distorted:
            _distort(frame.wcs, size, offset, np.abs(field.offsets).max())
        frames.append(
            CCDData(
                data,
                unit=frame.unit,
                uncertainty=VarianceUncertainty(variance),
                mask=rng.random(data.shape) < 0.02 if case.masked else None,
                wcs=frame.wcs,
                meta=frame.meta,
            )
        )
    return frames


def _rolled_frames(size: int, rolls: tuple[float, ...], seeing: bool) -> list[CCDData]:
    """Return frames on a diagonal line of half-pixel phases, each at its roll."""
    rng = np.random.default_rng(1)
    count = int(STARS_PER_PIXEL * (1.5 * size) ** 2)
    world = (150, 0) + rng.uniform(-0.75 * size, 0.75 * size, (count, 2)) * PIXEL
    flux, frames = star_fluxes(count, rng), []
    for n, roll in enumerate(rolls):
        wcs = camera(size, n * np.array([2.5, 1.5]), roll)
        blur = np.linspace(0.1, 0.45, len(rolls))[n] * seeing
        arrays = expose(wcs, (size, size), world, flux, rng, hits=0, blur=blur)
        variance = VarianceUncertainty(arrays["ERR"] ** 2)
        frames.append(CCDData(arrays["SCI"], unit="electron", uncertainty=variance, wcs=wcs))
    return frames


def _distort(wcs, size: int, offset: np.ndarray, longest_step: float) -> None:
    """Add a distortion that is fixed to the detector. The time does not depend on the pixels."""
    middle = wcs.wcs.crpix - offset
    wcs.wcs.crval = wcs.wcs_pix2world([middle], 1)[0]
    wcs.wcs.crpix = middle
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    a, b = np.zeros((2, 3, 3))
    a[2, 0] = b[0, 2] = VARIATION / (2 * longest_step * size)
    wcs.sip = Sip(a, b, None, None, middle)
    wcs.wcs.set()


def run_ours(case: Case, frames: list[CCDData], workers: int | None = None) -> CCDData:
    """Go from frames to a superimage with variance."""
    if case.rolls:
        return MosaicCombiner(frames, subsample=SUBSAMPLE, offsets="wcs", workers=workers).combine()
    with warnings.catch_warnings():
        if case.distorted:  # its pixels were drawn without the distortion
            warnings.simplefilter("ignore")
        combiner = FourierCombiner(
            frames, subsample=SUBSAMPLE, offsets="auto" if case.hits else "wcs", workers=workers
        )
        if case.hits:
            combiner.reject_outliers()
        return combiner.combine()


def pixel_maps(frames: list[CCDData], grid: CCDData) -> list[np.ndarray]:
    """Return drizzle's map from each frame's pixels to those of ``grid``."""
    target = frames[0].wcs.deepcopy()
    target.sip = None
    target.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    target.wcs.crpix, target.wcs.cd = grid.wcs.wcs.crpix, grid.wcs.pixel_scale_matrix
    return [calc_pixmap(frame.wcs, target, shape=frame.shape) for frame in frames]


def run_drizzle(frames: list[CCDData], maps: list[np.ndarray], shape: tuple[int, int]) -> CCDData:
    """Drizzle the frames and their variances, which repairs and rejects nothing."""
    canvas = Drizzle(kernel="square", out_shape=shape, disable_ctx=True)
    for frame, pixmap in zip(frames, maps, strict=True):
        canvas.add_image(
            frame.data,
            exptime=1.0,
            pixmap=pixmap,
            data2=frame.uncertainty.array,
            weight_map=None if frame.mask is None else (~frame.mask).astype(np.float32),
            pixfrac=PIXFRAC,
            pixel_scale_ratio=1 / SUBSAMPLE,
        )
    variance = VarianceUncertainty(canvas.out_img2[0], copy=False)
    return CCDData(canvas.out_img, unit=frames[0].unit, uncertainty=variance)
