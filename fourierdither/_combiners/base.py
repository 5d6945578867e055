"""What both combiners do before their solve, and what both report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData
from numpy.typing import NDArray

from .._core.errors import RegistrationError, warn
from .._core.frame import Frame, Planes
from .._core.geometry import Box
from .._core.parallel import Runner, serial_blas
from .._core.pixel_map import PixelMap
from .._nddata.frames import like, requested_box, to_frames
from .._nddata.headers import frame_name
from .._nddata.scanning import count_true
from .._nddata.superimage import Inputs
from .._preparation import arguments, checks
from .._preparation.gathering import collect
from .._preparation.leveling import (
    Comparison,
    Leveled,
    LevelingRequest,
    level_by_headers,
    with_reference,
)
from .._preparation.placing import Placer, PlacingRequest, Remark, Translations
from .._preparation.spoilt import find_empty, find_starless

if TYPE_CHECKING:
    from astropy.table import QTable


@dataclass(frozen=True)
class Settings:
    """The arguments that both combiners take, as they were given."""

    offsets: Any
    reference: Any
    position: Any
    size: Any
    weights: Any
    scaling: Any
    background: Any
    saturation: Any


class Combiner:
    """Frames that have been read, placed and levelled."""

    _cleaner: Any

    def __init__(
        self,
        frames: Iterable[NDData],
        settings: Settings,
        runner: Runner,
        translations: Translations | None = None,
    ) -> None:
        images = self._images = collect(frames)
        self._runner = runner
        reference = arguments.reference(settings.reference, len(images))
        offsets = arguments.offsets(settings.offsets, images)
        box = requested_box(images[reference], settings.position, settings.size)
        region = None if settings.size is None else box
        levels = LevelingRequest(
            reference, settings.weights, settings.scaling, settings.background, settings.saturation
        )
        read = to_frames(images, runner, keep_empty=translations is None)
        empty = find_empty(read)
        read = level_by_headers(images, read, levels, runner)
        if reference in empty:
            reference = min(set(range(len(read))) - empty)
            read, levels = with_reference(read, levels, reference)

        copies = checks.find_copies(read, reference)
        # If too few would be left, the pattern's own refusal names the cause best.
        needed = 1 if translations is None else np.prod(translations.subsample)
        left_out = frozenset(copies if len(images) - len(copies) >= needed else ())
        request = PlacingRequest(offsets, reference, region, left_out | empty, translations)
        leveled = self._place_and_level(read, request, levels)
        self._frames, self._weights = leveled.frames, leveled.weights
        self._is_used = np.array([frame.pixel_map is not None for frame in self._frames])
        self._used = np.flatnonzero(self._is_used)
        self._chi_squares: list[float] | None = None
        self._copies = copies, bool(left_out)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._used)} of {len(self._images)} frames in use>"

    @property
    def outliers(self) -> list[NDArray[np.bool_] | None]:
        """For each frame, the pixels that `reject_outliers` found; None if it was left out."""
        return self._by_input(self._cleaner.outliers())

    @property
    def summary(self) -> QTable:
        """A table with a row for each input frame.

        The columns are ``name``; ``used``; the offsets ``dx`` and ``dy``, with ``dx_err`` and
        ``dy_err`` where they were measured; ``rotation``; ``scale``; ``background``; ``weight``;
        the counts of ``bad_pixels`` and ``outliers``; and ``chi2``, the reduced chi-square of the
        frame's `residuals`. That needs uncertainties, and frames to spare. In a large region it is
        taken on a few patches.
        """
        from astropy.table import QTable

        inputs, found = self._inputs(), self._placement
        if self._chi_squares is None:
            with serial_blas():
                self._chi_squares = self._reduced_chi_squares()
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
                "outliers": self._by_input(self._cleaner.outlier_counts, 0),
                "chi2": self._by_input(self._chi_squares, np.nan),
            }
        )

    @serial_blas()
    def reject_outliers(self, threshold: float = 5.0) -> None:
        """Find cosmic rays and other outliers, so that they are treated like masked pixels.

        Each pixel is compared with its prediction from its neighbours in all frames. Faint halos
        and trails in one frame are found too. A second call replaces the first. The frames
        themselves are not changed; see `outliers`.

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

    def _place_and_level(
        self, read: list[Frame], request: PlacingRequest, levels: LevelingRequest
    ) -> Leveled:
        """Do both steps; again without any spoilt frames, which may have misled the first."""
        reference, box = self._reference, self._box = request.reference, request.box
        said: list[Remark] = []
        spoilt: frozenset[int] = frozenset()
        maps: Sequence[PixelMap | None] = [None] * len(read)
        try:
            placer = Placer(self._images, read, request, self._runner)
            self._placement = placer.placement(request.translations, said)
        except RegistrationError:
            if not (spoilt := find_starless(read, request.left_out)):
                raise
        else:
            maps, self._area = self._placement.maps, self._on_plane(box)
            placed = [replace(f, pixel_map=m) for f, m in zip(read, maps, strict=True)]
            comparison = Comparison(placed, levels, self._area, self._runner)
            spoilt = comparison.spoilt
        finally:
            for remark in () if spoilt else said:
                warn(*remark)
        if not spoilt:
            return comparison.level()
        left_out = request.left_out | spoilt
        if reference in left_out:
            reference = min(set(range(len(read))) - left_out)
            if box is not None and maps[reference] is not None:
                step = self._placement.offsets[reference].round()
                box = box.shifted(*step).overlap(read[reference].box)
            read, levels = with_reference(read, levels, reference)
        request = replace(request, reference=reference, box=box, left_out=left_out)
        return self._place_and_level(read, request, levels)

    def _reduced_chi_squares(self) -> list[float]:
        """Return that of each frame in use."""
        raise NotImplementedError

    def _warn_of_frames(self, *, any_chip: bool = False) -> None:
        """Say what is odd about the set, once it is clear that it will not be refused."""
        copies, dropped = self._copies
        checks.warn_of_copies(self._frames, copies, dropped=dropped)
        images = [self._images[n] for n in self._used]
        checks.check_frames(images, self._frames_in_use(), any_chip=any_chip)

    def _as_variance(self, values: Any) -> u.Quantity:
        return values * u.Unit(self._images[0].unit or "") ** 2

    def _like_inputs(self, results: Iterable[Planes]) -> list[CCDData | None]:
        """Wrap arrays for the frames in use with those frames' units, WCS and headers."""
        pairs = zip(self._used, results, strict=True)
        return self._by_input(like(self._images[n], *planes) for n, planes in pairs)

    def _frames_in_use(self) -> tuple[Frame, ...]:
        return tuple(self._frames[n] for n in self._used)

    def _on_plane(self, box: Box | None) -> Box | None:
        reference = self._placement.maps[self._reference]
        return None if box is None or reference is None else reference.bounds(box)

    def _inputs(self) -> Inputs:
        def of_used(values: Sequence[float] | NDArray[Any]) -> NDArray[np.float64]:
            return np.where(self._is_used, values, np.nan)

        cleaner, weights = self._cleaner, self._weights
        searched = cleaner.threshold is not None
        return Inputs(
            reference=self._reference,
            names=[frame_name(image.meta) or f"frame {n}" for n, image in enumerate(self._images)],
            used=self._is_used,
            offsets_from=self._placement.source,
            offsets=np.where(self._is_used[:, None], self._placement.offsets, np.nan),
            weights=of_used(weights if weights.ndim == 1 else np.diag(weights)),
            scales=of_used([frame.scale for frame in self._frames]),
            backgrounds=of_used([frame.background for frame in self._frames]),
            rejected=np.array(self._by_input(cleaner.outlier_counts, 0)) if searched else None,
            outlier_threshold=cleaner.threshold,
        )

    def _by_input(self, values: Iterable[Any], left_out: Any = None) -> list[Any]:
        """Spread values of the frames in use over the input frames."""
        places = dict(zip(self._used, values, strict=True))
        return [places.get(n, left_out) for n in range(len(self._images))]
