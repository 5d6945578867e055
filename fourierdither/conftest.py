"""Fixtures shared by all tests."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data() -> Path:
    """The folder of real frames, which are not part of the project."""
    folder = os.environ.get("FOURIERDITHER_TEST_DATA")
    if not folder:
        pytest.skip("FOURIERDITHER_TEST_DATA does not name a folder of real frames")
    return Path(folder)
