"""The catalogue of a placed set, and the PSF and fluxes that are fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from .._core.blur import Blur
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.profile import Profile
from .catalogue import Matches, View, is_crowded, match_detections
from .finder import StarFinder
from .locus import LOCUS_WIDTH
from .photometry import BAD_FIT, FrameJob, Rows, measure_frame, with_wings
from .psf_fit import LEAST_COVERAGE, PsfFit, fit_psf, pixel_blur
from .stamp_fit import LEAST_MISFIT, to_matrix
from .stamps import Window
from .statistics import Array, group_means, group_medians, robust_weights

# A frame shows a source's place and shape if its flux there is this many times its error.
# It is listed if most frames show it, or one at the second.
_SEEN, _SURE = 3.0, 5.0


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources of a set, with a row for each, the brightest first."""

    places: Array
    """(x, y) on the plane."""
    is_star: NDArray[np.bool_]
    """Whether it is shaped like the PSF, and so is no galaxy, planet or blend."""
    is_confirmed: NDArray[np.bool_]
    """As `Matches.is_confirmed`: false for a hit, and for what is gone from most frames."""
    flux: Array
    """The median over the frames, on the scale that their headers give them."""


@dataclass(frozen=True, eq=False)
class Photometry:
    """A row for each source in each frame that covers it, whether or not it was detected there."""

    source: NDArray[np.intp]
    """Its row in the catalogue."""
    frame: NDArray[np.intp]
    """The number of the input frame."""
    flux: Array
    """The sum of that frame's own values times their pixels' area on the plane.

    Multiply by `Frame.scale` to compare frames. It does not depend on the seeing, but lacks any
    light beyond five FWHM or 8 pixels, which is the same share in all frames.
    """
    flux_variance: Array
    shift: Array
    """(rows, 2): where that frame shows it, less its place in the catalogue, on the plane."""
    shift_variance: Array
    """Along either axis."""
    chi_square: Array
    """Of the fit, per degree of freedom."""


@dataclass(frozen=True, eq=False)
class Stars:
    """What a set's stars show."""

    catalogue: Catalogue
    photometry: Photometry
    profile: Profile | None
    """None if no star shows it."""
    blurs: list[Blur]
    """For each input frame."""
    misfit: float
    """How far the PSF model is from a typical star: the rms error over the star's own rms."""


def measure_stars(
    frames: Sequence[Frame], finder: StarFinder, area: Box | None, runner: Runner
) -> Stars:
    """Measure the sources of the frames that have a pixel map, within an area of the plane."""
    boxes = {n: _part_in(f, area) for n, f in enumerate(frames) if f.pixel_map is not None}
    boxes = {n: box for n, box in boxes.items() if not box.empty}
    matches = match_detections(frames, finder.find(frames, boxes), boxes)
    views = [view for view in matches.views if len(view.source)]
    if not views:
        rows, values = np.empty(0, np.intp), np.empty(0)
        return Stars(
            Catalogue(np.empty((0, 2)), np.empty(0, bool), np.empty(0, bool), values),
            Photometry(rows, rows, values, values, np.empty((0, 2)), values, values),
            None,
            [Blur(to_matrix(pixel_blur(frame))[None]) for frame in frames],
            LEAST_MISFIT,
        )
    psf = fit_psf(frames, matches, runner)
    fwhm = np.array([psf.profile.fwhm(blur.mean) for blur in psf.own_blurs])
    jobs = _jobs(frames, matches, views, psf, fwhm)
    measured = runner.stream(measure_frame, jobs, "Measuring stars")
    table = with_wings(Rows._make(map(np.concatenate, zip(*measured, strict=True))), fwhm)
    catalogue, photometry = _tabulate(frames, matches, table, has_stars=len(psf.stars) > 0)
    return Stars(
        catalogue, photometry, psf.profile if len(psf.stars) else None, psf.blurs, psf.misfit
    )


def _part_in(frame: Frame, area: Box | None) -> Box:
    assert frame.pixel_map is not None
    return frame.box if area is None else frame.pixel_map.pixels_under(area).overlap(frame.box)


def _jobs(
    frames: Sequence[Frame], matches: Matches, views: list[View], psf: PsfFit, fwhm: Array
) -> list[FrameJob]:
    usual = float(np.sort(fwhm[[view.number for view in views]])[3 * len(views) // 4])
    is_psf_star = np.zeros(len(matches.places), bool)
    is_psf_star[psf.stars] = True
    wide = Window.around(usual, usual, views[0].side).widened()
    crowded = is_crowded(matches.places, matches.flux * matches.is_confirmed, wide.radius)
    return [
        FrameJob(
            frames[view.number],
            view,
            matches.places[view.source],
            matches.flux[view.source],
            matches.is_confirmed[view.source],
            is_psf_star[view.source],
            crowded[view.source],
            psf.profile,
            psf.own_blurs[view.number],
            psf.frame_misfits[view.number],
            psf.unresolved[view.number],
            Window.around(fwhm[view.number], usual, view.side),
        )
        for view in views
    ]


def _tabulate(
    frames: Sequence[Frame], matches: Matches, table: Rows, *, has_stars: bool
) -> tuple[Catalogue, Photometry]:
    """Give each source its mean place and its kind, and put the brightest first."""
    count, source = len(matches.places), table.source
    is_seen = table.flux > _SEEN * np.sqrt(table.flux_variance)
    start = np.stack([group_medians(source[is_seen], c[is_seen], count) for c in table.shift.T], 1)
    squares = np.mean((table.shift - start[source]) ** 2, axis=1)
    weights = robust_weights(squares, table.shift_variance) * is_seen
    moves = group_means(source, table.shift, weights, count)

    def typical(values: Array) -> Array:
        return group_medians(source[is_seen], values[is_seen], count, np.inf)

    sightings = np.bincount(source[is_seen], minlength=count)
    error = np.sqrt(typical(table.widening_variance) / np.maximum(sightings, 1))
    tolerance = np.where(sightings, LOCUS_WIDTH + 3 * error, 0)
    widening = np.stack([typical(column) for column in table.widening.T], axis=1)
    is_star = matches.is_confirmed & has_stars & (np.abs(widening).max(axis=1) < tolerance)
    # A blank frame has no say in whether a source is always there.
    is_lit = np.isin(table.frame, table.frame[is_seen & matches.is_confirmed[source]])
    is_steady = sightings > np.bincount(source[is_lit], minlength=count) / 2
    is_star &= is_steady
    is_star &= typical(table.chi_square) < BAD_FIT
    is_star &= group_medians(source, table.coverage, count) > LEAST_COVERAGE

    scales = np.array([frame.scale for frame in frames])
    flux = group_medians(source, table.flux * scales[table.frame], count, -np.inf)
    # The PSF holds little of what the finder saw in a broad patch of light.
    is_star &= flux > matches.flux / 3
    is_sure = table.flux > _SURE * np.sqrt(table.flux_variance)
    kept = np.union1d(np.flatnonzero(is_steady), source[is_sure])
    order, row = kept[np.argsort(-flux[kept], kind="stable")], np.full(count, -1)
    row[order] = np.arange(len(order))
    catalogue = Catalogue(
        (matches.places + moves)[order], is_star[order], matches.is_confirmed[order], flux[order]
    )
    shift = table.shift - moves[source]
    table = table._replace(source=row[source], shift=shift)
    photometry = (getattr(table, field.name)[table.source >= 0] for field in fields(Photometry))
    return catalogue, Photometry(*photometry)
