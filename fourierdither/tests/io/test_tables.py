"""Tables of offsets and groups, as people type them and spreadsheets save them."""

import csv
import io

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fourierdither import FourierDitherWarning, read_frames
from fourierdither._io.lists.offsets import read_offsets
from fourierdither._io.lists.tables import read_table

from .files import plain

NAMES = ["a.fits", "b.fits"]
OFFSETS = [[0.0, 0.25], [1.5, -2.0]]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table").write_bytes(text.encode(encoding))
        return tmp_path / "table"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "dx,dy\n0,.25\n1.5,-2",
        "DY  Dx\n--  --\n0.25  0\n\n-2\t+15e-1  # a good one\n",
        "# dx dy are in pixels\n# dx dy\n0 0.25\n1.5 -2\n",
        "Offsets dx dy tonight\n\ndx (px);dy [px];\n0;0,25;\n;;\n1,5;\N{MINUS SIGN}2;\n",
        'sep=,\rfile,dx,dy\r"b.fits","1,5",-2\ra.fits,0,"0,25"\r',
        "file\t\tdx\tdy\nb.fits\t1.5\t-2\na.fits   0   0.25\n",
        ',File Name,dx,dy,note\n0,b.fits,1.5,-2\n1,a.fits,0,0.25,"two\nlines, it\'s"\n',
        "| name | dx | dy |\n|---|---|---|\n| b.fits | 1.5 | -2 |\n| a.fits | 0 | 0.25 |",
        "file dx dy\nB 1.5 -2\nspare.fits 9 9\nfile dx dy\nC:\\data\\a.fits.gz 0 0.25\n",
    ],
)
def test_forms(saved, text):
    assert_array_equal(read_offsets(saved(text), NAMES), OFFSETS)


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "ascii.fixed_width", "ascii.tab"])
def test_astropy_tables(tmp_path, form):
    table = Table({"FILE": NAMES[::-1], "dx": [1.5, 0], "dy": [-2, 0.25]}, units={"dx": "pix"})
    table.write(tmp_path / "table", format=form)
    assert_array_equal(read_offsets(tmp_path / "table", NAMES), OFFSETS)
    assert_array_equal(read_offsets(tmp_path / "table"), OFFSETS[::-1])


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits"])
def test_angles_are_not_taken_for_pixels(tmp_path, form):
    Table({"dx": [1.0], "dy": [2.0]}, units={"dy": "arcsec"}).write(tmp_path / "t", format=form)
    with pytest.raises(ValueError, match="dy in arcsec"):
        read_offsets(tmp_path / "t")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n# nothing\n", "is empty"),
        ("dx,dy\n", "no rows"),
        ("\x00\x01\x02 binary stuff", "not a text file"),
        ("0,0\n1,1\n", "no line that names the columns dx and dy. Line 1"),
        ("dx,dy,dx\n1,2,3\n", "2 columns named dx"),
        ("dx (arcsec),dy\n0,0\n1,1\n", "dx in arcsec"),
        ("dx,dy\n0,0\n1,5,2,5\n", "line 3: 4 fields"),
        ("file dx dy\na b.fits 0 0\n", "line 2: 4 fields.*quotes"),
        ("file dx dy n\na.fits 0 1\n", "line 2: 3 fields"),
        ("dx,dy\n0,0\n1,\n", "line 3: there is no value for dy"),
        ("dx,dy\n0,0\nnan,1\n", "line 3: dx is 'nan'"),
        ("dx,dy\n0,0\n1e999,1\n", "line 3: dx is '1e999'"),
        ("dx;dy\n0,5;0\n1.234;1\n", "line 3: '1.234' has another decimal mark than line 2"),
        ('dx,dy\n0,"0\n1,1\n', "line 2: a quotation mark"),
        ("dx,dy\n0,0\n", "1 rows for 2 frames"),
        ("file,dx,dy\na.fits,0,0\n", r"no row for b\.fits"),
        ("image,dx,dy\nx.fits,0,0\ny.fits,1,1\n", r"no row for a\.fits"),
        ("file,dx,dy\na.fits,0,0\nb.fits,1,1\na.fits,2,2\n", "line 4: .* other offsets in line 2"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(ValueError, match=f"table.*{message}"):
        read_offsets(saved(text), NAMES)


def test_folders_and_chips(saved):
    path = saved("file dx dy\n2/a.fit 1 1\n1/a.fit 2 2\nb.fit[sci,2] 3 3\nb.fit 4 4\n")
    names = ["1/a.fit", "2/a.fit", "b.fit[SCI,2]", "b.fit[SCI,1]"]
    assert read_offsets(path, names)[:, 0].tolist() == [2, 1, 3, 4]
    with pytest.raises(ValueError, match=r"line 5: b\.fit could be 1/b\.fit or 2/b\.fit"):
        read_offsets(path, ["1/b.fit", "2/b.fit"])


def test_the_folder_that_a_frame_was_read_from_picks_its_row(saved, tmp_path):
    read_frames(plain(tmp_path / "two" / "twin.fits"))
    path = saved("file dx dy\none/twin.fits 1 1\ntwo/twin.fits 2 2\n")
    assert read_offsets(path, ["twin.fits"]).tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("été", "cp1252"), ("été", "mac_roman"), ("ночь", "cp1251"), ("星空", "cp932")],
)
def test_code_pages(saved, name, encoding):
    path = saved(f"file,dx,dy\n{name}.fits,1,2\n", encoding)
    assert read_offsets(path, [f"{name}.fits"]).tolist() == [[1, 2]]


