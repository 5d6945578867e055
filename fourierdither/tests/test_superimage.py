"""The superimage's flux convention, WCS and header."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, NDDataRef
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

from fourierdither import FourierDitherWarning
from fourierdither._core.frame import Planes
from fourierdither._nddata.superimage import (
    Inputs,
    Recipe,
    build_superimage,
    flux_factor,
    input_names,
)

from .wcs_examples import CARDS, KINDS, example_wcs, largest_error

FRAME = np.zeros((200, 300))


def superimage_of(reference, subsample=(2, 2), origin=(0, 0), shape=(60, 90), names=None):
    inputs = Inputs(
        offsets_from="wcs",
        reference=0,
        names=names or ["a.fits", "b.fits"],
        used=np.array([True, False]),
        offsets=np.array([[0.25, -1.5], [np.nan, np.nan]]),
        weights=np.array([2.0, np.nan]),
        scales=np.array([1.0, np.nan]),
        backgrounds=np.array([3.0, np.nan]),
        rejected=np.array([12, 0]),
        outlier_threshold=5.0,
    )
    recipe = Recipe(
        inputs=inputs,
        subsample=subsample,
        origin=origin,
        method="local",
        noise_amplification=1.1,
        condition_number=np.inf,
        flux_divided=True,
    )
    data = np.random.default_rng(0).normal(size=shape).astype("f4")
    return build_superimage(
        Planes(data, data**2, data > 2), [reference] * len(inputs.names), recipe
    )


@pytest.mark.parametrize(
    ("unit", "by_default"),
    [
        (u.electron, 1 / 6),
        (u.DN / u.s, 1 / 6),
        (u.Jy / u.pix, 1 / 6),
        (None, 1 / 6),
        (u.MJy / u.sr, 1),
        (u.electron / u.s / u.arcsec**2, 1),
        (u.Jy / u.beam, 1),
        (u.R, 1),
    ],
)
def test_flux_factor(unit, by_default):
    assert flux_factor(unit, (2, 3), None) == by_default
    assert flux_factor(unit, (2, 3), False) == 1
    if by_default == 1:
        with pytest.raises(ValueError, match="surface brightness"):
            flux_factor(unit, (2, 3), True)
    else:
        assert flux_factor(unit, (2, 3), True) == 1 / 6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("subsample", "origin"), [((1, 1), (0, 0)), ((2, 2), (251, 168)), ((3, 2), (7, 11))]
)
def test_wcs_agrees_with_the_reference(kind, subsample, origin):
    result = superimage_of(NDData(FRAME, wcs=example_wcs(kind)), subsample, origin)
    assert largest_error(result.wcs, result.shape, example_wcs(kind), subsample, origin) < 1e-6
    assert result.wcs.array_shape == result.shape


def test_inverse_sip_follows():
    wcs = example_wcs("SIP")
    fine = superimage_of(NDData(FRAME, wcs=wcs), (3, 2), (7, 11)).wcs
    focal = np.array([[40.0, -70.0]])
    wanted = (wcs.sip_foc2pix(focal, 1) - 1 - [7, 11]) * [2, 3] + 1
    np.testing.assert_allclose(fine.sip_foc2pix(focal * [2, 3], 1), wanted)


@pytest.mark.parametrize("kind", ["TPV", "tables"])
@pytest.mark.parametrize("container", [NDDataRef, CCDData])
def test_sliced_reference(kind, container):
    reference = container(FRAME, unit="adu", wcs=example_wcs(kind))[30:, 50:]
    result = superimage_of(reference, origin=(2, 3))
    assert largest_error(result.wcs, result.shape, example_wcs(kind), (2, 2), (52, 33)) < 1e-6


def test_plane_of_a_cube_gets_a_fitted_wcs():
    cube = WCS(fits.Header(CARDS["PC"] | {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1e9}))
    plane = HighLevelWCSWrapper(SlicedLowLevelWCS(cube, 4))
    result = superimage_of(NDData(FRAME, wcs=plane), origin=(9, 4))
    assert largest_error(result.wcs, result.shape, example_wcs("PC"), (2, 2), (9, 4)) < 1e-3


def test_wcs_that_cannot_be_followed_is_dropped_with_a_warning():
    plane = HighLevelWCSWrapper(SlicedLowLevelWCS(WCS(naxis=3), 0))
    with pytest.warns(FourierDitherWarning, match="no WCS"):
        assert superimage_of(NDData(FRAME, wcs=plane)).wcs is None


def test_bare_reference():
    result = superimage_of(NDData(FRAME))
    assert result.wcs is None
    assert result.unit == u.dimensionless_unscaled


def test_header_records_the_run():
    header = superimage_of(NDData(FRAME), (3, 2), (7, 11), names=["été.fits", "b"]).meta
    wanted = {
        **{"FDFORMAT": 3, "FDSUBX": 2, "FDSUBY": 3, "FDORIGX": 7, "FDORIGY": 11, "FDNUSED": 1},
        **{"FDDX0000": 0.25, "FDDY0000": -1.5, "FDWT0000": 2, "FDRJ0000": 12, "FDOK0001": False},
    }
    assert {key: header[key] for key in wanted} == wanted
    assert input_names(header) == ["été.fits", "b"]
    assert not {"FDDX0001", "FDRJ0001", "FDETAF", "FDCOND"} & set(header)


def test_stale_cards_go_and_the_reference_is_untouched():
    stale = CARDS["SIP"] | {"CROTA2": 3.0, "CRPIX1O": 1.0, "BZERO": 32768, "CHECKSUM": "x"}
    stale |= {"DATAMAX": 9.0, "FDIN0007": "earlier.fits", "FDWIENER": True, "FILENAME": "a.fits"}
    meta = fits.Header(stale | {"OBJECT": "M31", "PIXAR_SR": 6.0})
    reference = NDData(FRAME, wcs=example_wcs("tables"), meta=meta)
    before = meta.tostring(), reference.wcs.all_pix2world([[5, 5]], 0).tolist()
    header = superimage_of(reference).meta
    assert not set(stale) & set(header)
    assert header["OBJECT"] == "M31"
    assert before == (meta.tostring(), reference.wcs.all_pix2world([[5, 5]], 0).tolist())


def test_pixel_sizes_follow():
    meta = {"PIXAR_SR": 6.0, "PIXAR_A2": 12, "PXSCAL1": -1.2, "PXSCAL2": 1.2, "PIXSCALE": 1.2}
    header = superimage_of(NDData(FRAME, meta=meta), (3, 2)).meta
    assert [header.get(key) for key in meta] == pytest.approx([1, 2, -0.6, 0.4, None])


def test_physical_coordinates_follow():
    header = superimage_of(NDData(FRAME, meta={"LTV1": -100.0}), (3, 2), (7, 11)).meta
    # The first pixel is the reference's 8th and 12th, and so the detector's 108th and 12th.
    assert header["LTM1_1"] * 108 + header["LTV1"] == 1
    assert header["LTM2_2"] * 12 + header["LTV2"] == 1


def test_plain_write_takes_awkward_metadata(tmp_path):
    meta = {"flat": np.ones(3), "seeing": np.nan, "a long key with a number": 1.5, "who": "Zoë"}
    result = superimage_of(NDData(FRAME, unit="adu", wcs=example_wcs("SIP"), meta=meta))
    result.write(tmp_path / "plain.fits")
    back = CCDData.read(tmp_path / "plain.fits")
    np.testing.assert_array_equal(back.uncertainty.array, result.uncertainty.array)
    assert largest_error(back.wcs, back.shape, result.wcs) < 1e-6
