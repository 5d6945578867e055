"""What FourierCombiner refuses or warns of, and what it says."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData, NDData, UnknownUncertainty
from astropy.table import Table
from astropy.wcs import Sip
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import (
    DegenerateDitherError,
    FourierCombiner,
    FourierDitherWarning,
    RegistrationError,
    RotationError,
)
from fourierdither._core import memory
from fourierdither._preparation import placing

from .skies import (
    BOX,
    INTERLACE,
    Stars,
    add_cosmic_rays,
    add_defects,
    ccds,
    dithered_wcs,
    dithers,
    observe,
    sample,
    tangent_wcs,
)

SIZE = 64
OFFSETS = np.r_[BOX, [(2.2, 0.3)]]


@pytest.fixture
def frames():
    frames = ccds(np.random.default_rng(0).normal(size=(5, SIZE, SIZE)), 1.0)
    for n, (frame, offset) in enumerate(zip(frames, OFFSETS, strict=True)):
        frame.wcs, frame.meta = tangent_wcs(SIZE, shift=offset), {"FILENAME": f"f{n}.fits"}
    return frames


def mirrored_wcs():
    wcs = tangent_wcs(SIZE)
    wcs.wcs.cd = np.abs(wcs.wcs.cd)
    return wcs


def stretched_wcs():
    wcs = tangent_wcs(SIZE)
    wcs.wcs.cd = wcs.wcs.cd * [1, 1.002]
    return wcs


@pytest.mark.parametrize("offsets", ["wcs", "auto", OFFSETS], ids=["wcs", "auto", "given"])
@pytest.mark.parametrize(
    ("wcs", "message"),
    [
        (tangent_wcs(SIZE, roll=0.35), r"rotated by 0\.35 deg, 0\.28 px .* limit is 0\.01 deg"),
        (tangent_wcs(SIZE, roll=-0.03), r"rotated by -0\.03 deg.* max_rotation=0\.05"),
        (tangent_wcs(SIZE, roll=180), "rotated by -?180 deg.* Use MosaicCombiner"),
        (mirrored_wcs(), "is mirrored"),
        (tangent_wcs(SIZE, scale=0.0501), r"pixel scale 1\.002 times the reference's"),
        (stretched_wcs(), r"pixel scale 1\.002 times"),
    ],
)
def test_frames_that_are_not_translations(frames, wcs, message, offsets):
    frames[4].wcs = wcs
    with pytest.raises(RotationError, match=message) as caught:
        FourierCombiner(frames, offsets=offsets)
    assert str(caught.value).startswith("frame 4 (f4.fits) ")
    assert 'on_rotation="drop"' in str(caught.value)
    if not isinstance(offsets, str) or offsets == "wcs":
        with pytest.warns(FourierDitherWarning, match=r"f4\.fits.* Going on without it"):
            combiner = FourierCombiner(frames, offsets=offsets, on_rotation="drop")
        assert_allclose(combiner.offsets, [*BOX, (np.nan, np.nan)], atol=1e-6)


def test_a_rotated_reference(frames):
    frames[0].wcs = tangent_wcs(SIZE, roll=5)
    with pytest.raises(RotationError, match="reference is the odd one out"):
        FourierCombiner(frames, offsets="wcs")
    with (
        pytest.warns(FourierDitherWarning, match="without them"),
        pytest.raises(DegenerateDitherError, match="there is only 1"),
    ):
        FourierCombiner(frames, offsets="wcs", on_rotation="drop")


def test_a_rotation_is_seen_though_another_frame_has_no_wcs(frames):
    frames[1].wcs, frames[4].wcs = None, tangent_wcs(SIZE, roll=1)
    with pytest.raises(RotationError, match=r"frame 4 .* rotated by 1 deg"):
        FourierCombiner(frames, offsets=OFFSETS)


@pytest.mark.parametrize("limit", [0.05, 3 * u.arcmin])
def test_max_rotation(frames, limit):
    frames[4].wcs = tangent_wcs(SIZE, roll=0.05)
    assert FourierCombiner(frames, offsets="wcs", max_rotation=limit).summary["used"].all()


def test_no_setting_lets_in_a_large_roll(frames):
    frames[4].wcs = tangent_wcs(SIZE, roll=2)
    with pytest.raises(RotationError, match=r"limit is 0\.3 deg whatever is asked\. Use MosaicC"):
        FourierCombiner(frames, max_rotation=3)


def test_dropping_is_not_advised_if_too_few_frames_would_be_left(frames):
    frames[3].wcs = frames[4].wcs = tangent_wcs(SIZE, roll=0.06)
    with pytest.raises(RotationError, match=r"Use MosaicCombiner.* pass max_rotation=0\.1\.$"):
        FourierCombiner(frames)


@pytest.mark.parametrize(
    ("count", "wcs"),
    [(3, tangent_wcs(SIZE)), (5, tangent_wcs(SIZE, roll=1)), (5, tangent_wcs(SIZE, shift=(70, 0)))],
)
def test_what_the_headers_refuse_costs_no_registration(frames, monkeypatch, count, wcs):
    monkeypatch.delattr(placing, "register")
    frames[2].wcs = wcs
    with pytest.raises(ValueError, match=r"\. Use MosaicCombiner"):
        FourierCombiner(frames[:count])


def test_cutouts_of_one_distorted_image_are_translations(frames):
    whole = tangent_wcs(SIZE, sip=1e-4)
    for frame, offset in zip(frames, OFFSETS, strict=True):
        frame.wcs = whole.deepcopy()
        frame.wcs.wcs.crpix += offset
        frame.wcs.sip = Sip(whole.sip.a, whole.sip.b, None, None, frame.wcs.wcs.crpix)
    assert_allclose(FourierCombiner(frames, offsets="wcs").offsets, OFFSETS, atol=1e-5)


def test_a_table_of_offsets_is_matched_by_its_file_column(frames):
    rows = [(f"f{n}.fits", *OFFSETS[n]) for n in (0, 2, 4, 1, 3)]
    table = Table(rows=rows, names=("file", "dx", "dy"))
    assert_allclose(FourierCombiner(frames, offsets=table).offsets, OFFSETS)
    with pytest.raises(ValueError, match=r"table of offsets has no row for f3\.fits"):
        FourierCombiner(frames, offsets=table[:4])


def test_what_only_looks_like_a_rotation_or_another_scale(frames):
    """Strong distortion under a wide dither, and velocity aberration."""
    wcss = dithered_wcs(SIZE, OFFSETS + 20 * np.sign(OFFSETS), sip=1e-4)
    wcss[2].wcs.cd = wcss[2].wcs.cd * (1 + 2e-4)
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs = wcs
    summary = FourierCombiner(frames, offsets="wcs", subsample=1).summary
    assert_allclose(summary["rotation"].value, 0, atol=1e-4)


def test_north_turns_near_the_pole_but_the_frames_do_not(frames):
    first = tangent_wcs(SIZE, centre=(10, 89.999))
    for frame, offset in zip(frames, OFFSETS, strict=True):
        centre, above = (
            first.pixel_to_world(*(31.5 - offset + step)) for step in ((0, 0), (0, 10))
        )
        place = (centre.ra.deg, centre.dec.deg)
        frame.wcs = tangent_wcs(SIZE, centre=place, roll=-centre.position_angle(above).deg)
    assert abs(frames[1].wcs.wcs.cd[0, 1] / frames[1].wcs.wcs.cd[0, 0]) > 0.01
    assert_allclose(FourierCombiner(frames, offsets="wcs").offsets, OFFSETS, atol=1e-4)


@pytest.mark.parametrize("centre", [(150.002, 2), (150, 40), (200, 60), (330, -2)])
@pytest.mark.parametrize("offsets", ["wcs", "auto"])
def test_a_frame_of_another_field(frames, centre, offsets):
    frames[3].wcs = tangent_wcs(SIZE, centre=centre)
    words = r"no common overlap: frame 3 \(f3\.fits\) is off|frame 3 \(f3\.fits\) lies 180 deg"
    with pytest.raises(RegistrationError, match=words):
        FourierCombiner(frames, offsets=offsets)


@pytest.mark.parametrize(
    ("offsets", "error", "message"),
    [
        (OFFSETS * 0, DegenerateDitherError, "offsets of all frames are identical"),
        (OFFSETS.round(), DegenerateDitherError, "whole pixels"),
        (OFFSETS[:, [0, 0]], DegenerateDitherError, "diagonal line"),
        ([*BOX, (70, 0)], RegistrationError, r"frame 4 .* \(70\.0, 0\.0\) px.* Use MosaicCombiner"),
        ([*BOX[:3], (40, 0.5), (-41, 0)], RegistrationError, r"no common overlap: frame 4"),
        ([*BOX, (1e30, 0)], RegistrationError, r"offset by \(1\.0e\+30"),
        ([*BOX, (np.nan, 0)], ValueError, r"frame 4 \(f4\.fits\) are not finite"),
        (BOX, ValueError, "4 rows of offsets for 5 frames"),
    ],
)
def test_offsets_that_cannot_work(frames, offsets, error, message):
    with pytest.raises(error, match=message):
        FourierCombiner(frames, offsets=offsets)


def test_missing_or_broken_wcs(frames):
    frames[1].wcs.wcs.cd = np.full((2, 2), 1e-5)
    with pytest.raises(RegistrationError, match=r"WCS of frame 1 \(f1\.fits\) is singular"):
        FourierCombiner(frames, offsets="wcs")
    frames[1].wcs = None
    with pytest.raises(RegistrationError, match=r'have none: frame 1 \(f1\.fits\)\. .*"xcorr"'):
        FourierCombiner(frames, offsets="wcs")
    frames[0].wcs = tangent_wcs(SIZE, sip=1e-4)
    borrowed = FourierCombiner(frames, offsets=OFFSETS)._prepared.placement.maps[1]
    assert borrowed.bend is not None
    frames[1] = frames[1][:-2]
    with pytest.warns(FourierDitherWarning, match="is distorted.* another shape: frame 1"):
        FourierCombiner(frames, offsets=OFFSETS)
    frames[0].wcs = None
    with pytest.raises(ValueError, match="on the sky needs a celestial WCS"):
        FourierCombiner(frames, offsets=OFFSETS, position=(30, 30), size=1 * u.arcsec)


ONES = np.ones((SIZE, SIZE))


@pytest.mark.parametrize(
    ("odd", "error", "message"),
    [
        (ONES.tolist(), TypeError, "frame 2 is a list.* CCDData"),
        ("f2.fits", TypeError, "frame 2 is a str.* read_frames"),
        (ccds([ONES], 1.0, "adu")[0], u.UnitsError, "frame 2 has the unit adu, .* electron"),
        (ccds([ONES])[0], ValueError, r"these have none: frame 2\."),
        (ccds([ONES[None]], 1.0)[0], ValueError, r"frame 2 .* shape \(1, 64, 64\)"),
        (ccds([ONES * 1j], 1.0)[0], ValueError, "frame 2 .* real numbers"),
        (ccds([ONES * np.nan], 1.0)[0], ValueError, "frame 2 has no usable pixel"),
        (ccds([ONES], 1.0, mask=ONES > 0)[0], ValueError, "frame 2 has no usable pixel"),
        (
            NDData(ONES, unit=u.electron, uncertainty=UnknownUncertainty(ONES)),
            ValueError,
            "frame 2 is of an unknown kind",
        ),
        (NDData(ccds([ONES], 1.0)[0], meta={"EXPTIME": 9}), ValueError, "no positive one: frame 0"),
    ],
)
def test_a_frame_that_does_not_fit(frames, odd, error, message):
    frames[2] = odd
    with pytest.raises(error, match=message):
        FourierCombiner(frames, offsets=OFFSETS)


@pytest.mark.parametrize(
    ("frames", "error", "message"),
    [
        ([], ValueError, "no frames"),
        ("*.fits", TypeError, "read_frames"),
        (CCDData(ONES, unit="adu"), TypeError, "not one CCDData"),
        ([NDData(ONES, mask=ONES[:3] > 0)], ValueError, r"mask of frame 0 has shape \(3, 64\)"),
        (ccds([ONES], unit=u.mag), u.UnitsError, "logarithmic"),
        (ccds([ONES], unit=u.ABmag), u.UnitsError, "logarithmic"),
    ],
)
def test_what_is_no_list_of_frames(frames, error, message):
    with pytest.raises(error, match=message):
        FourierCombiner(frames)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"subsample": 0}, "subsample must be"),
        ({"subsample": 3}, "at least 9 frames.* or pass subsample=2"),
        ({"offsets": "WCS"}, "offsets must be one of 'auto'"),
        *(({"reference": value}, "0 to 4") for value in (5, -6, 1.0, "f1.fits")),
        ({"size": 20}, "go together"),
        ({"position": (9, 9)}, "go together"),
        ({"position": (900, 9), "size": 20}, r"\(900, 9\) does not overlap.* 64 x 64"),
        *(
            ({"position": position, "size": 20}, "position must be")
            for position in (3, "ab", (150, 2) * u.deg, (np.nan, 1), SkyCoord(330, -2, unit="deg"))
        ),
        *(
            ({"position": (9, 9), "size": size}, "size must be")
            for size in (0, -4, np.inf, (), (3, 3, 3), "a", 2 * u.kg, 1 * u.mas)
        ),
        ({"weights": "equal"}, "weights must be one of"),
        ({"weights": [1, 1]}, "weights must have shape"),
        ({"scaling": "exposure"}, "scaling must be"),
        ({"scaling": [1, 1, 1, 1, 0]}, "scaling must be positive"),
        *(({"background": value}, "5 finite numbers") for value in ("auto", 3, [np.nan] * 5)),
        *(({"max_rotation": value}, "one angle") for value in (-1, None, 1 * u.pix, [1, 2])),
        ({"on_rotation": "ignore"}, "on_rotation must be one of"),
        *(({"workers": value}, "workers must be") for value in (0, -1, 1.5)),
    ],
)
def test_bad_options(frames, keywords, message):
    with pytest.raises(ValueError, match=message):
        FourierCombiner(frames, **{"offsets": OFFSETS, **keywords})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.combine(method="fast"), "method must be one of"),
        (lambda c: c.combine(dtype=int), "float32 or float64"),
        (lambda c: c.combine(conserve_flux="no"), "None, True or False"),
        (lambda c: c.combine(conserve_flux=True), "would divide a surface brightness"),
        (lambda c: c.reject_outliers(0), "positive number of sigmas"),
        (lambda c: c.aperture_variance(ONES), r"result's shape, \(128, 128\)"),
        (lambda c: c.aperture_variance(np.full((128, 128), np.nan)), "finite weights"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(FourierCombiner(ccds([ONES] * 4, 1.0, "MJy/sr"), offsets=INTERLACE))


def test_no_aperture_variance_without_uncertainties():
    with pytest.raises(ValueError, match="no uncertainties"):
        FourierCombiner(ccds([ONES] * 4), offsets=INTERLACE).aperture_variance(ONES)


def test_a_result_too_large_for_memory(frames, monkeypatch):
    assert memory.total_memory() > 1e8
    monkeypatch.setattr(memory, "total_memory", lambda: 1e5)
    with pytest.raises(MemoryError, match=r"116 x 120 pixels.* position and size"):
        FourierCombiner(frames, offsets=OFFSETS).combine()


def test_nothing_left_unmasked(frames):
    combiner = FourierCombiner(frames, offsets=OFFSETS, position=(2, 30), size=3)
    with pytest.warns(FourierDitherWarning, match="every pixel of the superimage is masked"):
        assert combiner.combine().mask.all()


@pytest.mark.parametrize(("key", "kind"), [("FILTER", "filters"), ("detector", "detectors")])
def test_mixed_setups(frames, key, kind):
    frames[0].meta[key], frames[3].meta[key] = "A", "B"
    with pytest.warns(FourierDitherWarning, match=rf"different {kind}.* B in frame 3 \(f3\.fits"):
        FourierCombiner(frames, offsets=OFFSETS)


def test_one_frame_with_errors_of_zero(frames):
    frames[2].uncertainty.array[...] = 0
    with pytest.warns(FourierDitherWarning, match="uncertainty is zero over most of frame 2"):
        FourierCombiner(frames, offsets=OFFSETS)


@pytest.mark.parametrize("same_object", [True, False])
def test_a_copy_is_not_counted_twice(frames, same_object):
    wanted = FourierCombiner(frames, offsets="wcs", reference=1).combine()
    twin = frames[1] if same_object else frames[1].copy()
    twin.data = twin.data.astype(">f8")
    with pytest.warns(FourierDitherWarning, match="frame 0 .* is a copy of frame 2 .* left out"):
        combiner = FourierCombiner([twin, *frames], offsets="wcs", reference=2)
    assert list(combiner.summary["used"]) == [False] + 5 * [True]
    assert_array_equal(combiner.combine().uncertainty.array, wanted.uncertainty.array)


def test_too_few_frames_without_the_copies(frames):
    repeated = [*frames[:3], frames[1]]
    with pytest.raises(DegenerateDitherError, match="only 3 distinct sub-pixel phases"):
        FourierCombiner(repeated, offsets="wcs")
    with pytest.warns(FourierDitherWarning, match="copy of frame 1 .* though their offsets differ"):
        FourierCombiner(repeated, offsets=BOX)


def test_frames_that_differ_in_one_pixel_are_no_copies():
    arrays = np.zeros((5, 300, 300))
    arrays[:, 101, 101] = np.arange(1, 6)
    assert FourierCombiner(ccds(arrays), offsets=OFFSETS).summary["used"].all()


@pytest.mark.parametrize("offsets", [BOX, dithers(8, 2, 0, steps=0)], ids=["wide", "sub-pixel"])
def test_offsets_in_another_convention(offsets):
    rng = np.random.default_rng(0)
    frames = observe(sample(Stars.field(128, 1), offsets, 128), rng)
    add_cosmic_rays(frames, rng)
    add_defects(frames, rng, 0.01)
    assert_allclose(FourierCombiner(frames, offsets=offsets).offsets, offsets)
    for wrong, message in [
        (-offsets, "with their signs reversed"),
        (offsets[:, ::-1], r"with dx and dy exchanged\."),
        (offsets * [1, -1], "with the sign of dy reversed"),
    ]:
        with pytest.warns(FourierDitherWarning, match=message):
            FourierCombiner(frames, offsets=wrong)


@pytest.mark.parametrize("count", [2, 4])
def test_cosmic_rays_alone_suggest_no_other_convention(count):
    rng = np.random.default_rng(count)
    frames = observe(np.zeros((count, 96, 96)), rng)
    add_cosmic_rays(frames, rng, 0.02)
    assert_allclose(FourierCombiner(frames, offsets=BOX[:count], subsample=1).offsets, BOX[:count])
