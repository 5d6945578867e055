"""From first guesses to measured maps: match the frames, measure what they share, and fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._stars.finder import LEAST_RADIUS, StarFinder
from .._stars.peaks import USUAL_RADIUS, alias_bias
from .adjustment import CUBIC, SHIFT, SIMILARITY, USUAL_FLOOR, Problem, Solution, Unknowns, adjust
from .pointing import STILL, Complexes, Floats, Guess, as_complex, as_points
from .reference_stars import ReferenceStars
from .refinement import Measured, refine, window_dependence
from .search import Search, search
from .sightings import Linked, Sightings, medians
from .star_fits import by_profile
from .tie import match_stars

Maps = dict[int, PixelMap]


@dataclass(frozen=True)
class Place:
    """What the pixels say of a frame."""

    pixel_map: PixelMap
    anchor: int
    """The frame that it was placed from. An anchor itself stays where it was guessed to be."""
    isolated: bool
    """Whether it had no neighbour to be compared with."""
    is_anchor: bool = True
    """Whether it is an anchor, or moves together with one."""
    error: tuple[float, float] = (0, 0)
    """Of its shift along x and y of the plane."""
    factor: complex = 1
    """The roll and zoom that were added to the guess."""
    factor_error: float = 0
    mirrored: bool = False
    shifted_only: bool = True
    noise: float = 0
    """The larger of those errors, without what a changing PSF adds to them."""
    broadness: float = 1
    """The size of its sources over that of an undersampled star, and at least 1."""
    may_be_pattern: bool = False
    """Whether all that it shares with the others is faint, and stays put on the detector."""


@dataclass(frozen=True)
class Freedom:
    """What the fit may do."""

    most: int = CUBIC
    """The most terms that a correction may have."""
    trusts_headers: bool = True
    """Whether the headers' pointings are a prior."""
    bends_reference: bool = False
    """Whether reference stars may correct the distortion of the reference frame itself."""


def register(
    frames: Sequence[Frame],
    guesses: dict[int, Guess],
    reference: int,
    finder: StarFinder,
    runner: Runner,
    freedom: Freedom,
    *,
    area: Box | None = None,
    stars: ReferenceStars | None = None,
) -> dict[int, Place]:
    """Measure where the frames that have a guess lie, with the help of any reference stars.

    Only sources within ``area`` of the plane count, and the brightest is followed if it has most of
    the light there.
    """
    numbers = sorted(guesses, key=lambda n: (n != reference, abs(n - reference)))
    found = search(frames, {n: guesses[n] for n in numbers}, finder, runner, area)
    fit = _JointFit(found, guesses, freedom, runner, area is not None)
    fit.run()
    if stars is not None and fit.attach(stars):
        fit.run()
    return fit.places()


