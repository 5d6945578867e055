"""Catalogues in the forms that users have, against astropy's own space motion."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from numpy.testing import assert_allclose

from fourierdither import FourierDitherWarning
from fourierdither._io.lists.catalogues import read_catalogue
from fourierdither._nddata.sky_stars import table_stars

MAS = np.radians(1 / 3.6e6)
THEN = SkyCoord(
    ra=[150.001, 149.99, 150.02] * u.deg,
    dec=[-60.5, -60.49, -60.51] * u.deg,
    pm_ra_cosdec=[120.5, -40.25, 3.0] * u.mas / u.yr,
    pm_dec=[-30.0, 8.5, 55.75] * u.mas / u.yr,
    distance=np.ones(3) * u.kpc,
    obstime=Time(2016.0, format="jyear"),
)
NOW = THEN.apply_space_motion(dt=8 * u.yr)


def gaia():
    return Table(
        {
            "ra": THEN.ra.deg,
            "dec": THEN.dec.deg,
            "pmra": THEN.pm_ra_cosdec.value,
            "pmdec": THEN.pm_dec.value,
            "ref_epoch": [2016.0] * 3,
        }
    )


def assert_at(stars, places, mas=0.01):
    wanted = places.cartesian.xyz.value.T
    assert_allclose(stars.vectors, wanted / np.linalg.norm(wanted, axis=1)[:, None], atol=mas * MAS)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.ecsv", "ascii.ecsv"),
        ("a.fits.gz", "fits"),
        ("a.xml", "votable"),
        ("a.tbl", "ascii.ipac"),
        ("a.cat", "ascii.commented_header"),
        ("a.dat", "ascii.tab"),
    ],
)
def test_formats(tmp_path, name, kind):
    gaia().write(tmp_path / name, format=kind)
    assert_at(table_stars(read_catalogue(tmp_path / name), name, 2024.0), NOW)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("My stars\r\n\r\nRA (deg);Dec (deg)\r\n150,5;-2,25\r\n;\r\n", "utf-16"),
        ("#Title\n_RAJ2000\t_DEJ2000\tx\ndeg\tdeg\t\n---\t---\t-\n150.5\t-2.25\t1\n", "utf-8-sig"),
        ("name,RA,DEC\n\N{GREEK SMALL LETTER ALPHA},10:02:00.0,-02:15:00\n", "utf-8"),
        ("# 1 NUMBER\n# 2 ALPHA_J2000 [deg]\n# 3 DELTA_J2000 [deg]\n1 150.5 -2.25\n", "ascii"),
        ("150.5 -2.25 12.0\n", "ascii"),
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    stars = table_stars(read_catalogue(tmp_path / "a.txt"), "a", None)
    assert_at(stars, SkyCoord([150.5], [-2.25], unit="deg"))


def test_a_skycoord_and_viziers_names():
    for given in (THEN, QTable({"centroid": THEN})):
        assert_at(table_stars(given, "a", 2024.0), NOW)
    assert_at(table_stars(SkyCoord(NOW.ra, NOW.dec).galactic, "a", 2024.0), NOW)
    table = Table({"RA_ICRS": THEN.ra.to(u.hourangle), "DE_ICRS": THEN.dec.to(u.rad)})
    table["pmRA"], table["pmDE"] = THEN.pm_ra_cosdec.to("arcsec/yr"), THEN.pm_dec
    table["RA_ICRS"].description = "Right ascension (ICRS) at Ep=2016.0"
    table["e_Gmag"], table["Gmag"] = [3, 2, 1], [15, 17, 16]
    assert_at(table_stars(table, "a", 2024.0), NOW[[0, 2, 1]])


def test_errors_grow_with_time_and_an_unknown_motion_counts_for_little():
    table = gaia()
    table["ra_error"] = table["dec_error"] = 3.0
    table["pmra_error"] = table["pmdec_error"] = 0.5
    table["pmra"] = MaskedColumn(table["pmra"], mask=[False, False, True])
    errors = np.sqrt(table_stars(table, "a", 2024.0).variances) / MAS
    assert_allclose(errors[:2], 5)
    assert errors[2] > 100


def test_motions_without_an_epoch_or_a_date_draw_a_warning():
    with pytest.warns(FourierDitherWarning, match="Gaia DR3 is taken"):
        assert_at(table_stars(gaia()["ra", "dec", "pmra", "pmdec"], "a", 2024.0), NOW)
    with pytest.warns(FourierDitherWarning, match="state no date"):
        assert_at(table_stars(gaia(), "a", None), THEN)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (Table({"x": [1.0], "y": [2.0]}), "no columns of position: its columns are x and y"),
        (Table({"ra": [2.0], "dec": [150.0]}), "150 in its column dec"),
        (Table({"ra": [np.nan], "dec": [1.0]}), "no row with a position"),
        (Table({"ra": [1.0] * u.m, "dec": [1.0]}), "is in m"),
    ],
)
def test_tables_that_are_refused(table, words):
    with pytest.raises(ValueError, match=words):
        table_stars(table, "a", None)
