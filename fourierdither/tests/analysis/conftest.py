import pytest

from fourierdither import FourierCombiner
from fourierdither.datasets import simulate_field


@pytest.fixture(scope="module")
def field():
    return simulate_field(shape=256, noise=False)


@pytest.fixture(scope="module")
def superimage(field):
    """The noiseless field's superimage. Tests must not modify it."""
    return FourierCombiner(field.frames, offsets=field.offsets).combine()
