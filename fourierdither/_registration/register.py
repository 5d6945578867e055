"""From first guesses to measured maps: find sources, match them, measure them, and fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._stars.finder import LEAST_RADIUS, Sources, StarFinder
from .._stars.peaks import USUAL_RADIUS, alias_bias
from .adjustment import SHIFT, SIMILARITY, Problem, Solution, adjust, basis
from .network import Network, connect
from .pointing import Pointing, as_complex, as_points
from .refinement import medians, refine, window_dependence
from .sightings import Sightings, link
from .star_fits import by_profile

Array = NDArray[Any]

# Sources are linked, measured and fitted at most this often; each fit may bring more into line.
_PASSES = 3
# Another pass is made if the last one moved any source by more than this many pixels.
_SETTLED = 0.3


class Guess(NamedTuple):
    """What is known of a frame beforehand."""

    pixel_map: PixelMap
    box: Box
    """The pixels in which to look for sources."""
    pointing: int
    """Frames with one number move together."""
    located: bool
    """Whether a header says where it points. If not, the map gives only its distortion."""


@dataclass(frozen=True)
class Place:
    """What the pixels say of a frame."""

    pixel_map: PixelMap
    anchor: int
    """The frame that it was placed from. An anchor itself stays where it was guessed to be."""
    is_anchor: bool
    """Whether it is an anchor, or moves together with one."""
    isolated: bool
    """Whether it had no neighbour to be compared with."""
    error: Array
    """Of its shift along x and y of the plane."""
    factor: complex
    """The roll and zoom that were added to the guess."""
    factor_error: float
    mirrored: bool
    shifted_only: bool
    noise: float
    """The larger of those errors, without what a changing PSF adds to them."""
    broadness: float
    """The size of its sources over that of an undersampled star, and at least 1."""

    def undone(self, number: int, guess: PixelMap) -> Place:
        """Return the place of this frame as if nothing had matched it."""
        return Place(guess, number, True, self.isolated, np.zeros(2), 1, 0, False, True, 0, 1)


def register(
    frames: Sequence[Frame],
    guesses: dict[int, Guess],
    reference: int,
    finder: StarFinder,
    runner: Runner,
    *,
    area: Box | None = None,
    shifts_only: bool = False,
) -> dict[int, Place]:
    """Measure where the frames that have a guess lie.

    Only sources within ``area`` of the plane count, and the brightest is followed if it has most of
    the light there.
    """
    numbers = sorted(guesses, key=lambda n: (n != reference, abs(n - reference)))
    found = finder.find(frames, {n: guesses[n].box for n in numbers})
    sources = {n: own for n, (own, _) in found.items()}
    noises = {n: noise for n, (_, noise) in found.items()}
    members: dict[int, list[int]] = {}
    for n in numbers:
        members.setdefault(guesses[n].pointing, []).append(n)
    pointings = [
        _pointing(own, guesses, sources, noises[own[0]], area if reference in own else None)
        for own in members.values()
    ]
    network = connect(pointings, runner, target_first=area is not None)
    state = _Corrections(frames, guesses, pointings, network)
    is_anchor = np.equal(network.anchors, range(len(pointings)))
    turned = any(motion.factor != 1 or motion.mirrored for motion in network.motions)
    limits = (SIMILARITY,) if turned else (SHIFT, SHIFT) if shifts_only else (SHIFT,)

    maps, problem, broadness = state.matched, None, 1.0
    ambiguity = np.zeros((len(pointings), 2))
    solution = Solution(
        np.zeros((len(pointings), 1), complex), ~is_anchor[:, None, None] * [1.0, 1.0]
    )
    for _ in range(0 if is_anchor.all() else _PASSES):
        linked = link(pointings, network.anchors, maps)
        linked = linked if area is None else linked.of_stars_in(0)
        if len(linked.star) == 0:
            break
        seen, measured = linked, refine(frames, noises, maps, linked, runner)
        problem = state.problem(seen, *(part[:, 1] for part in measured[:3]))
        last, solution = solution, adjust(problem, is_anchor, *limits)
        maps = state.maps(solution)
        if np.abs(_moves(problem, solution) - _moves(problem, last)).max() < _SETTLED:
            break
    if problem is not None:
        broadness = float(np.median(measured.radius[:, 0])) / LEAST_RADIUS
        ambiguity = window_dependence(seen, measured, maps, network.anchors)
        # Aliases are kept out better by a fitted profile, or else by the widest window.
        if broadness * LEAST_RADIUS < USUAL_RADIUS:
            count, profiled = solution.terms.shape[1], by_profile(seen, measured, maps)
            problem = state.problem(seen, *(profiled or (part[:, 2] for part in measured[:3])))
            other = adjust(problem, is_anchor, count, count)
            mine, theirs = (np.median(s.errors[~is_anchor, 0]) for s in (solution, other))
            # Neighbours and faint hits in a wide window do harm that no error shows.
            if theirs < mine * (1.1 if profiled else 0.75):
                solution, maps = other, state.maps(other)
    return state.places(maps, solution, ambiguity, broadness)


def _moves(problem: Problem, solution: Solution) -> Array:
    terms = solution.terms[problem.pointing]
    return np.asarray(np.sum(basis(problem.arm, terms.shape[1]) * terms, axis=1))


def _pointing(
    frames: list[int],
    guesses: dict[int, Guess],
    sources: dict[int, Sources],
    noise: float,
    area: Box | None,
) -> Pointing:
    joined = Sources.joined([sources[n] for n in frames])
    owners = np.concatenate([np.full(len(sources[n]), n) for n in frames])
    places = np.concatenate([guesses[n].pixel_map(sources[n].pixels) for n in frames])
    rim = np.concatenate([guesses[n].pixel_map.outline(guesses[n].box) for n in frames])
    low, high = rim.min(axis=0), rim.max(axis=0)
    if area is not None:
        low, high = np.array([area.x0, area.y0]), np.array([area.x1, area.y1])
    order = np.argsort(-joined.strength, kind="stable")
    order = order[np.all((places >= low) & (places <= high), axis=1)[order]]
    first = guesses[frames[0]]
    return Pointing(
        frames,
        joined[order],
        owners[order],
        as_complex(places[order]),
        complex(*low),
        complex(*high),
        float(np.sqrt(abs(np.linalg.det(first.pixel_map.matrix)))),
        first.located,
        noise,
    )


class _Corrections:
    """The maps that the match gave, and what the joint fit adds to them."""

    def __init__(
        self,
        frames: Sequence[Frame],
        guesses: dict[int, Guess],
        pointings: list[Pointing],
        network: Network,
    ) -> None:
        self.frames, self.pointings, self.network = frames, pointings, network
        both = list(zip(pointings, network.motions, strict=True))
        self.matched = {n: m.applied_to(guesses[n].pixel_map) for p, m in both for n in p.frames}
        self.centres = np.array([motion(p.centre) for p, motion in both])
        self.reaches = np.array([max(abs(motion.factor) * p.reach, 1) for p, motion in both])

    def problem(self, seen: Sightings, pixels: Array, covariance: Array, radius: Array) -> Problem:
        # A sighting that could not be refined keeps the rough position at which it was found.
        rough = np.isnan(pixels[:, 0])
        pixels = np.where(rough[:, None], seen.pixels, pixels)
        loose = (radius[:, None, None] / 10) ** 2 * np.eye(2)
        covariance = np.where(rough[:, None, None], loose, covariance)
        places, jacobians = seen.on_plane(self.matched, pixels)
        covariance = jacobians @ covariance @ jacobians.swapaxes(1, 2)
        star, place = seen.star, as_complex(places)
        zooms = np.sqrt(np.abs(np.linalg.det(jacobians)))
        biases = alias_bias(medians(seen.width, star)[star] / zooms, radius / zooms)
        return Problem(
            star,
            seen.pointing,
            place,
            (place - self.centres[seen.pointing]) / self.reaches[seen.pointing],
            np.einsum("mii->mi", covariance) + 1e-10,
            medians(seen.radius, star)[star],
            _aliases(pixels, jacobians, biases),
        )

    def maps(self, solution: Solution) -> dict[int, PixelMap]:
        maps = {}
        for k, (pointing, terms) in enumerate(zip(self.pointings, solution.terms, strict=True)):

            def corrected(places: Array, k: int = k, terms: Array = terms) -> Array:
                arms = (as_complex(places) - self.centres[k]) / self.reaches[k]
                return places + as_points(basis(arms, len(terms)) @ terms)

            for n in pointing.frames:
                own = self.matched[n]
                if len(terms) == SHIFT:
                    maps[n] = own.moved(np.eye(2), as_points(terms[0]))
                else:
                    maps[n] = own.followed_by(corrected, self.frames[n].box) if terms.any() else own
        return maps

    def places(
        self, maps: dict[int, PixelMap], solution: Solution, ambiguity: Array, broadness: float
    ) -> dict[int, Place]:
        network, (terms, errors), places = self.network, solution, {}
        for k, (pointing, motion) in enumerate(zip(self.pointings, network.motions, strict=True)):
            turn, turn_error = (
                (0, 0) if len(terms[k]) == SHIFT else (terms[k, 1], errors[k, 1].max())
            )
            for n in pointing.frames:
                places[n] = Place(
                    maps[n],
                    self.pointings[network.anchors[k]].frames[0],
                    network.anchors[k] == k,
                    network.isolated[k],
                    np.hypot(errors[k, 0], ambiguity[k]),
                    motion.factor * (1 + turn / self.reaches[k]),
                    turn_error / self.reaches[k],
                    motion.mirrored,
                    len(terms[k]) == SHIFT and motion.factor == 1,
                    errors[k, 0].max(),
                    max(broadness, 1),
                )
        return places


def _aliases(pixels: Array, jacobians: Array, sizes: Array) -> Array:
    """Return how aliases may move each sighting: by a sine of its phase, along each pixel axis."""
    axes = as_complex(jacobians.swapaxes(1, 2)) * sizes[:, None]
    phases = 2 * np.pi * pixels
    # Stars share one bias, though their measured widths scatter. So one part has a ceiling.
    capped = np.minimum(1, 0.6 * np.percentile(sizes, 75) / sizes)[:, None]
    waves = np.sin(phases), np.sin(phases) * capped, np.sin(2 * phases) / 4, np.cos(phases) / 4
    return np.hstack([axes * wave for wave in waves])
