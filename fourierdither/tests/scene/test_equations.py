"""The compiled solve beside plain numpy, and the covariance beside those of stars."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from fourierdither._core.profile import Profile
from fourierdither._scene.covariance import SceneModel
from fourierdither._scene.equations import FREEDOM, Layout, Priors, Systems, solve
from fourierdither._scene.lanes import LANES

PROFILE = Profile((0.6, 0.3, 0.1), (0.22, 1.0, 3.0))
MODELS = [SceneModel(), SceneModel(PROFILE, 0.004), SceneModel(PROFILE, 0.004, shoulder=1.0)]


@pytest.mark.parametrize("model", MODELS)
def test_every_lane_solves_its_own_equations(model):
    rng = np.random.default_rng(0)
    layout, skies, size = Layout(frames=3, window=20, targets=5), 0.3, 60
    systems, frame = Systems.of(size, layout.targets), np.arange(size) // layout.window
    for rows in (systems.x, systems.y, systems.target_x, systems.target_y):
        rows[...] = rng.uniform(-2, 2, rows.shape)
    for rows in (systems.blur, systems.target_blur):
        rows[...] = rng.uniform(0.05, 0.2, rows.shape)
        rows[1::3] = rng.uniform(-0.04, 0.04, rows[1::3].shape)
    systems.noise[...] = rng.uniform(2e-3, 1e-2, systems.noise.shape)
    systems.share[:3], systems.mismatch[:3] = [[0.5], [0.3], [0.2]], rng.random((3, LANES)) / 99
    solve(systems, Priors(model.terms, skies), layout, np.empty((0, LANES), np.int64))
    for lane in range(LANES):
        x, y, noise, blur, share, mismatch, to_x, to_y, aim = (r[:, lane] for r in systems[:9])
        blur, aim = blur[:9].reshape(3, 3)[frame], aim[:15].reshape(5, 3)
        same = frame[:, None] == frame
        among = model.covariance(x[:, None] - x, y[:, None] - y, blur[:, None] + blur)
        among *= 1 + mismatch[frame] * same
        toward = model.covariance(x[:, None] - to_x[:5], y[:, None] - to_y[:5], blur[:, None] + aim)
        matrix = among + np.diag(noise) + FREEDOM + skies * same
        weights = np.linalg.solve(matrix, toward + FREEDOM + skies * share[frame, None])
        weights /= weights.sum(axis=0)
        found = systems.weights[: 5 * size, lane].reshape(5, size)
        np.testing.assert_allclose(found, weights.T, atol=2e-3)
        miss = model.covariance(0, 0, 2 * aim) + np.sum(weights * (among @ weights - 2 * toward), 0)
        np.testing.assert_allclose(systems.miss[:5, lane], miss, rtol=0.01, atol=3e-5)


def test_the_covariance_is_the_cross_correlation_of_two_frames_stars():
    y, x = np.mgrid[-48:49, -48:49] / 4
    blurs = np.array([(0.1, 0.04, 0.05), (-0.03, 0, 0.2), (0, 0, 0)])
    first, second, plain = (PROFILE.at(x, y, blur) for blur in blurs)
    model = SceneModel(PROFILE, share=0.0, sharpest=-0.03)
    true = signal.correlate(first, second, "same") / np.sum(plain**2)
    np.testing.assert_allclose(model.covariance(x, y, blurs[0] + blurs[1]), true, atol=0.02)


def test_without_a_star_the_covariance_is_materns():
    """Windows free the sky's level, so only differences count."""
    distance = np.linspace(0, 2, 9)
    scaled = np.sqrt(3) * distance / 2.2
    found = SceneModel().covariance(distance, 0, (0, 0, 0))
    np.testing.assert_allclose(1 - found, 1 - (1 + scaled) * np.exp(-scaled), rtol=0.15, atol=1e-6)


@pytest.mark.parametrize("core", [0.06, 0.2, 0.6, 3, 40])
@pytest.mark.parametrize(("share", "shoulder"), [(0.004, 0), (0.004, 1), (0.1, 0.5), (0.93, 0)])
def test_any_model_is_a_covariance_that_single_precision_holds(core, share, shoulder):
    model = SceneModel(Profile((0.7, 0.3), (core, 6 * core)), share, shoulder)
    volumes, variances = model.terms.astype(float).T
    spectrum = np.exp(-np.outer(np.linspace(0, 20, 400) ** 2 / 2, variances)) @ volumes
    assert spectrum.min() >= 0
    assert np.sum(np.abs(volumes) / (2 * np.pi * variances)) < 30


def test_a_mosaic_is_the_same_with_the_compiler_turned_off(tmp_path):
    script = f"""if True:
        import numpy as np
        from fourierdither import MosaicCombiner
        from fourierdither.datasets import simulate_field
        frames = [f[:8, :8] for f in simulate_field(offsets=[(0, 0), (0.4, 0.7)], shape=48).frames]
        mosaic = MosaicCombiner(frames, offsets="wcs", scaling=None, background=None).combine()
        np.save({str(tmp_path / "mosaic")!r}, mosaic.data)
    """
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    plain = np.load(tmp_path / "mosaic.npy")
    exec(script, {})
    np.testing.assert_allclose(plain, np.load(tmp_path / "mosaic.npy"), rtol=1e-3)
