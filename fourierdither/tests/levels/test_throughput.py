"""Frames are brought to one flux scale, and those without the stars' light are left out."""

import warnings
from contextlib import nullcontext

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from fourierdither import FourierCombiner, FourierDitherWarning, MosaicCombiner, read_frames

from ..skies import add_cosmic_rays, add_defects, output_grid, tangent_wcs
from .uneven import EIGHT, FOUR, SIGMA, SKY, expose, galaxy, leveled, light, star_list

STARS = star_list(128)


def dimmed(throughputs, stars=STARS, widths=0.75, offsets=None, **keywords):
    widths = widths + np.zeros(len(throughputs))
    offsets = EIGHT[: len(throughputs)] if offsets is None else offsets
    return expose(
        lambda n, x, y: throughputs[n] * light(x, y, stars, widths[n]), offsets, **keywords
    )


def scales(frames, combiner=MosaicCombiner, **keywords):
    return np.array([f.scale for f in combiner(frames, offsets="wcs", **keywords)._frames])


def flux_ratio(combiner):
    """Return the flux of all stars in the superimage, over the truth."""
    result = combiner.combine()
    x, y = output_grid(result)
    shift = EIGHT[result.header["FDREF"]]
    truth = light(x - shift[0], y - shift[1], STARS) / 4
    return (result.data - SKY / 4)[truth > 0.01].sum() / truth.sum()


@pytest.mark.parametrize(
    ("key", "card"),
    [
        ("PHOTFLAM", lambda t: 5e-20 / t),
        ("MAGZP", lambda t: 26 + 2.5 * np.log10(t)),
        ("MAGZERO", lambda t: 31 + 2.5 * np.log10(t)),
        ("FLXSCALE", lambda t: 1 / t),
    ],
)
def test_zero_points_need_no_stars(key, card):
    throughputs = np.array([1, 0.96, 1.04, 0.9])
    frames = dimmed(throughputs, stars=[])
    for frame, throughput in zip(frames, throughputs, strict=True):
        frame.meta[key] = card(throughput)
    assert_allclose(scales(frames), 1 / throughputs)
    assert_array_equal(scales(frames, scaling=None), 1)
    for frame in frames:
        frame.uncertainty, frame._unit = None, u.MJy / u.sr
    assert_array_equal(scales(frames), 1)


@pytest.mark.parametrize("per_second", [True, False])
def test_a_zero_point_may_include_the_exposure(per_second):
    throughputs, times = np.array([1, 0.96, 1.04, 0.9]), np.array([100, 30, 200, 100])
    frames = dimmed(throughputs, stars=[])
    for frame, throughput, time in zip(frames, throughputs, times, strict=True):
        frame.meta.update(
            EXPTIME=time, MAGZP=25 + 2.5 * np.log10(throughput * time ** (1 - per_second))
        )
    assert_allclose(scales(frames, background=None), 100 / times / throughputs)


@pytest.mark.parametrize(("step", "wanted"), [("COMPLETE", 1), ("OMIT", 1.04)])
@pytest.mark.parametrize("stated", [5e-20, 5.2e-20])
def test_chips_of_uvis_are_not_equalised_twice(step, wanted, stated):
    frames = dimmed([1, 1], stars=[])
    for frame, chip, value in zip(frames, (1, 2), (5e-20, stated), strict=True):
        frame.meta.update(
            CCDCHIP=chip, FLUXCORR=step, PHOTFLAM=value, PHTFLAM1=5e-20, PHTFLAM2=5.2e-20
        )
    assert_allclose(scales(frames), [1, wanted])


def test_pixels_of_another_camera():
    frames = dimmed([1, 1], stars=[])
    frames[1].wcs = tangent_wcs(128, scale=0.1)
    assert_allclose(scales(frames), [1, 0.25], rtol=1e-6)


def test_stars_give_the_zero_point():
    combiner = FourierCombiner(dimmed([1, 0.96, 0.7, 1.04]), offsets=FOUR)
    assert_allclose(combiner.summary["scale"], 1 / np.array([1, 0.96, 0.7, 1.04]), rtol=0.005)
    assert flux_ratio(combiner) == pytest.approx(1, abs=0.005)
    weights = combiner.summary["weight"]
    assert weights[2] / weights[0] == pytest.approx(0.7**2, rel=0.05)


def test_a_stated_zero_point_holds_when_the_reference_is_under_cloud():
    frames = dimmed([0.8, 1, 1, 1])
    for frame in frames:
        frame.meta["PHOTFLAM"] = 5e-20
    assert_allclose(scales(frames), [1.25, 1, 1, 1], rtol=0.005)


