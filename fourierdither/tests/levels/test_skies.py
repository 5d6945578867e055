"""Sky structure that frames do not share is taken out, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from fourierdither import FourierCombiner, MosaicCombiner
from fourierdither.datasets import simulate_field

from .uneven import FOUR, SIGMA, expose, galaxy, leveled, light, star_list

Y, X = np.indices((128, 128)) / 128
STARS = star_list(128, 12)
# Each is several times the noise in a pixel, which is 11.
STRUCTURES = {
    "tilt": lambda rng: 100 * X * rng.normal(1, 0.5) + 30 * Y,
    "glow": lambda rng: 60 * np.exp(-((X - rng.uniform(0.2, 0.8)) ** 2 + (Y - 0.3) ** 2) / 0.05),
    "step": lambda rng: rng.normal(40, 15) * (X >= 0.5),
    "quadrants": lambda rng: rng.normal(0, 30, (2, 2))[1 * (Y >= 0.37), 1 * (X >= 0.61)],
    "rows": lambda rng: rng.normal(0, 15, (128, 1)),
    "columns": lambda rng: rng.normal(0, 15, 128),
    "bands": lambda rng: 20 * np.sin(40 * Y + rng.uniform(0, 6)),
}
GRID = -85.3 * np.array([(x, y) for y in range(3) for x in range(3)])


def scene(n, x, y):
    return light(x, y, STARS) + galaxy(128)(x, y)


@pytest.fixture(scope="module")
def clean():
    return FourierCombiner(expose(scene), offsets=FOUR, background=None).combine(
        conserve_flux=False
    )


@pytest.mark.parametrize("spoilt", [[0], [0, 1, 2, 3]], ids=["reference", "all"])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_no_grid_is_left_and_the_galaxy_is_kept(clean, kind, spoilt):
    frames, rng = expose(scene), np.random.default_rng(1)
    for n in spoilt:
        frames[n].data += STRUCTURES[kind](rng)
    result = FourierCombiner(frames, offsets=FOUR).combine(conserve_flux=False)
    change = (result.data - clean.data)[8:-8, 8:-8]
    phases = np.array([change[y::2, x::2] for y in (0, 1) for x in (0, 1)])
    grid = np.ptp(ndimage.uniform_filter(phases, (1, 24, 24)), axis=0)
    print(f"grid {np.median(grid) / SIGMA:.2f} sigma, at worst {grid.max() / SIGMA:.2f}")
    assert np.quantile(grid, 0.9) < 0.3 * SIGMA
    if len(spoilt) == 1:
        core = np.s_[80:170, 60:150]
        flux = clean.data[8:-8, 8:-8][core] - 100
        assert abs((change[core] - change.mean()).sum()) < 0.005 * flux.sum()


@pytest.mark.parametrize("noise", [True, False])
def test_clean_frames_get_a_level_and_no_more(noise):
    for frames in simulate_field(noise=noise).frames, expose(scene, noise=noise):
        combiner = FourierCombiner(frames, offsets="wcs")
        for frame, values in zip(frames, leveled(combiner), strict=True):
            assert np.ptp(frame.data - values) < 1e-9


def test_structure_along_rows_that_is_on_the_sky_stays():
    def ridges(n, x, y):
        return 200 * np.exp(-((y - 60) ** 2) / 4) + 80 * np.tanh((x - 50) / 1.5) + 80

    frames = expose(ridges)
    for frame, values in zip(frames, leveled(FourierCombiner(frames, offsets=FOUR)), strict=True):
        assert np.std(frame.data - values) < 0.1 * SIGMA


def test_a_bright_disc_with_bands_leaves_no_stripes():
    def planet(n, x, y):
        r = np.hypot(x - 64, y - 64)
        return 5e4 * (1 + 0.2 * np.sin(y / 3)) / (1 + np.exp((r - 30) / (0.6 + 0.03 * n)))

    frames = expose(planet)
    for frame, values in zip(frames, leveled(MosaicCombiner(frames, offsets="wcs")), strict=True):
        assert np.ptp(frame.data - values) < 0.3 * SIGMA


def test_a_rolled_mosaic_gets_one_sky():
    rng = np.random.default_rng(2)
    stars, rolls = star_list(300, 80), np.r_[0, rng.uniform(0, 360, 8)]
    angles = np.radians(rolls)
    # The offsets that put each turned frame's middle on the grid.
    offsets = [
        [[c, -s], [s, c]] @ step
        for c, s, step in zip(np.cos(angles), np.sin(angles), GRID, strict=True)
    ]
    frames = expose(lambda n, x, y: light(x, y, stars) + galaxy(300)(x, y), offsets, rolls=rolls)
    truth = [frame.data.copy() for frame in frames]
    for frame, level in zip(frames[1:], rng.normal(0, 40, 8), strict=True):
        frame.data += level
    frames[4].data += 80 * X - 50 * Y
    frames[5].data += 40 * Y
    frames[7].data += rng.normal(0, 10, (128, 1))
    errors = np.array(leveled(MosaicCombiner(frames, offsets="wcs"))) - truth
    assert np.abs(ndimage.uniform_filter(errors, (1, 32, 32))).max() < 0.3 * SIGMA


@pytest.fixture(scope="module")
def vignetted():
    """Return what is left of the vignetting in a mosaic's frames, and across one overlap."""
    frames = expose(lambda n, x, y: 0 * x, GRID)
    truth = [frame.data.copy() for frame in frames]
    for frame in frames:
        frame.data -= 60 * ((X - 0.5) ** 2 + (Y - 0.5) ** 2)
    errors = np.array(leveled(MosaicCombiner(frames, offsets="wcs"))) - truth
    return errors, errors[3][:, 85:] - errors[4][:, :43]


