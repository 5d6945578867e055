"""JWST's exact WCS, and Roman's files."""

import io
import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import ICRS
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import CCDData
from astropy.time import Time
from numpy.testing import assert_array_equal

from fourierdither import FourierDitherWarning, read_frames
from fourierdither._io.formats import asdf_files
from fourierdither._io.instruments import roman
from fourierdither._io.reading import open_frames
from fourierdither._nddata.exposures import exposure_numbers
from fourierdither._preparation.scaling import exposure_scales

from .files import SHAPE, accepted_bits, each_flag, image, pixels, write

asdf = pytest.importorskip("asdf")
gwcs = pytest.importorskip("gwcs")

LINEAR = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 45.0}
LINEAR |= {"CRPIX1": 1.0, "CRPIX2": 1.0, "CDELT1": 1e-5, "CDELT2": 1e-5}


def distorted():
    bend = models.Polynomial2D(3, c1_0=1, c0_2=4e-3, c3_0=1e-4) & models.Polynomial2D(1, c0_1=1)
    transform = models.Mapping((0, 1, 0, 1)) | bend | models.Scale(1e-5) & models.Scale(1e-5)
    transform |= models.Pix2Sky_TAN() | models.RotateNative2Celestial(30, 45, 180)
    frames = gwcs.Frame2D(name="detector"), gwcs.CelestialFrame(reference_frame=ICRS(), name="sky")
    wcs = gwcs.WCS([(frames[0], transform), (frames[1], None)])
    wcs.bounding_box = (3.5, 12.5), (-0.5, 11.5)
    return wcs


def miss(wcs, exact, shape=SHAPE):
    y, x = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in shape))
    found = wcs.all_world2pix(*exact(x, y, with_bounding_box=False), 0, tolerance=1e-8)
    return np.hypot(found[0] - x, found[1] - y).max()


def jwst_file(path, exact=None, **cards):
    content = io.BytesIO()
    copied = {key.lower(): value for key, value in LINEAR.items()}
    asdf.AsdfFile({"meta": {"wcs": exact or distorted(), "wcsinfo": copied}}).write_to(content)
    row = np.frombuffer(content.getvalue(), "u1")[None]
    column = fits.Column("ASDF_METADATA", f"{row.size}B", array=row)
    tree = fits.BinTableHDU.from_columns([column], name="ASDF")
    return write(path, image("SCI", pixels(), **LINEAR | cards), tree, TELESCOP="JWST")


def test_the_gwcs_replaces_the_headers(tmp_path):
    (frame,) = read_frames(jwst_file(tmp_path / "a.fits"))
    assert isinstance(frame, CCDData)
    assert miss(frame.wcs, distorted()) < 1e-3


def test_the_gwcs_of_a_moving_target_is_read_as_that_of_the_stars(tmp_path):
    first, sky = distorted().pipeline
    target = gwcs.CelestialFrame(reference_frame=ICRS(), name="moving_target")
    motion = models.Shift(6e-4) & models.Shift(-2e-4)
    exact = gwcs.WCS([(first.frame, first.transform), (sky.frame, motion), (target, None)])
    (frame,) = read_frames(jwst_file(tmp_path / "a.fits", exact))
    assert miss(frame.wcs, distorted()) < 1e-3


def test_a_header_that_was_aligned_later_is_kept(tmp_path):
    with pytest.warns(FourierDitherWarning, match="newer than its gwcs"):
        (frame,) = read_frames(jwst_file(tmp_path / "a.fits", CRPIX1=2.5))
    assert frame.wcs.wcs.crpix[0] == 2.5


def roman_file(path, detector="WFI01", exposure=1, factor=-999999.0, **meta):
    times = Time([60000.0, 60000.002], format="mjd")
    meta |= {
        "wcs": distorted(),
        "instrument": {"name": "WFI", "detector": detector, "optical_element": "F158"},
        "exposure": {"effective_exposure_time": 140.0, "start_time": times[0]},
        "observation": {"observation_id": "0100", "exposure": exposure},
        "photometry": {"pixel_area": 2.8e-13, "conversion_megajanskys": factor},
    }
    arrays = {"data": pixels(), "err": pixels().astype("f2"), "dq": each_flag("u4")}
    asdf.AsdfFile({"roman": {"meta": meta, **arrays}}).write_to(path, all_array_compression="lz4")
    return arrays