@pytest.mark.parametrize("cloud", [1, 0.9])
def test_seeing_hits_defects_variables_and_saturation_do_not_mislead(cloud):
    rng, widths = np.random.default_rng(3), [0.75, 0.95, 0.65, 1.05]
    throughputs = np.array([1, 1, cloud, 1])

    def scene(n, x, y):
        stars = STARS.copy()
        stars[:3, 2] *= 1 + 0.3 * n
        return throughputs[n] * light(x, y, stars, widths[n])

    frames = expose(scene, rolls=np.array([0, 0, 20, 70]))
    add_cosmic_rays(frames, rng)
    for frame in frames:
        frame.data = np.minimum(frame.data, 30_000)
    add_defects(frames, rng, 0.01)
    found = scales(frames)
    assert_array_equal(found[throughputs == 1], 1)
    assert found[2] == pytest.approx(1 / cloud, rel=0.005)


def test_hits_alone_say_nothing():
    frames = dimmed([1] * 4, stars=[], size=256)
    rng = np.random.default_rng(0)
    for frame in frames:
        spots = np.column_stack([rng.uniform(0, 256, (150, 2)), 10 ** rng.uniform(3, 5, 150)])
        frame.data += light(*np.indices(frame.shape), spots, 0.5)
    assert_array_equal(scales(frames), 1)


def test_vignetting_is_no_difference_in_throughput():
    stars = star_list(256, 120)
    frames = dimmed([1] * 4, stars, offsets=-70 * np.array([(0, 0), (1, 0), (0, 1), (1, 1)]))
    falloff = 1 - 0.1 * np.sum((np.indices((128, 128)) / 64 - 1) ** 2, axis=0)
    for frame in frames:
        frame.data *= falloff
    assert_array_equal(scales(frames), 1)


@pytest.mark.parametrize("cloud", [0, 0.2])
def test_scales_do_not_wander_across_a_mosaic(cloud):
    rng = np.random.default_rng(0)
    steps = np.array(list(np.ndindex(4, 4))).repeat(2, axis=0)
    offsets = -80 * steps - rng.uniform(0, 6, (32, 2)) * (np.arange(32) > 0)[:, None]
    stars, throughputs = star_list(370, 250), np.r_[1, 1 - cloud * rng.random(31)]

    def scene(n, x, y):
        near = stars[np.abs(stars[:, :2] - [x.mean(), y.mean()]).max(axis=1) < 70]
        return throughputs[n] * (light(x, y, near) + galaxy(370)(x, y))

    assert_allclose(scales(expose(scene, offsets)), 1 / throughputs, rtol=cloud / 20)


FALSE_BLUR = pytest.mark.xfail(
    strict=True, reason="one lattice is fitted with too wide a blur, and its fluxes are 25% high"
)


@pytest.mark.parametrize(
    ("lattices", "seed"), [(1, 0), (2, 0), (2, 1), pytest.param(2, 2, marks=FALSE_BLUR)]
)
def test_fluxes_that_swing_with_the_phase_give_no_false_scale(lattices, seed):
    """Stars of 0.75 px FWHM are sampled at points. The last two exposures are wider, and steady."""
    rng = np.random.default_rng(seed)
    stars = star_list(160, 64, seed)
    exposure = np.repeat(np.arange(6), lattices)
    offsets = rng.uniform(-4, 4, (6, 2))[exposure] + np.arange(6 * lattices)[:, None] % lattices / 2
    throughputs = np.array([1, 1, 1, 0.7 if lattices > 1 else 1, 1, 1])[exposure]
    widths = np.where(exposure < 4, 0.32, 0.5)
    frames = dimmed(throughputs, stars, widths, offsets - offsets[0], size=160, seed=seed)
    for n, frame in enumerate(frames):
        frame.meta.update(
            FDEXPOS=f"{exposure[n]}", FDRAWSTP=2, FDRAWX=n % lattices, FDRAWY=n % lattices
        )
    found = scales(frames)
    assert_allclose(found, 1 / throughputs, rtol=0.03)
    assert_array_equal(found[::lattices], found[lattices - 1 :: lattices])


def test_the_lattices_of_real_exposures_are_scaled_together(real_data):
    """Apertures show the first four exposures equal, and 7 +- 1% more light in the last two."""
    frames = read_frames(real_data / "colour_rolled", color="green")
    found = np.array([frame.scale for frame in MosaicCombiner(frames)._frames])
    assert_array_equal(found[:8], 1)
    assert_allclose(found[8:], 0.5 / 1.07, rtol=0.02)


