"""Run the manual's examples in a scratch folder, because they write files."""

import pytest


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


collect_ignore = ["conf.py"]
