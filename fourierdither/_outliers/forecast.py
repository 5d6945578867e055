"""What each pixel of the frames over one box of the plane should hold, given the others.

Near any pixel the scene is taken for a random field of stars, which each frame sees through its own
PSF, and which is as strong as the light there. The light is read from the rough scene, so that a
hit does not excuse itself. The prediction is the best linear one for that field: see `_scene`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .._scene.averaging import average
from .._scene.cutouts import FrameSet
from .._scene.leave_one_out import STRENGTH, predict
from .._scene.rough import RoughScene, rough_scene, rough_values
from . import forecast_loops as loops
from .forecast_loops import QUIET
from .neighbours import AROUND, SIDES, Indices, Value, beside
from .sharpness import too_sharp
from .tolerance import Tolerance

# Pixels around a box that serve as context: a window, and the hits that reach into it.
MARGIN = 8
# Blank sky is averaged within this many pixels.
_BLANK_RADIUS = 1.5
# The brighter a source, the more samples it takes to predict it to within the noise, and their cost
# grows with the cube. Up to each contrast, in sigmas: a window's radius, and its most samples.
_WINDOWS = ((20.0, 1.7, 22), (150.0, 2.1, 44), (np.inf, 2.5, 130))


class Expectation(NamedTuple):
    """An entry for each sample. Variances leave out the sample's own."""

    value: NDArray[np.float32]
    scene_variance: NDArray[np.float32]
    """From the detail that the neighbours do not fix."""
    carried: NDArray[np.float32]
    """From the neighbours' noise and mismatch."""
    noise_variance: NDArray[np.float32]
    """From their noise alone."""
    power: NDArray[np.float32]
    """The sum of their squared weights."""
    good_variance: NDArray[np.float32]
    """The noise that a good pixel of this frame would have there."""