@pytest.mark.parametrize("depth", [9, 70])
def test_dead_pixels_that_are_not_flagged_are_no_cloud(depth):
    frames = dimmed([1] * 4, star_list(128, seed=3) * [1, 1, 0.1], seed=3)
    rng = np.random.default_rng(3)
    dead = rng.random((128, 128)) < 0.04
    frames[0].data[dead] = rng.normal(SKY - depth * SIGMA, 5, dead.sum())
    assert_array_equal(scales(frames), 1)


def test_a_chip_without_stars_follows_its_exposure():
    offsets = np.array([(0, 0), (140, 0), (3.5, 1.5), (143.5, 1.5)])
    frames = dimmed([1, 1, 0.8, 0.8], offsets=offsets)
    for n, frame in enumerate(frames):
        frame.meta.update(
            FDFRAME=f"{n // 2}.fits[SCI,{n % 2 + 1}]", FDEXPOS=f"{n // 2}", FDCHIP=n % 2 + 1
        )
    assert_allclose(scales(frames), [1, 1, 1.25, 1.25], rtol=0.005)


@pytest.mark.parametrize("odd", [0, 3])
@pytest.mark.parametrize(
    ("throughput", "width", "message"),
    [(0, 0.75, "blank"), (0.05, 0.75, "clouded"), (1, 2.5, "out of focus")],
)
def test_a_spoilt_frame_is_left_out(odd, throughput, width, message):
    is_odd = np.arange(8) == odd
    frames = dimmed(np.where(is_odd, throughput, 1), widths=np.where(is_odd, width, 0.75))
    with pytest.warns(FourierDitherWarning) as caught:
        combiner = FourierCombiner(frames, offsets="wcs")
    said = [str(warning.message) for warning in caught]
    assert all(words in said[0] for words in (f"frame {odd}", message, "left out"))
    assert len(said) == 1 if odd else "frame 1 is the reference in place of frame 0" in said[1]
    assert_array_equal(combiner.summary["used"], ~is_odd)
    assert flux_ratio(combiner) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("odd", [0, 2])
def test_a_blank_frame_does_not_defeat_the_registration(odd):
    frames = dimmed(np.arange(6) != odd)
    for frame in frames:
        frame.wcs = None
    with pytest.warns(FourierDitherWarning, match=f"frame {odd}"):
        combiner = FourierCombiner(frames)
    assert flux_ratio(combiner) == pytest.approx(1, abs=0.005)


def test_a_frame_of_zeros_draws_one_warning():
    frames = dimmed([1] * 5)
    frames[4].data[:] = 0
    with pytest.warns(FourierDitherWarning, match="frame 4.*blank") as caught:
        FourierCombiner(frames)
    assert len(caught) == 1


@pytest.mark.parametrize(("share", "message"), [(0.1, "left out"), (0.6, "60%.*too few stars")])
def test_a_lone_star_under_cloud(share, message):
    with pytest.warns(FourierDitherWarning, match=message):
        found = scales(dimmed([1, 1, share, 1], stars=[(60.2, 70.7, 1e5)]))
    assert_array_equal(found[[0, 1, 3]], 1)


def test_a_clouded_reference_is_named():
    with pytest.warns(FourierDitherWarning, match="reference, frame 0, has 50%"):
        assert_allclose(scales(dimmed([0.5, 1, 1, 1])), [1, 0.5, 0.5, 0.5], rtol=0.005)


def test_like_frames_share_one_scale_though_their_stars_scatter():
    rng, throughputs = np.random.default_rng(1), np.array([1, 1, 1, 1, 1.4, 1.4])
    # Between the pixels of one colour, a star loses a share that depends on where it falls.
    lists = [STARS * np.c_[np.ones((30, 2)), rng.uniform(0.7, 1.3, 30)] for _ in throughputs]
    found = scales(expose(lambda n, x, y: throughputs[n] * light(x, y, lists[n]), EIGHT[:6]))
    assert_array_equal(found[:4], 1)
    assert found[4] == found[5] == pytest.approx(1 / 1.4, rel=0.08)


def test_one_blank_frame_of_two():
    with pytest.warns(FourierDitherWarning, match="frame 1.*blank"):
        combiner = MosaicCombiner(dimmed([1, 0]), offsets="wcs")
    assert list(combiner.summary["used"]) == [True, False]


def test_real_frames_without_clouds_are_not_scaled(real_data):
    assert_array_equal(scales(read_frames(real_data / "lorri_proxima")), 1)


