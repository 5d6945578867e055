"""Scenes without a sure source, and detectors whose own pattern outshines the sky."""

import numpy as np
import pytest
from scipy import ndimage

from fourierdither import FourierDitherWarning, read_frames

from ..skies import BOX, add_cosmic_rays, observe
from .helpers import Camera, misses, placed, report, shoot, star_list, worst

STEPS = 4 * BOX


def clouds(offsets, size, scale, rng):
    """Return views of a smooth random scene with a scatter of 1."""
    spectrum = ndimage.fourier_gaussian(np.fft.fft2(rng.normal(size=(2 * size, 2 * size))), scale)
    views = [np.fft.ifft2(ndimage.fourier_shift(spectrum, step[::-1])).real for step in offsets]
    return [view[:size, :size] / views[0].std() for view in views]


@pytest.mark.parametrize("header_errors", [None, (4, 0)])
def test_stars_too_faint_to_find(header_errors):
    rng, cameras = np.random.default_rng(0), [Camera(256, step) for step in STEPS[:3]]
    stars = star_list(rng, 500, -20, 276, 2.3, 2.5)
    frames = shoot(cameras, stars, rng, [5], header_errors)
    add_cosmic_rays(frames, rng, 0.001)
    report(worst(placed(frames), STEPS[:3]), 0.5)


def test_faint_clouds():
    rng = np.random.default_rng(0)
    frames = observe([3 * view for view in clouds(STEPS[:3], 256, 3, rng)], rng)
    report(worst(placed(frames), STEPS[:3]), 0.5)


@pytest.mark.parametrize(
    ("count", "grain", "header_errors"), [(2, 1.5, None), (4, 0.3, None), (3, 1.5, (3, 0))]
)
def test_raw_frames_with_a_strong_pattern(count, grain, header_errors):
    rng, cameras = np.random.default_rng(0), [Camera(160, step) for step in STEPS[:count]]
    frames = shoot(cameras, star_list(rng, 25, 0, 160, 3, 3.5), rng, [3], header_errors)
    pattern = ndimage.gaussian_filter(rng.normal(size=(160, 160)), grain)
    for n, frame in enumerate(frames):
        frame.data += (1 + n / 10) * (2000 + 150 * pattern / pattern.std())
        frame.uncertainty = None
    report(misses(placed(frames), cameras).max(), 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_one_star_laid_on_another_is_no_match(seed):
    rng, camera = np.random.default_rng(seed), Camera(128)
    frames = [shoot([camera], star_list(rng, 3, 20, 108, 5, 6), rng, [6])[0] for _ in range(2)]
    with pytest.warns(FourierDitherWarning, match="no offset can be measured for frame 1"):
        placed(frames)


def test_a_pattern_alone_draws_a_warning():
    rng = np.random.default_rng(0)
    frames = observe([rng.normal(0, 8, (96, 96))] * 3, rng)
    with pytest.warns(FourierDitherWarning, match="may be a pattern of the detector"):
        placed(frames)


def test_a_faint_defocused_cluster(real_data):
    report(
        worst(placed(read_frames(real_data / "m13_faint")), [(0, 0), (-11.7, 0.5), (-24.6, 3.3)]), 1
    )


def test_one_bright_star_nodded_far(real_data):
    frames = read_frames(real_data / "keck_nodded")
    smooth = [ndimage.median_filter(np.asarray(frame.data[20:-20]), 3) for frame in frames]
    cores = np.array([ndimage.center_of_mass(s > s.max() / 2)[::-1] for s in smooth])
    report(worst(placed(frames), cores - cores[0]), 1)


def test_unmoved_stars_under_changing_seeing_are_no_pattern():
    rng = np.random.default_rng(2)
    cameras = [Camera(160, rng.normal(0, 0.02, 2) * (n > 0)) for n in range(8)]
    frames = shoot(cameras, star_list(rng, 15, 10, 150, 4.5, 6.5), rng, [3, 4, 5])
    assert misses(placed(frames), cameras).max() < 0.02