class _JointFit:
    """The maps that the matches gave, and what the joint fit adds to them."""

    def __init__(
        self,
        found: Search,
        guesses: dict[int, Guess],
        freedom: Freedom,
        runner: Runner,
        in_area: bool,
    ) -> None:
        self.frames, self.noises, self.pointings, self.network = found
        self.guesses, self.freedom, self.runner, self.in_area = guesses, freedom, runner, in_area
        self.owners = {n: k for k, pointing in enumerate(self.pointings) for n in pointing.frames}
        self.known: KDTree | None = None
        """The reference stars on the plane, once they have been matched."""
        self.known_variances, self.known_tolerance = np.empty(0), 0.0
        self._take_matches()
        self.maps, self.broadness = self.matched, 1.0
        self.ambiguity: Floats = np.zeros((len(self.pointings), 2))

    def run(self) -> None:
        """Link, measure and fit the sources; again while that brings more of them into line."""
        motions, most = self.network.motions, self.freedom.most
        least = SIMILARITY if any(m.factor != 1 or m.mirrored for m in motions) else SHIFT
        seen = self._link()
        if seen is not None and np.median(seen.scatter(self.maps)) > STILL / 2:
            # Frames that are still far out of line are not worth measuring finely.
            rough = (
                seen.pixels,
                np.tile(np.eye(2) * (STILL / 6) ** 2, (len(seen.star), 1, 1)),
                seen.radius,
            )
            self._take(adjust(self._problem(seen, rough), self.unknowns, least, max(least, most)))
            least, seen = self.solution.size, self._link()
        if seen is None:
            if self.network.correlations:
                problem = self._problem(None, None)
                self.broadness = float(np.median(problem.radius)) / LEAST_RADIUS
                self._take(adjust(problem, self.unknowns, least, max(least, most)))
            return
        for last_try in (False, False, True):
            measured, before = (
                refine(self.frames, self.noises, self.maps, seen, self.runner),
                self.maps,
            )
            problem = self._problem(seen, measured.window(1))
            self._take(adjust(problem, self.unknowns, least, max(least, most)))
            moves = seen.on_plane(self.maps, seen.pixels)[0] - seen.on_plane(before, seen.pixels)[0]
            if (
                last_try
                or np.percentile(np.hypot(*moves.T), 95) < STILL
                or (again := self._link()) is None
            ):
                break
            seen = again
        self._finish(seen, measured)

    def attach(self, stars: ReferenceStars) -> bool:
        """Match each group with the reference stars, and join those that match to the first."""
        network, found = self.network, {}
        for anchor in network.groups:
            found[anchor] = match_stars(self._linked(anchor).field()[0], stars)
            if not found[0].is_sure:
                return False
        motion = found[0].motion
        for anchor, own in found.items():
            step, members = motion.after(own.motion.inverse), list(network.groups[anchor])
            if own.is_sure and network.join(0, anchor, step):
                numbers = [n for k in members for n in self.pointings[k].frames]
                self.maps = self.maps | {n: step.applied_to(self.maps[n]) for n in numbers}
        usable = np.isfinite(stars.places).all(axis=1)
        self.known = KDTree(as_points(motion(as_complex(stars.places[usable]))))
        self.known_variances = stars.variances[usable] * abs(motion.factor) ** 2 + USUAL_FLOOR**2
        self.known_tolerance = found[0].tolerance
        self._take_matches()
        return True

    def places(self) -> dict[int, Place]:
        network, (terms, errors, count), places = self.network, self.solution, {}
        unsure = {self.owners[one.frames[0]] for one in network.correlations if one.is_still}
        for n, k in self.owners.items():
            motion, reach = network.motions[k], self.unknowns.reach[k]
            turn, turn_error = (0, 0) if count == SHIFT else (terms[k, 1], errors[k, 1].max())
            places[n] = Place(
                self.maps[n],
                self.pointings[network.anchors[k]].frames[0],
                not network.neighbours[k],
                network.anchors[k] == k,
                tuple(np.hypot(errors[k, 0], self.ambiguity[k])),
                motion.factor * (1 + turn / reach),
                turn_error / reach,
                motion.mirrored,
                count == SHIFT and motion.factor == 1,
                errors[k, 0].max(),
                max(self.broadness, 1),
                k in unsure,
            )
        return places

    def _take_matches(self) -> None:
        """Start from the network's motions. The reference stars are one more pointing, the last."""
        network, pointings, is_tied = self.network, self.pointings, self.known is not None
        self.matched = {
            n: network.motions[k].applied_to(self.guesses[n].pixel_map)
            for n, k in self.owners.items()
        }
        rows = []
        for k, (pointing, motion) in enumerate(zip(pointings, network.motions, strict=True)):
            centre, reach = (
                complex(motion(pointing.centre)),
                max(abs(motion.factor) * pointing.reach, 1),
            )
            is_stated = pointing.located and self.freedom.trusts_headers
            applied = (
                centre - pointing.centre if is_stated else np.nan,
                reach * np.log(complex(motion.factor)),
            )
            first = SIMILARITY if k == 0 and is_tied and self.freedom.bends_reference else CUBIC
            rows.append(
                (
                    centre,
                    reach,
                    network.anchors[k],
                    first * (network.anchors[k] == k),
                    False,
                    applied,
                )
            )
        if is_tied:
            centres = np.array([rows[k][0] for k in network.groups[0]])
            rows.append(
                (centres.mean(), np.std(centres) + rows[0][1], 0, 0, True, (np.nan, np.nan))
            )
        self.unknowns = Unknowns(*map(np.array, zip(*rows, strict=True)))
        self.solution = Solution(
            np.zeros((len(rows), 1), complex),
            self.unknowns.free(SHIFT)[..., None] * [1.0, 1.0],
            SHIFT,
        )

    def _linked(self, anchor: int) -> Linked:
        return Linked(
            {k: self.pointings[k] for k in sorted(self.network.groups[anchor])}, self.maps
        )

    def _link(self) -> Sightings | None:
        """Return the sightings of the best stars in every group, if there are any."""
        parts: list[Sightings] = []
        for anchor, members in self.network.groups.items():
            known = self.known if anchor == 0 else None
            if (len(members) > 1 or known) and any(len(self.pointings[k].places) for k in members):
                own = self._linked(anchor).best(known, self.known_tolerance).renumbered()
                parts.append(replace(own, star=own.star + sum(len(part.star) for part in parts)))
        if not parts:
            return None
        seen = Sightings.joined(parts).renumbered()
        seen = seen.of_stars_in(0) if self.in_area else seen
        return seen if len(seen.star) else None

    def _problem(
        self, seen: Sightings | None, positions: tuple[Floats, Floats, Floats] | None
    ) -> Problem:
        """Gather the measured stars, the reference stars among them, and the correlated patches."""
        parts, patches, count = [], [], 0
        if seen is not None and positions is not None:
            parts, count = [_sightings(seen, self.matched, *positions)], seen.star.max() + 1
            stars, rows = np.unique(np.c_[seen.star, seen.listed][seen.listed >= 0], axis=0).T
            if self.known is not None and len(stars):
                last, places = (
                    np.full(len(rows), len(self.pointings)),
                    as_complex(self.known.data[rows]),
                )
                parts.append(
                    Problem.plain(
                        stars, last, places, self.known_variances[rows], 3 * self.known_tolerance
                    )
                )
        for one in self.network.correlations:
            stars, count = count + np.arange(len(one.variance)), count + len(one.variance)
            for n, pixels in zip(one.frames, one.pixels, strict=True):
                owner, places = (
                    np.full(len(stars), self.owners[n]),
                    as_complex(self.matched[n](pixels)),
                )
                patches.append(Problem.plain(stars, owner, places, one.variance / 2, one.radius))
        if patches:
            joined = Problem.joined(patches)
            parts.append(replace(joined, method=joined.method * 0))
        return Problem.joined(parts)

    def _finish(self, seen: Sightings, measured: Measured) -> None:
        """Fit undersampled stars once more, with a shared profile or else the widest window."""
        self.broadness = float(np.median(measured.radius[:, 0])) / LEAST_RADIUS
        self.ambiguity = window_dependence(seen, measured, self.maps, self.network.anchors)
        if self.broadness * LEAST_RADIUS < USUAL_RADIUS:
            size, profiled = self.solution.size, by_profile(seen, measured, self.maps)
            problem = self._problem(seen, profiled or measured.window(2))
            other = adjust(problem, self.unknowns, size, size)
            mine, theirs = (
                np.median(s.errors[self.unknowns.first == 0, 0]) for s in (self.solution, other)
            )
            # Neighbours and faint hits in a wide window do harm that no error shows.
            if theirs < mine * (1.1 if profiled else 0.75):
                self._take(other)

    def _take(self, solution: Solution) -> None:
        self.solution, self.maps = solution, {}
        for n, k in self.owners.items():
            own, terms = self.matched[n], solution.terms[k]

            def corrected(places: Floats, k: int = k, terms: Complexes = terms) -> Floats:
                return places + as_points(
                    self.unknowns.basis(k, as_complex(places), len(terms)) @ terms
                )

            if terms[1:].any():
                self.maps[n] = own.followed_by(corrected, self.frames[n].box)
            else:
                self.maps[n] = own.moved(np.eye(2), as_points(terms[0]))