def test_roman(tmp_path):
    arrays = roman_file(tmp_path / "a_cal.asdf")
    roman_file(tmp_path / "b_cal.asdf", "WFI02")
    roman_file(tmp_path / "c_cal.asdf", "WFI03", 2)
    frames = read_frames(tmp_path, hdu="all")
    frame, header = frames[0], frames[0].meta
    assert exposure_numbers(frames) == [0, 0, 1]
    assert_array_equal(frame.data, arrays["data"])
    assert_array_equal(frame.uncertainty.array, arrays["err"])
    assert accepted_bits(frame, 32) == {1 << bit for bit in range(1, 32)}
    assert (frame.unit, frame.uncertainty.array.dtype) == (u.DN / u.s, "f4")
    assert (header["EXPTIME"], header["MJD-BEG"], header["FILTER"]) == (140, 60000, "F158")
    assert (header["PIXAR_SR"], header.get("PHOTMJSR")) == (2.8e-13, None)
    assert miss(frame.wcs, distorted()) < 1e-3


def test_each_roman_detector_is_scaled_by_its_own_zero_point(tmp_path):
    roman_file(tmp_path / "a_cal.asdf", "WFI04", factor=0.30)
    roman_file(tmp_path / "b_cal.asdf", "WFI17", factor=0.24)
    scales = exposure_scales(read_frames(tmp_path, hdu="all"), ["a", "b"], "auto", 0)
    assert scales == pytest.approx([1, 0.8])


def test_calibrated_roman_frames_are_lazy(tmp_path):
    arrays = roman_file(tmp_path / "a.asdf", cal_step={"flux": "COMPLETE"})
    (frame,) = open_frames(tmp_path)
    assert frame.unit == u.MJy / u.sr
    assert_array_equal(pickle.loads(pickle.dumps(frame.data))[3:9], arrays["data"][3:9])


def test_other_asdf_files(tmp_path):
    asdf.AsdfFile({"gain": 2}).write_to(tmp_path / "a.asdf")
    with pytest.raises(ValueError, match="no Roman level 2 file"):
        read_frames(tmp_path)
    roman_file(tmp_path / "b.asdf")
    assert len(read_frames(tmp_path)) == 1
    (tmp_path / "b.asdf").write_bytes((tmp_path / "b.asdf").read_bytes()[:900])
    with pytest.raises(OSError, match=r"b\.asdf is damaged"):
        read_frames(tmp_path / "b.asdf")


def test_without_the_extra(tmp_path, monkeypatch):
    roman_file(tmp_path / "a.asdf")
    for module in (asdf_files, roman):
        monkeypatch.setattr(module, "find_spec", lambda name: None)
    with pytest.raises(OSError, match=r"fourierdither\[asdf\]"):
        read_frames(tmp_path / "a.asdf")
    with pytest.warns(FourierDitherWarning, match=r"fourierdither\[asdf\]"):
        assert read_frames(jwst_file(tmp_path / "a.fits"))[0].wcs.sip is None


@pytest.mark.filterwarnings("ignore:the errors in .* are all zero")
@pytest.mark.parametrize(
    "name", ["det_image_seq1_MIRIMAGE_F560Wexp1_cal.fits.gz", "made_jwst_gwcs_cal.fits"]
)
def test_real_jwst_wcs(real_data, name):
    (frame,) = read_frames(real_data / "layouts" / name)
    content = io.BytesIO(fits.getdata(real_data / "layouts" / name, "ASDF").tobytes())
    with asdf_files.open_asdf(content) as tree:
        assert miss(frame.wcs, tree["meta"]["wcs"], frame.shape) < 1e-3


@pytest.mark.filterwarnings("ignore:the errors in .* are all zero")
def test_the_roman_pipelines_layout(real_data):
    (frame,) = read_frames(real_data / "layouts" / "made_roman_cal.asdf")
    assert (frame.shape, frame.meta["DETECTOR"], "EXPTIME" in frame.meta) == (
        (64, 64),
        "WFI01",
        False,
    )
    assert frame.wcs.pixel_to_world_values(500, 500) == pytest.approx((30, 45), abs=1e-8)
