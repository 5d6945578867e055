"""The README's table, made from the one that ``front_picture.py`` measures."""

import csv
import re
from pathlib import Path

README = Path(__file__).parents[2] / "README.rst"
MEASURED = Path(__file__).parent / "measured" / "psf_photometry.csv"
COLUMNS = ("stars differ by", "position scatter (px)", "flux scatter", "FWHM (px)")
# The table follows a comment that names this file.
TABLE = re.compile(r"(?<=readme_table\.py writes this table\.\n\n)(?:.+\n)+")


def table():
    """Return a row for each geometry: the mosaic's figures, and those of drizzle's best row."""
    groups = []
    for row in csv.DictReader(MEASURED.read_text(encoding="utf-8").splitlines()):
        if row["frames"]:
            groups.append([])
        groups[-1].append(row)
    rows = [[title[0].upper() + title[1:] for title in ("frames", *COLUMNS)]]
    for mosaic, *drizzles in groups:
        best = min(drizzles, key=lambda row: float(row["stars differ by"].rstrip("%")))
        rows.append([mosaic["frames"], *(f"**{mosaic[c]}** / {best[c]}" for c in COLUMNS)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, rows[0], rule, *rows[1:], rule]
    return "".join(" ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)


def write():
    README.write_text(TABLE.sub(table(), README.read_text(encoding="utf-8")), encoding="utf-8")