def _sightings(
    seen: Sightings, maps: Maps, pixels: Floats, covariance: Floats, radius: Floats
) -> Problem:
    # A sighting that could not be refined keeps the rough position at which it was found.
    rough = np.isnan(pixels[:, 0])
    pixels = np.where(rough[:, None], seen.pixels, pixels)
    loose = (radius[:, None, None] / 10) ** 2 * np.eye(2)
    covariance = np.where(rough[:, None, None], loose, covariance)
    places, jacobians = seen.on_plane(maps, pixels)
    variance = np.einsum("mij,mjk,mik->mi", jacobians, covariance, jacobians) + 1e-10
    star, zooms = seen.star, np.sqrt(np.abs(np.linalg.det(jacobians)))
    biases = alias_bias(medians(seen.width, star)[star] / zooms, radius / zooms)
    problem = Problem.plain(
        star, seen.pointing, as_complex(places), variance, medians(seen.radius, star)[star]
    )
    return replace(problem, aliases=_aliases(pixels, jacobians, biases))


def _aliases(pixels: Floats, jacobians: Floats, sizes: Floats) -> Complexes:
    """Return how aliases may move each sighting: by a sine of its phase, along each pixel axis."""
    axes = as_complex(jacobians.swapaxes(1, 2)) * sizes[:, None]
    phases = 2 * np.pi * pixels
    # Stars share one bias, though their measured widths scatter. So one part has a ceiling.
    capped = np.minimum(1, 0.6 * np.percentile(sizes, 75) / sizes)[:, None]
    waves = np.sin(phases), np.sin(phases) * capped, np.sin(2 * phases) / 4, np.cos(phases) / 4
    return np.hstack([axes * wave for wave in waves])
