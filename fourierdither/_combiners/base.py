"""What both combiners do before their solve, and what both report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData
from numpy.typing import ArrayLike, NDArray

from .._core.frame import Frame, Planes
from .._core.geometry import Box
from .._core.parallel import Runner, serial_blas
from .._nddata.frames import like
from .._nddata.headers import frame_name
from .._nddata.scanning import count_true
from .._nddata.superimage import Inputs
from .._preparation import arguments
from .._preparation.closing import ClosingCheck, warn_of_poor_fits
from .._preparation.prepare import PreparedSet
from .._products.coverage import Coverage
from .._products.flags import Discs
from .._products.gain import effective_gain
from .._products.layers import Layers, read_layers
from .._products.maps import MapMaker
from .._products.noise import typical_places
from .._stars.result_psf import PsfSampler
from .measures import changing_sources
from .source_table import ResultGrid, source_table

if TYPE_CHECKING:
    from astropy.table import QTable


class ChiSquares(NamedTuple):
    """The reduced chi-square of each frame in use, or NaN."""

    stated: list[float]
    """Of its residuals, which takes stated errors and frames to spare."""
    best: list[float]
    """Or else, that which the search for outliers can still give."""


class Combiner:
    """Frames that have been read, placed and levelled."""

    _cleaner: Any

    def __init__(self, prepared: PreparedSet, runner: Runner) -> None:
        self._prepared, self._runner = prepared, runner
        self._images, self._frames, self._used = prepared.images, prepared.frames, prepared.used
        self._reference = prepared.reference
        self._chi_squares: ChiSquares | None = None
        self._closing_line = ""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._used)} of {len(self._images)} frames in use>"

    @property
    def outliers(self) -> list[NDArray[np.bool_] | None]:
        """For each frame, the pixels that `reject_outliers` found; None if it was left out."""
        return self._prepared.by_input(self._cleaner.outliers())

    @property
    @serial_blas()
    def sources(self) -> QTable:
        """A table with a row for each source on the result, the brightest first.

        ``x`` and ``y`` are in the result's pixels. ``ra`` and ``dec`` are NaN without a WCS.
        ``flux`` and ``flux_err`` are those of the source's sum over the pixels that `combine` gives
        by default. A source that ``varies`` or ``moves`` is in the result as the mean of the
        frames. One that `reject_outliers` has ``removed`` is not, and its flux is the one it had in
        the frames that showed it. A steady source has none of these three flags.
        """
        found = self._cleaner.sources()
        return source_table(found, self._result_grid(), self._images[self._reference].unit)

    @property
    def summary(self) -> QTable:
        """A table with a row for each input frame.

        The columns are ``name``; ``used``; the offsets ``dx`` and ``dy``, with ``dx_err`` and
        ``dy_err`` where they were measured; ``rotation``; ``scale``; ``background``; ``weight``;
        the counts of ``bad_pixels`` and ``outliers``; and ``chi2``, the reduced chi-square of the
        frame's `residuals`. That needs uncertainties, and frames to spare. In a large region it is
        taken on a few patches. ``fwhm`` is that of the frame's stars, in the reference's pixels; it
        is NaN if no star shows it.
        """
        from astropy.table import QTable

        inputs, found = self._inputs(), self._prepared.placement
        return QTable(
            {
                "name": inputs.names,
                "used": inputs.used,
                "dx": inputs.offsets[:, 0],
                "dy": inputs.offsets[:, 1],
                "dx_err": found.errors[:, 0],
                "dy_err": found.errors[:, 1],
                "rotation": found.rolls * u.deg,
                "scale": inputs.scales,
                "background": inputs.backgrounds,
                "weight": inputs.weights,
                "bad_pixels": [0 if f.bad is None else count_true(f.bad) for f in self._frames],
                "outliers": self._prepared.by_input(self._cleaner.outlier_counts, 0),
                "chi2": self._prepared.by_input(self._fit().stated, np.nan),
                "fwhm": self._prepared.fwhm,
            }
        )

    @serial_blas()
    def reject_outliers(self, threshold: float = 5.0) -> None:
        """Find cosmic rays and other outliers, so that they are treated like masked pixels.

        Each pixel is compared with its prediction from its neighbours in all frames. Faint halos
        and trails in one frame are found too. Light that is shaped like a star is kept whole or
        removed whole; see `sources`. A second call replaces the first. The frames themselves are
        not changed; see `outliers`.

        Parameters
        ----------
        threshold : float
            In standard deviations of that difference. Pixels next to a hit go at a lower one.

        Warns
        -----
        FourierDitherWarning
            If a frame loses over a fifth of its pixels. For a superimage, also if the frames
            disagree on the sources, as with wrong offsets or a changing PSF.
        """
        self._cleaner.reject(arguments.threshold(threshold))
        self._chi_squares = None

    def _closing_check(
        self, factors: NDArray[np.float64], blur: ArrayLike = (0, 0, 0)
    ) -> ClosingCheck:
        """Begin that of a result whose values are the stack's times these factors."""
        frames, coverage = self._cleaner.cleaned().frames, self._coverage()
        return ClosingCheck(self._prepared, frames, coverage.grid, coverage.shape, factors, blur)

    def _close(self, check: ClosingCheck) -> None:
        """Warn where a result that the check has seen disagrees with the frames."""
        self._closing_line = check.finish()
        if self._cleaner.threshold is not None:
            self._fit()

    @serial_blas()
    def _fit(self) -> ChiSquares:
        """Return those of the frames in use. Once they are cleaned, warn of large ones."""
        if self._chi_squares is None:
            stated, cleaned = self._reduced_chi_squares(), self._cleaner.threshold is not None
            best = self._cleaner.chi_squares() if cleaned and np.isnan(stated).all() else stated
            self._chi_squares = ChiSquares(stated, best)
            if cleaned:  # before that, any hit would raise them
                warn_of_poor_fits(self._prepared.frames_in_use, best)
        return self._chi_squares

    def _reduced_chi_squares(self) -> list[float]:
        """Return that of each frame in use."""
        raise NotImplementedError

    def _result_grid(self) -> ResultGrid:
        raise NotImplementedError

    def _coverage(self) -> Coverage:
        raise NotImplementedError

    def _region(self) -> Box | None:
        """Return the reference's pixels that the result covers, if it is on their grid."""
        return None

    def _layers(self, layers: Iterable[Any]) -> Layers:
        frames = self._prepared.by_input(self._cleaner.cleaned().frames)
        return read_layers(layers, frames, self._images[self._reference].unit)

    def _changing(self, sources: QTable) -> Discs:
        return changing_sources(sources, self._prepared.fwhm, 1 / self._coverage().spacing)

    def _flag_map(
        self, mask: NDArray[np.bool_], leakage: NDArray[np.float32] | None
    ) -> NDArray[np.uint8]:
        maker = MapMaker(self._coverage(), np.ones((1, 1)), self._changing(self.sources))
        return maker.whole(mask, leakage, self._runner).flags

    def _effective_gain(self, factor: float) -> float | None:
        """Return it at a typical place, for a result whose values were multiplied by a factor."""
        coverage = self._coverage()
        if not len(places := typical_places(coverage)):
            return None
        frames, images = coverage.frames, [self._images[n] for n in self._used]
        areas = (frames.pixel_sides / coverage.spacing) ** 2
        multipliers = factor * areas * [frame.scale for frame in frames.frames]
        return effective_gain(
            images, frames.frames, coverage.weights_at(places[:1])[0], multipliers
        )

    def _psf_sampler(self, blur: ArrayLike) -> PsfSampler:
        """Return what finds the PSF of a result that has about this blur."""
        grid = self._result_grid()
        return PsfSampler(self._prepared.stars, grid.locate, grid.shape, blur)

    def _with_psf(self, result: CCDData, blur: ArrayLike) -> CCDData:
        sampler = self._psf_sampler(blur)
        sampler.see(Box.of(result.shape), result.data, result.mask)
        result.psf = sampler.psf()
        return result

    def _as_variance(self, values: Any) -> u.Quantity:
        return values * u.Unit(self._images[0].unit or "") ** 2

    def _like_inputs(self, results: Iterable[Planes]) -> list[CCDData | None]:
        """Wrap arrays for the frames in use with those frames' units, WCS and headers."""
        pairs = zip(self._used, results, strict=True)
        return self._prepared.by_input(like(self._images[n], *planes) for n, planes in pairs)

    def _inputs(self) -> Inputs:
        def of_used(values: Sequence[float] | NDArray[Any]) -> NDArray[np.float64]:
            return np.where(self._prepared.is_used, values, np.nan)

        cleaner, weights = self._cleaner, self._prepared.weights
        searched = cleaner.threshold is not None
        return Inputs(
            reference=self._reference,
            names=[frame_name(image.meta) or f"frame {n}" for n, image in enumerate(self._images)],
            used=self._prepared.is_used,
            offsets_from=self._prepared.placement.source,
            offsets=np.where(
                self._prepared.is_used[:, None], self._prepared.placement.offsets, np.nan
            ),
            weights=of_used(weights if weights.ndim == 1 else np.diag(weights)),
            scales=of_used([frame.scale for frame in self._frames]),
            backgrounds=of_used([frame.background for frame in self._frames]),
            rejected=np.array(self._prepared.by_input(cleaner.outlier_counts, 0))
            if searched
            else None,
            outlier_threshold=cleaner.threshold,
            alignment=self._prepared.alignment.cards() if self._prepared.alignment else (),
        )


@dataclass(frozen=True, eq=False)
class Workings:
    """What the commands and the plots need to know of a combiner, beyond its public interface."""

    prepared: PreparedSet
    coverage: Coverage
    region: Box | None
    """The reference's pixels under a superimage."""
    chi_squares: Callable[[], ChiSquares]
    closing_line: str
    """What the closing check made of the last result."""

    @classmethod
    def of(cls, combiner: Combiner) -> Workings:
        return cls(
            combiner._prepared,
            combiner._coverage(),
            combiner._region(),
            combiner._fit,
            combiner._closing_line,
        )

    @property
    def reference(self) -> Frame:
        return self.prepared.frames[self.prepared.reference]

    def reference_cutout(self) -> NDArray[np.float64]:
        """Return the reference frame over the region, with NaN where it is bad."""
        frame = self.reference
        region = self.region or frame.box
        return np.where(frame.read_bad(region), np.nan, frame.data[region.slices])
