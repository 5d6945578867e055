"""First matches between frames, which see through a pattern that is fixed to the detector.

A raw frame is the sky at its offset, plus a multiple of a pattern: hot pixels, dust, the flat
field. Frames can match on that pattern. Where the sky has moved, the pattern is the median of a few
frames, pixel by pixel, as when infrared frames are sky-subtracted. So frames that match nowhere, or
only on their own pixels, are tried again without it. That stands if they then prove to have moved.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.lazy import Computed, Held, LazyImage
from .._core.parallel import Runner
from .._stars.finder import LEAST_RADIUS, StarFinder
from .._stars.peaks import USUAL_RADIUS
from .correlation import Correlation, Image, correlate
from .network import LEADERS, Network, connect
from .patterns import STRONGEST, Pair
from .pointing import Floats, Guess, Pointing, as_complex, as_points, gather_pointings


class Search(NamedTuple):
    """The frames as they were searched, and what was found in them."""

    frames: Sequence[Frame]
    noises: dict[int, float]
    pointings: list[Pointing]
    network: Network


def search(
    frames: Sequence[Frame],
    guesses: dict[int, Guess],
    finder: StarFinder,
    runner: Runner,
    area: Box | None,
) -> Search:
    """Match the frames that have a guess. The first of them is the reference."""

    def attempt(images: Sequence[Frame], numbers: Sequence[int], finder: StarFinder) -> Search:
        def correlated(moving: Pointing, fixed: Pointing) -> Correlation | None:
            def distance(pair: tuple[int, int]) -> float:
                ends = [guesses[n].pixel_map(guesses[n].box.centre) for n in pair]
                return float(np.hypot(*(ends[0] - ends[1])))

            a, b = min(product(moving.frames, fixed.frames), key=distance)
            pair = (images[a], images[b]), (guesses[a], guesses[b]), (a, b)
            return correlate(*pair, must_move=images is not frames)

        found = finder.find(images, {n: guesses[n].box for n in numbers})
        pointings = gather_pointings({n: guesses[n] for n in numbers}, found, area)
        network = connect(pointings, correlated, runner, target_first=area is not None)
        return Search(images, {n: noise for n, (_, noise) in found.items()}, pointings, network)

    first = attempt(frames, list(guesses), finder)
    network, pointings = first.network, first.pointings
    apart = (
        n for n in network.groups if any(network.may_match(n, m) for m in network.neighbours[n])
    )
    doubtful = sorted({*network.unmoved, *apart} - {0})
    if area is not None or not doubtful:
        return first
    chosen = [0, *doubtful[:: -(-len(doubtful) // (2 * LEADERS - 1))]]
    # The more frames make the pattern, the less of the sky is left in it.
    others = [n for n in range(len(pointings)) if n not in chosen][: 2 * LEADERS - len(chosen)]
    cleaned = _without_pattern(frames, pointings, chosen + others)
    finder = StarFinder(runner)
    trial = attempt(cleaned, [n for k in chosen for n in pointings[k].frames], finder)
    # Where a frame's sources do not clear the others', the pattern holds some of the sky.
    radii = pointings[0].sources.radius
    radius = float(np.median(radii)) if len(radii) else USUAL_RADIUS
    if not _count_moved(trial, guesses, radius) or _are_residuals(trial):
        return first
    second = trial if len(chosen) == len(pointings) else attempt(cleaned, list(guesses), finder)
    return max(first, second, key=lambda found: _count_moved(found, guesses, radius))


def _count_moved(found: Search, guesses: dict[int, Guess], distance: float) -> int:
    """Count the pointings that lie further than some pixels from their anchor, on the detector."""
    network, count = found.network, 0
    for pointing, motion, anchor in zip(
        found.pointings, network.motions, network.anchors, strict=True
    ):
        own, first = guesses[pointing.frames[0]], guesses[found.pointings[anchor].frames[0]]
        rim = own.pixel_map.outline(own.box)
        there = first.pixel_map.locate(as_points(motion(as_complex(rim))))
        count += np.hypot(*(there - own.pixel_map.locate(rim)).T).max() > distance
    return count


def _are_residuals(found: Search) -> bool:
    """Whether the matches are of rings, which unmoved stars leave as the seeing changes.

    A star that has moved from p to q lights the second frame at q alone. A ring lights it also at
    p, or as far beyond p.
    """
    network, verdicts = found.network, []
    for m, anchor in enumerate(network.anchors):
        moving, fixed = network.pointings[m], network.pointings[anchor]
        if m != anchor and len(fixed.places) and len(moving.places):
            ours, theirs, _ = Pair(moving, fixed).paired(network.motions[m])
            for a, b in list(zip(ours, theirs, strict=True))[: STRONGEST[0]]:
                p, q = fixed.sources.pixels[b], moving.sources.pixels[a]
                sides = (
                    (found.frames[moving.owners[a]], p, q),
                    (found.frames[fixed.owners[b]], q, p),
                )
                lights = [
                    [_light(frame, at) for at in (new, old, 2 * old - new)]
                    for frame, old, new in sides
                ]
                if np.hypot(*(p - q)) > LEAST_RADIUS:
                    verdicts.append(any(2 * max(others) > own for own, *others in lights))
    return 2 * sum(verdicts) > len(verdicts)


def _light(frame: Frame, pixel: Floats) -> float:
    """Return the sum of 3 x 3 pixels, above the sky."""
    values = np.empty((3, 3))
    frame.read_data(Box(-1, 2, -1, 2).shifted(*pixel.round()), frame.sky, values)
    return float(values.sum())


def _without_pattern(
    frames: Sequence[Frame], pointings: list[Pointing], chosen: list[int]
) -> list[Frame]:
    """Return the frames less the pattern that some pointings show, chip by chip."""
    chips: dict[tuple[int, Box], dict[int, int]] = {}
    for k, pointing in enumerate(pointings):
        for chip, n in enumerate(pointing.frames):
            chips.setdefault((chip, frames[n].box), {})[k] = n
    cleaned = list(frames)
    for (_, box), numbers in chips.items():
        if len(shown := [frames[numbers[k]] for k in chosen if k in numbers]) < 2:
            continue
        stack = np.empty((len(shown), *box.shape), np.float32)
        for layer, frame in zip(stack, shown, strict=True):
            with np.errstate(all="ignore"):
                layer[...] = (frame.data[box.slices] - np.float64(frame.median)) / _spread(frame)
            layer[frame.read_bad(box)] = np.inf
        # Of two middle values the lower is taken, since the sky only adds light.
        stack.sort(axis=0)
        pattern = Held(np.nan_to_num(stack[(len(stack) - 1) // 2], posinf=0))
        for n in numbers.values():
            data = frames[n].data
            lazy = data if isinstance(data, LazyImage) else Held(data)
            less = Computed(partial(_less, _spread(frames[n])), np.float64, lazy, pattern)
            cleaned[n] = replace(frames[n], data=less, measured_variance=0.0)  # type: ignore[arg-type]
    return cleaned


def _spread(frame: Frame) -> float:
    """Return the median distance from the sky, which a strong pattern sets."""
    step = int(np.sqrt(frame.data.size) / 256) | 1
    good = ~frame.read_bad(frame.box)[::step, ::step]
    distances = np.abs(frame.data[::step, ::step][good] - np.float64(frame.median))
    return float(good.any() and np.median(distances)) or np.sqrt(frame.noise) / frame.scale


def _less(factor: float, data: Image, pattern: Image) -> Floats:
    return data - factor * pattern.astype(float)