def test_given_weights_keep_a_spoilt_frame():
    frames = dimmed([1, 1, 0, 1, 1])
    with pytest.warns(FourierDitherWarning, match="frame 2.* no weight"):
        combiner = FourierCombiner(frames, offsets="wcs", weights=[1] * 5)
    assert combiner.summary["used"].all()


def test_frames_without_errors_are_weighted_by_their_scatter():
    frames = dimmed([1] * 4)
    for frame in frames:
        frame.uncertainty = None
    assert_array_equal(MosaicCombiner(frames, offsets="wcs").summary["weight"], 1)
    frames[1].data += np.random.default_rng(0).normal(0, np.sqrt(3 * 125), (128, 128))
    weights = MosaicCombiner(frames, offsets="wcs").summary["weight"]
    assert_allclose(weights / weights[0], [1, 0.25, 1, 1], rtol=0.15)


def planet(widths, throughputs):
    def scene(n, x, y):
        disc = (np.hypot(x - 60, y - 66) < 30) * (1 + np.exp(-((x - 50) ** 2 + (y - 70) ** 2) / 18))
        return 2000 * throughputs[n] * ndimage.gaussian_filter(disc, widths[n])

    return expose(scene)


def test_a_planet_that_is_sharper_in_some_frames_sets_no_scale():
    assert_array_equal(scales(planet([2.5, 1, 1.2, 2], [1] * 4)), 1)


def test_a_dimmed_planet_puts_the_scale_in_doubt():
    with pytest.warns(FourierDitherWarning, match="scene has .* 8[01]% .* frame 2, .* scaled"):
        assert_array_equal(scales(planet([1.5] * 4, [1, 1, 0.8, 1])), 1)


@pytest.mark.parametrize("haze", [1, 0.85])
def test_panels_that_share_only_a_nebula(haze):
    noise = np.random.default_rng(37).normal(size=(300, 300))
    field = sum(ndimage.gaussian_filter(noise, width) * width**1.4 for width in (2, 6, 18))
    nebula, stars = 300 * np.exp(0.7 * field / field.std()), star_list(240, 49)
    stars = stars[np.abs(stars[:, 0] - 118) > 25]

    def scene(n, x, y):
        glow = ndimage.map_coordinates(nebula, [y + 20, x + 20])
        return (haze if n > 1 else 1) * (glow + light(x, y, stars))

    frames = expose(scene, np.r_[FOUR[:2], FOUR[:2] - (108, 0)])
    with nullcontext() if haze == 1 else pytest.warns(FourierDitherWarning, match="8.%.* 3"):
        assert_array_equal(scales(frames), 1)


@pytest.mark.parametrize(("binned", "scale"), [(np.sum, 1 / 4), (np.mean, 1)])
def test_binned_frames_without_a_wcs(binned, scale):
    frames = dimmed([1] * 4, widths=1.3)
    for frame in frames:
        frame.wcs = frame.uncertainty = None
    for frame in frames[2:]:
        frame.data = binned(frame.data.reshape(64, 2, 64, 2), axis=(1, 3))
    summary = MosaicCombiner(frames).summary
    assert_allclose(summary["scale"], [1, 1, scale, scale], rtol=0.01)


@pytest.mark.parametrize("unit", [1e-45, 1e-21, 1e21])
def test_scales_and_skies_do_not_depend_on_the_unit(unit):
    frames = dimmed([1, 0.9, 1], size=96)
    frames[2].data += np.arange(96) + np.random.default_rng(0).normal(0, 20, (96, 1))
    wanted = leveled(MosaicCombiner(frames, offsets="wcs"))
    for frame in frames:
        frame.data, frame.uncertainty.array = frame.data * unit, frame.uncertainty.array * unit**2
    found = np.array(leveled(MosaicCombiner(frames, offsets="wcs"))) / unit
    assert_allclose(found, wanted, rtol=1e-4, atol=0.05)


@pytest.mark.parametrize("exposure", [[1, 0, 0, 0, 1], [1] * 7], ids=["doubled", "trailed"])
def test_stars_of_another_shape_are_no_cloud(exposure):
    def scene(n, x, y):
        kernel = np.divide(exposure, sum(exposure)) if n == 2 else [1]
        return ndimage.convolve1d(light(x, y, STARS), kernel)

    with warnings.catch_warnings(record=True, action="always") as caught:
        combiner = MosaicCombiner(expose(scene), offsets="wcs")
    assert_array_equal([frame.scale for frame in combiner._frames], 1)
    assert all("frame 2" in str(w.message) and "left out" in str(w.message) for w in caught)