def test_vignetting_does_not_bend_a_mosaic(vignetted):
    errors, seam = vignetted
    assert np.ptp(errors) < 30 + 0.3 * SIGMA  # the corners of each frame are 30 low
    # It is up to 2 sigma without matching, and the very corners have no window round them.
    assert np.abs(seam[8:-8, 8:-8]).max() < 0.3 * SIGMA


@pytest.mark.xfail(reason="the rim is off by 0.43 sigma, and the range is 32.7")
def test_vignetting_is_matched_to_the_very_rim(vignetted):
    errors, seam = vignetted
    assert np.ptp(errors) < 30
    assert np.abs(seam).max() < 0.3 * SIGMA


def test_a_thin_overlap_is_enough():
    frames = expose(lambda n, x, y: 0.2 * x + 30 * n, np.array([(0, 0), (-500, 0)]), size=512)
    assert_allclose(MosaicCombiner(frames, offsets="wcs").summary["background"], [0, 30], atol=0.6)


def test_chips_share_the_level_of_their_exposure():
    offsets = np.array([(0, 0), (-140, 0), (3.5, 1.5), (-136.5, 1.5)])
    frames = expose(lambda n, x, y: 0.3 * x + 25 * (n // 2), offsets)
    for n, frame in enumerate(frames):
        frame.meta.update(
            FDFRAME=f"{n // 2}.fits[SCI,{n % 2 + 1}]", FDEXPOS=f"{n // 2}", FDCHIP=n % 2 + 1
        )
    levels = MosaicCombiner(frames, offsets="wcs").summary["background"]
    assert_allclose(levels, [0, 0, 25, 25], atol=0.4)


def test_frames_that_do_not_overlap_get_one_median():
    frames = expose(lambda n, x, y: 0 * x + 40 * n, np.array([(0, 0), (-200, 0)]))
    assert_allclose(MosaicCombiner(frames, offsets="wcs").summary["background"], [0, 40], atol=0.6)


def two_chips(scene, step, biases):
    """Return four exposures of two chips that are 140 px apart, dithered by ``step`` px."""
    offsets = np.array([(-chip * 140 - step * n, 1.5 * n) for n in range(4) for chip in (0, 1)])
    frames = expose(scene, offsets)
    for n, (frame, bias) in enumerate(zip(frames, biases, strict=True)):
        frame.data += bias
        frame.meta.update(FDFRAME=f"{n // 2}.fits[SCI,{n % 2}]", FDEXPOS=f"{n // 2}", FDCHIP=n % 2)
    return frames


@pytest.mark.parametrize(("step", "slope"), [(2.5, 0), (20.5, 0.3)])
def test_each_chip_is_matched_if_its_bias_wanders(step, slope):
    biases = np.random.default_rng(3).normal(0, 20, 8)
    frames = two_chips(lambda n, x, y: slope * x + light(x, y, STARS), step, biases)
    levels = MosaicCombiner(frames, offsets="wcs").summary["background"]
    assert_allclose(levels, biases - biases[0], atol=0.1 * SIGMA)


@pytest.mark.parametrize(
    ("own", "true", "wander"), [(10, 0, 0), (-30, 0, 8), (0, 10, 8), (10, 10, 0)]
)
def test_a_strip_keeps_the_slope_of_the_sky_and_not_that_of_the_detector(own, true, wander):
    rng = np.random.default_rng(0)
    offsets = np.array([step - (0, 50 * panel) for panel in range(8) for step in FOUR[:2]])
    frames = expose(lambda n, x, y: true * y / 64, offsets, size=64)
    truth = [frame.data.copy() for frame in frames]
    for frame in frames:
        frame.data += own * Y[::2, ::2] + rng.normal(0, wander)
    errors = np.array(leveled(MosaicCombiner(frames, offsets="wcs"))) - truth
    assert np.ptp(errors) < 0.3 * SIGMA


@pytest.mark.parametrize("widths", [[0.6] * 4, [0.6, 0.7, 0.9, 1.1]])
def test_a_very_crowded_field_gets_no_false_levels(widths):
    rng = np.random.default_rng(0)
    (x, y), flux = rng.uniform(-15, 143, (2, 2500, 1)), 10 ** (2 + 2.5 * rng.random(2500) ** 2)

    def crowd(n, xs, ys):
        across, down = (
            np.exp(-((a - b) ** 2) / 2 / widths[n] ** 2) for a, b in ((xs[0], x), (ys[:, 0], y))
        )
        return (down.T * flux) @ across / (2 * np.pi * widths[n] ** 2)

    summary = MosaicCombiner(expose(crowd), offsets="wcs").summary
    assert_allclose(summary["scale"], 1)
    assert np.abs(summary["background"]).max() < 0.1 * SIGMA


@pytest.mark.parametrize("size", [-70 * SIGMA, 10 * SIGMA, 300 * SIGMA])
def test_wild_pixels_do_not_move_the_sky(size):
    frames, rng = expose(scene), np.random.default_rng(0)
    frames[1].data += size * (rng.random(X.shape) < 0.04)
    combiner = MosaicCombiner(frames, offsets="wcs", scaling=None)
    for frame, values in zip(frames, leveled(combiner), strict=True):
        assert np.abs(frame.data - values).max() < 0.1 * SIGMA


@pytest.mark.parametrize("odd", [0, 2])
def test_the_sky_of_a_frame_without_weight_bends_no_other(odd):
    frames = expose(scene, FOUR[:3])
    frames[odd].data += 25 + 200 * (X - 0.5) * (Y - 0.5) + 40 * (X - 0.5)
    weights = (np.arange(3) != odd) * 1.0
    found = leveled(MosaicCombiner(frames, offsets="wcs", weights=weights))
    for n in np.flatnonzero(weights):
        assert np.ptp(found[n] - frames[n].data) < 1e-9
        assert np.mean(found[n] - frames[n].data) == pytest.approx(0 if odd else 25, abs=1.5)


@pytest.mark.parametrize("glow", [0.02, 0.3])
def test_skies_of_a_few_photons(glow):
    rng, frames = (
        np.random.default_rng(0),
        expose(lambda n, x, y: light(x, y, STARS) / 100, noise=False),
    )
    for frame, extra in zip(frames, (0, 0, 0.5, 0), strict=True):
        frame.data = rng.poisson(frame.data - 100 + glow * (1 + extra)).astype(float)
        frame.uncertainty = None
    levels = MosaicCombiner(frames, offsets="wcs", scaling=None).summary["background"]
    assert_allclose(levels, [0, 0, glow / 2, 0], atol=0.04 * glow**0.5)
    assert not MosaicCombiner(frames[:2], offsets="wcs", scaling=None).summary["background"].any()