class Forecast:
    """Some frames over a box. Its images cover the box and `MARGIN` around it."""

    def __init__(
        self, frames: FrameSet, box: Box, numbers: Sequence[int], tolerance: Tolerance
    ) -> None:
        self.box, self.area, self.tolerance = box, box.grown(MARGIN), tolerance
        self.cutouts = cutouts = frames.read(self.area, numbers)
        tolerance.correct_variances(cutouts)
        self.typical = tolerance.sky_variance[cutouts.frame]
        self.side = float(frames.pixel_sides[cutouts.frame].max(initial=1))
        self.place = np.empty(len(cutouts.x), np.int32)
        """For each sample, the flat index of the nearest pixel of the images."""
        self.sigma = np.empty(self.area.shape, np.float32)
        """The noise of a sample at each place; that of the better frames, if they differ."""
        room = np.empty((2, loops.CHUNK), np.float32)
        sums = np.zeros((2, self.sigma.size), np.float32)
        loops.place_samples(cutouts, self.place, room, sums, self.sigma)
        self.sharp = np.zeros(len(self.place), bool)
        """The samples that are too sharp for a star, which the rough scene leaves out."""
        self.sharp[too_sharp(cutouts, tolerance.spill[cutouts.frame], self.typical)] = True
        self._survey(room)
        self.set_mismatch(tolerance.mismatch[cutouts.frame])

    def _survey(self, room: NDArray[np.float32]) -> None:
        """Work out the rough scene and its contrasts."""
        cutouts, sigma = self.cutouts, self.sigma
        blunt = cutouts._replace(bad=cutouts.bad | self.sharp)
        scene, highest, self.depth = rough = rough_scene(blunt, self.area.shape)
        mended = _mend_gaps(rough, sigma)
        self.compared = (self.depth > 1) | mended
        """The places where a second frame has a say."""
        self.excess = np.empty_like(cutouts.value)
        """How many sigmas each good sample lies above the rough scene."""
        flat = scene.ravel(), highest.ravel(), sigma.ravel()
        loops.measure_excess(cutouts, self.typical, self.place, *flat[::2], room, self.excess)
        high = np.flatnonzero(self.excess > QUIET / 2)
        # Samples of one sharp star can fall on different places, and must still confirm it.
        high = high[~self.at(mended, high) & ~self.sharp[high]]
        high = high[self.by_rows(high)]
        np.fmax.at(flat[0], self.place[high], rough_values(blunt, high)[0])
        work, found = np.empty((2, 3, sigma.size), np.float32)
        self.scene, self.quiet = scene, np.empty(sigma.shape, bool)
        loops.measure_contrasts(flat, sigma.shape[1], tuple(work), tuple(found), self.quiet.ravel())
        near, self.contrast, amplitude = found.reshape(3, *sigma.shape)
        self.near = near
        """The range of the rough scene within a pixel of each place, beyond that of noise."""
        self.amplitude = amplitude
        """What a mismatch is a share of."""

    def set_mismatch(self, mismatch: NDArray[np.float64]) -> None:
        """Set each cutout's mismatch, and with it `noise`."""
        self.mismatch, self.noise = mismatch, np.empty_like(self.excess)
        """Each sample's noise and mismatch together, as a variance."""
        loops.add_mismatch(self.cutouts, mismatch, self.place, self.amplitude.ravel(), self.noise)

    def at(self, image: NDArray[Value], samples: Indices) -> NDArray[Value]:
        """Return an image's values at some samples."""
        return image.take(self.place[samples])

    def by_rows(self, samples: Indices) -> NDArray[np.intp]:
        """Return an order of some samples in which their neighbours come from the cache."""
        rows = self.place[samples] // self.area.shape[1]
        return np.argsort(rows.astype(np.uint16), kind="stable")

    def inner(self, margin: int = 0) -> NDArray[np.bool_]:
        """Return which places lie in the box or within ``margin`` of it."""
        inside = np.zeros(self.area.shape, bool)
        inside[self.box.grown(margin).within(self.area)] = True
        return inside

    def marks(self, samples: Indices) -> NDArray[np.bool_]:
        """Return which places hold some of these samples."""
        image = np.zeros(self.area.shape, bool)
        image.ravel()[self.place[samples]] = True
        return image

    def expect(self, samples: Indices, missing: NDArray[np.bool_]) -> Expectation:
        """Predict some samples, each from the others that are not ``missing``."""
        cutouts, sigma = self.cutouts, self.at(self.sigma, samples)
        contrast = self.at(self.contrast, samples)
        found = np.full((len(Expectation._fields), len(samples)), np.nan, np.float32)
        blank = np.flatnonzero(contrast < QUIET / 2 * sigma)
        blank = blank[self.by_rows(samples[blank])]
        radius = _BLANK_RADIUS * self.side
        found[:, blank] = average(
            cutouts,
            samples[blank],
            radius=radius,
            missing=missing,
            noise=self.noise,
            typical=self.typical,
        )
        for highest, widest, most in _WINDOWS:
            # Those that a narrower window left without a neighbour come again.
            rest = np.flatnonzero(np.isnan(found[0]) & (contrast < highest * sigma))
            if len(rest):
                depth = np.maximum(self.at(self.depth, samples[rest]), 1)
                found[:, rest] = predict(
                    cutouts,
                    self.tolerance.scene,
                    samples[rest],
                    strength=(STRENGTH * contrast[rest].astype(float)) ** 2,
                    radius=np.minimum(widest, np.sqrt(most / np.pi / depth)) * self.side,
                    missing=missing,
                    noise=self.noise,
                    typical=self.typical,
                )
        gained = (self.tolerance.exponent - 1) * self.trust(samples, found[0])
        found[1] *= np.minimum(found[1], 1) ** gained
        found[1] *= (STRENGTH * contrast) ** 2
        typical = self.typical[cutouts.owners(samples)]
        found[5] = np.fmax(found[5] * typical, 0.5 * np.minimum(sigma**2, typical))
        return Expectation(*found)

    def trust(self, samples: Indices, predicted: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return how far the tolerance's exponent holds at some samples, from 0 to 1.

        The more the scene owes to its Matern term, the less the stars are as the model has them.
        What they hide between the samples is a sharper peak, so the doubt fades below half of it.
        """
        height = np.clip(2 * predicted / self.at(self.contrast, samples), 0, 1)
        return np.asarray(1 - self.tolerance.scene.share * height, np.float32)

    def own_variance(self, samples: Indices, expected: Expectation) -> NDArray[np.float32]:
        """Return the noise that some samples should have, whatever a hit did to their errors."""
        stated = self.cutouts.variance[samples]
        odd = np.flatnonzero(stated > 2 * expected.good_variance)
        # A whole part of a frame may be noisier than the rest, and rightly say so.
        nearby = np.sort(self.cutouts.variance[beside(self.cutouts, samples[odd], 3 * SIDES)], 0)
        stated[odd] = np.minimum(stated[odd], np.fmax(2 * expected.good_variance[odd], nearby[1]))
        return stated


def _mend_gaps(rough: RoughScene, sigma: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Take out of the rough scene the tracks that cross a narrow gap in the only other frame.

    Left in, they would pass for sources. Return the places that were lowered to the sky.
    """
    mended = np.zeros(sigma.shape, bool)
    alone = (rough.depth == 1) & (rough.value > QUIET * sigma)
    y, x = np.add(np.nonzero(alone[1:-1, 1:-1]), 1)
    around, noise = (y + AROUND[:, 1:], x + AROUND[:, :1]), QUIET * sigma[y, x]
    compared = rough.depth[around] > 1
    near = np.where(compared, rough.value[around], np.nan)
    top, bottom = np.fmax.reduce(near), np.fmin.reduce(near)
    is_blank = (compared.sum(axis=0) > len(AROUND) / 2) & (top - bottom < noise)
    # A faint star could hide in the gap, so the track must go on beyond it.
    is_hit = is_blank & np.any(compared & (rough.highest[around] - top > noise), axis=0)
    places = y[is_hit], x[is_hit]
    rough.value[places], mended[places] = top[is_hit], True
    return mended
