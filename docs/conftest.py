"""Run the manual's examples in a scratch folder, because they write files."""

import pytest

collect_ignore = ["conf.py", "scripts"]  # the docs build runs these


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
