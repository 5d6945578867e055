"""The README may state only the figures that were measured."""

import runpy
from pathlib import Path


def test_the_table_is_the_measured_one():
    script = runpy.run_path(str(Path(__file__).parent / "scripts" / "readme_table.py"))
    shown = script["TABLE"].findall(script["README"].read_text(encoding="utf-8"))
    assert shown == [script["table"]()], "run: python docs/scripts/front_picture.py"