def test_a_guessed_code_page_is_owned_up_to(saved):
    with pytest.warns(FourierDitherWarning, match="line 2 was read as 'Orión'"):
        read_table(saved("file,group\na.fits,Orión\n", "cp1252"), ["file", "group"])
    assert_array_equal(read_offsets(saved("# décalages\ndx dy\n1 2", "cp1252")), [[1, 2]])


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    (tmp_path / "t").write_bytes("file,dx,dy\nété\xa01.fits,1,2\n".encode() + b"# \xff")
    assert_array_equal(read_offsets(tmp_path / "t", ["été 1.fits"]), [[1, 2]])


def test_text_stays_text(saved):
    table = read_table(saved("File;Group\na;01\nb;1\nc;NA\nd;field #2\ne;1,50\n"), ["group"])
    assert table["group"] == ["01", "1", "NA", "field #2", "1,50"]


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    rows=st.dictionaries(
        st.text("abé ,;_'1", max_size=6).map("f{}.fits".format),
        st.tuples(st.floats(-2000, 2000), st.floats(-2000, 2000)),
        min_size=1,
        max_size=5,
    ),
    order=st.permutations(range(3)),
    delimiter=st.sampled_from(",;\t "),
    mark=st.sampled_from(".,"),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    above=st.sampled_from(["", "Offsets, night 2", "# file dx dy"]),
    between=st.sampled_from([[], [""], ["# a, comment"]]),
)
def test_every_spelling_reads_the_same(
    tmp_path_factory, rows, order, delimiter, mark, case, newline, encoding, above, between
):
    def line(cells):
        stream = io.StringIO()
        csv.writer(stream, delimiter=delimiter).writerow([cells[index] for index in order])
        return stream.getvalue().rstrip("\r\n")

    lines = [above, line([case(name) for name in ("file", "dx", "dy")])]
    for name, offset in rows.items():
        lines += [*between, line([name, *(repr(value).replace(".", mark) for value in offset)])]
    path = tmp_path_factory.getbasetemp() / "spelling"
    path.write_bytes(newline.join(lines).encode(encoding))
    names = sorted(rows)
    assert_array_equal(read_offsets(path, names), np.array([rows[name] for name in names]))
