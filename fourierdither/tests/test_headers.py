"""Values out of metadata, and valid headers made from any."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData
from hypothesis import given, settings
from hypothesis import strategies as st

from fourierdither._nddata.headers import (
    descriptive_header,
    escape,
    exposure_time,
    frame_name,
    header_value,
    unescape,
)
from fourierdither._nddata.times import describe_times, time_span


def through_text(header):
    return fits.Header.fromstring(header.tostring())


@pytest.mark.parametrize("meta", [{"gain": 2}, {"Gain": (2, "e/adu")}, fits.Header({"GAIN": 2})])
def test_values_are_found_in_any_case(meta):
    assert header_value(meta, "GAIN") == header_value(meta, "gain") == 2
    assert header_value(meta, "absent", "default") == "default"


@pytest.mark.parametrize("card", ["GAIN    =", "GAIN    = 1.2.3"])
def test_blank_and_unreadable_cards_give_the_default(card):
    assert header_value(fits.Header.fromstring(card.ljust(80)), "GAIN", 7) == 7


@pytest.mark.parametrize(
    ("meta", "seconds"),
    [
        ({"exptime": 30}, 30),
        ({"EXPTIME": "30.5"}, 30.5),
        ({"EXPTIME": 2 * u.min}, 120),
        ({"EXPTIME": 0.5006, "EXPOSURE": 500}, 0.5006),
        ({"EFFEXPTM": 166.5, "EXPOSURE": "00001"}, 166.5),
        ({"XPOSURE": 9.0}, 9),
        ({"EXPOSURE": 500}, None),
        ({"EXPTIME": 0}, None),
        ({"EXPTIME": np.nan}, None),
        ({"EXPTIME": "long"}, None),
        ({"EXPTIME": True}, None),
        ({}, None),
        (None, None),
    ],
)
def test_exposure_time(meta, seconds):
    assert exposure_time(meta) == seconds


def test_the_name_on_disk_comes_before_the_filename_card():
    assert frame_name({"FILENAME": "old.fits", "FDFRAME": "caf%C3%A9.fits"}) == "café.fits"
    assert frame_name({"filename": "old.fits "}) == "old.fits"
    assert frame_name({}) is None


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text(st.characters(codec="utf-8") | st.sampled_from("'/&%: 1="), max_size=150))
def test_any_name_comes_back_from_a_card(name):
    header = through_text(fits.Header([("NAME", escape(name))]))
    assert unescape(header["NAME"]) == name


@pytest.mark.parametrize("name", ["a: 1", "a' / b", "x" * 67 + "&", "50%25", "end ", "\udce9.fit"])
def test_awkward_names_come_back_from_a_card(name):
    assert unescape(through_text(fits.Header([("NAME", escape(name))]))["NAME"]) == name


def test_any_dictionary_makes_a_valid_header():
    meta = {
        "observer": "Zoë",
        "flat": np.ones((3, 3)),
        "seeing": np.nan,
        "airmass": (np.float32(1.5), "at the start"),
        "a rather long keyword": 2.5,
        "k" * 90: 1,
        "exptime": 2 * u.min,
        "history": ["one", "two"],
        "bzero": 32768,
        "crpix1": 3.0,
        7: None,
    }
    header = through_text(descriptive_header(meta))
    fits.PrimaryHDU(header=header).verify("exception")
    assert unescape(header["OBSERVER"]) == "Zoë"
    assert (header["AIRMASS"], header.comments["AIRMASS"]) == (1.5, "at the start")
    assert header["a rather long keyword"] == 2.5
    assert header["EXPTIME"] == 120
    assert list(header["HISTORY"]) == ["one", "two"]
    assert "BZERO" not in header
    assert "CRPIX1" not in header


def test_cards_are_repaired_in_the_copy_alone():
    images = ["OBJECT  = M 31", "exptime = 3.0e1", "BAD KEY = 1", "EXPTIME = 5"]
    original = fits.Header.fromstring("".join(image.ljust(80) for image in images))
    header = descriptive_header(original)
    assert dict(header) == {"OBJECT": "M 31", "EXPTIME": 30}
    with pytest.raises(fits.VerifyError):
        original["OBJECT"]


@pytest.mark.parametrize(
    "cards",
    [
        {
            "TELESCOP": "TESS",
            "BJDREFI": 2457000,
            "TIMEUNIT": "d",
            "TSTART": 1500.5 + 69.184 / 86400,
        },
        {"TELESCOP": "TESS"},
        {"DATE-OBS": "2019-01-17T00:00:00Z"},
        {"DATE-OBS": "2019-01-17T00:01:09.184"},
    ],
    ids=["TSTART", "a mission's rule", "a zone", "the standard"],
)
def test_a_date_in_utc_is_not_taken_for_the_stated_scale(cards):
    meta = {"TIMESYS": "TDB", "DATE-OBS": "2019-01-17T00:00:00", "EXPTIME": 10.0} | cards
    start, _, end = time_span(NDData([], meta=meta))
    assert (start - 58500) * 86400 == pytest.approx(37 + 32.184, abs=0.01)
    assert (end - start) * 86400 == pytest.approx(10, abs=0.01)


def test_frames_on_two_time_scales_are_brought_to_the_references():
    metas = [{"MJD-OBS": 58500.0, "TIMESYS": scale} for scale in ("TAI", "UTC")]
    header = fits.Header(metas[0])
    describe_times(header, [NDData([], meta=meta) for meta in metas], np.ones(2))
    assert header["TELAPSE"] == pytest.approx(37, abs=0.01)
