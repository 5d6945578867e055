"""The compiled loops of the cleaning, against plain numpy."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from fourierdither import MosaicCombiner
from fourierdither._core.frame import Fills, Frame
from fourierdither._core.geometry import Box
from fourierdither._core.parallel import elsewhere
from fourierdither._core.pixel_map import PixelMap
from fourierdither._core.profile import Profile
from fourierdither._outliers.forecast import Forecast
from fourierdither._outliers.neighbours import filter_around
from fourierdither._outliers.tolerance import Tolerance
from fourierdither._scene.averaging import average
from fourierdither._scene.covariance import SceneModel
from fourierdither._scene.cutouts import FrameSet
from fourierdither._scene.equations import FREEDOM
from fourierdither._scene.leave_one_out import predict
from fourierdither._scene.rough import rough_scene, rough_values

from .helpers import BOX, field_with

AREA = Box(0, 40, 0, 40)
PLACES = np.stack(np.indices(AREA.shape)[::-1], axis=-1)


@pytest.fixture(scope="module")
def frames():
    """Four frames of noise, each at its own roll about the middle of the area."""
    rng, made = np.random.default_rng(0), []
    for roll in (0.0, 0.3, 1.1, 2.0):
        turn = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        placed = PixelMap(turn, 20 + rng.random(2) - turn @ (20, 20))
        data, bad = rng.normal(size=(40, 40)), rng.random((40, 40)) < 0.05
        made.append(Frame("", data, bad, 0.0, measured_variance=1.0, pixel_map=placed))
    return FrameSet.of(made, np.ones(4))


@pytest.fixture(scope="module")
def cutouts(frames):
    return frames.read(AREA, range(4))


def distances(cutouts, x, y):
    return np.hypot(cutouts.x - x, cutouts.y - y).astype(float)


@pytest.mark.parametrize("model", [SceneModel(), SceneModel(Profile((1.0,), (0.3,)), 0.01)])
def test_targets_that_share_a_window_each_leave_out_only_themselves(cutouts, model):
    cutouts = cutouts._replace(blur=np.outer([0, 0.1, 0.05, 0.2], [1, 0.2, 1]))
    targets = np.flatnonzero((np.abs(cutouts.x - 18.5) < 0.8) & (np.abs(cutouts.y - 20.3) < 0.8))
    missing = cutouts.bad.copy()
    missing[targets[0]] = True
    shared = {"missing": missing, "noise": cutouts.variance}
    found = predict(cutouts, model, targets, strength=100.0, radius=2.52, floor=0, **shared)
    middle = np.array([cutouts.x[targets].mean(), cutouts.y[targets].mean(), 1])
    window = []
    for k in range(4):
        # The 20 pixels nearest to the targets' middle, rounded to an eighth of a pixel.
        column, row = np.round(cutouts.inverse[k] @ middle * 8) / 8
        y, x = np.indices(cutouts.image(missing, k).shape).reshape(2, -1)
        squares = (x - column) ** 2 + (y - row) ** 2
        window += list(cutouts.start[k] + np.argsort(squares, kind="stable")[:20])

    def between(a, b):
        blurs = cutouts.blur[cutouts.owners(a)] + cutouts.blur[cutouts.owners(b)]
        return model.covariance(cutouts.x[a] - cutouts.x[b], cutouts.y[a] - cutouts.y[b], blurs)

    assert len(targets) > 6
    for n, target in enumerate(targets):
        near = np.array([i for i in window if not missing[i] and i != target])
        among, toward = between(near[:, None], near), between(near, target)
        weights = np.linalg.solve(among + np.eye(len(near)) / 100 + FREEDOM, toward + FREEDOM)
        weights /= weights.sum()
        miss = between(target, target) - 2 * weights @ toward + weights @ among @ weights
        truth = weights @ cutouts.value[near], miss, weights @ weights
        assert_allclose([found.value[n], found.miss[n], found.carried[n]], truth, atol=2e-3)


def test_the_average_of_blank_sky(cutouts):
    targets = np.flatnonzero(distances(cutouts, 20, 20) < 19)[::37]
    found = average(cutouts, targets, missing=cutouts.bad, noise=cutouts.variance, radius=1.5)
    for n, target in enumerate(targets):
        weights = 1.5**2 - distances(cutouts, cutouts.x[target], cutouts.y[target]) ** 2
        weights[(weights < 0) | cutouts.bad] = weights[target] = 0
        weights /= weights.sum()
        truth = weights @ cutouts.value, weights @ weights
        assert_allclose([found.value[n], found.carried[n]], truth, atol=1e-4)


def test_the_rough_scene(frames, cutouts):
    scene, highest, depth = rough_at(frames, PLACES)
    found = rough_scene(cutouts, AREA.shape)
    assert_array_equal(found.depth, depth)
    assert_allclose([found.value, found.highest], [scene, highest], atol=1e-5)
    samples = np.flatnonzero(distances(cutouts, 20, 20) < 12)
    places = np.column_stack([cutouts.x, cutouts.y])[samples]
    assert_allclose(rough_values(cutouts, samples)[0], rough_at(frames, places)[0], atol=1e-5)


def test_the_rough_scene_of_a_deep_stack_is_its_median():
    stack, still = np.random.default_rng(0).normal(size=(13, 40, 40)), PixelMap.translation()
    made = [Frame("", data, None, 0.0, measured_variance=1.0, pixel_map=still) for data in stack]
    found = rough_scene(FrameSet.of(made, np.ones(13)).read(AREA, range(13)), AREA.shape)
    assert_allclose(found.value, np.median(stack, axis=0), atol=1e-5)


def rough_at(frames, places):
    """The rough scene at (..., 2) places, the highest sample, and the depth."""
    layers = []
    for frame in frames.frames:
        x, y = np.moveaxis(np.rint(frame.pixel_map.locate(places)).astype(int), -1, 0)
        padded = np.pad(np.where(frame.bad, -np.inf, frame.data), 20, constant_values=-np.inf)
        layers.append(padded[y + 20, x + 20])
    ranked = np.sort(layers, axis=0)
    depth = np.isfinite(ranked).sum(axis=0)
    scene = np.choose(depth, [np.nan, ranked[3], ranked[2], ranked[1], ranked[1]])
    return scene, ranked[3], depth


def most(image, side):
    return ndimage.maximum_filter(np.where(np.isnan(image), -np.inf, image), side)


def test_the_forecast_of_a_star(frames):
    lit = []
    for frame in frames.frames:
        x, y = frame.pixel_map.over(frame.box)
        star = 300 * np.exp(-((x - 17.3) ** 2 + (y - 22.1) ** 2) / 2)
        lit.append(replace(frame, data=frame.data + star))
    frames = FrameSet.of(lit, np.ones(4))
    ones = np.ones(4)
    tolerance = Tolerance(SceneModel(), ones, ones, 0.1 * ones, 0 * ones, 0 * ones, 0.1)
    found = Forecast(frames, AREA.grown(-8), range(4), tolerance)
    cutouts, good = found.cutouts, ~found.cutouts.bad
    places = np.column_stack([cutouts.x, cutouts.y])
    x, y = np.clip(np.rint(places), 0, 39).astype(int).T
    assert_array_equal(found.place, 40 * y + x)
    assert_allclose(found.sigma, 1, rtol=1e-5)

    scene, highest, _ = rough_at(frames, PLACES)
    excess = np.nan_to_num(cutouts.value - scene[y, x]) * good
    assert_allclose(found.excess, excess, atol=1e-4)
    high = excess > 3
    np.fmax.at(scene, (y[high], x[high]), rough_at(frames, places[high])[0])
    assert_allclose(found.scene[8:-8, 8:-8], scene[8:-8, 8:-8], atol=1e-4)

    scene = found.scene
    near, far = (np.fmax(most(scene, n) + most(-scene, n) - 2.5, 0) for n in (3, 5))
    full = far + most(np.minimum(np.fmax(highest - scene, 0), 4 * far), 5)
    full = np.max([0.45**n * most(full, 2 * n + 1) for n in range(5)], axis=0)
    contrast = np.maximum(np.where(far < 3, far, full), 1)
    amplitude = np.maximum(near, 0.15 * (contrast - 1))
    assert_array_equal(found.quiet, far < 6)
    truth = near, contrast, amplitude
    assert_allclose([found.near, found.contrast, found.amplitude], truth, atol=1e-3)
    assert_allclose(found.noise[good], 1 + (0.1 * amplitude[y, x][good]) ** 2, rtol=1e-4)


@pytest.mark.parametrize("box", [Box(2, 7, 3, 8), Box(-4, 20, -4, 20), Box(2, 7, 11, 14)])
def test_a_box_is_read_with_its_fills_and_without_its_bad_pixels(box):
    rng = np.random.default_rng(0)
    y, x = np.divmod(np.flatnonzero(rng.random(100) < 0.4), 10)
    values = rng.random((3, len(y)))
    data, bad = rng.random((10, 10)), rng.random((10, 10)) < 0.3
    truth = np.where(bad, 0, data - 0.5)
    truth[y, x] = values[0] - 0.5
    frame, found = Frame("", data, bad, 0.5, fills=Fills(y, x, *values)), np.empty(box.shape)
    frame.read_data(box, 0.5, found)
    assert_array_equal(found, np.pad(truth, 10)[box.shifted(10, 10).slices])


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (7, 9)])
def test_spread(shape):
    image = np.random.default_rng(0).normal(size=shape)
    assert_array_equal(filter_around(image, np.maximum, 2), ndimage.maximum_filter(image, 5))
    assert_array_equal(
        filter_around(image > 1, np.logical_or), ndimage.maximum_filter(image > 1, 3)
    )


def through_pickles(function, items):
    """Do the work as a cluster does."""
    for item in items:
        copy, argument = pickle.loads(pickle.dumps((function, item)))
        yield pickle.loads(pickle.dumps(copy(argument)))


def test_the_search_can_run_elsewhere():
    frames = field_with(lambda *_: 0, BOX)
    frames[2].data[40, 41] += 600
    combiner = MosaicCombiner(frames, offsets=BOX)
    with elsewhere(through_pickles):
        combiner.reject_outliers()
    assert np.argwhere(combiner.outliers).tolist() == [[2, 40, 41]]
