"""The operations of `vector` in plain numpy, for debugging with ``NUMBA_DISABLE_JIT=1``."""

import numpy as np
from numpy.typing import NDArray

LANES = 8

Lanes = NDArray[np.floating]
Rows = NDArray[np.float32]


def load(array: Rows, row: int) -> Lanes:
    return load_at(array, int(row) * LANES)


def store(array: Rows, row: int, value: Lanes) -> None:
    store_at(array, int(row) * LANES, value)


def load_at(array: NDArray[np.float32], index: int) -> Lanes:
    return array.reshape(-1)[int(index) : int(index) + LANES].copy()


def load_three(array: NDArray[np.float32], index: int) -> Lanes:
    return array.reshape(-1)[int(index) + np.array([0, 1, 2] + [0] * (LANES - 3))]


def store_at(array: NDArray[np.float32], index: int, value: Lanes) -> None:
    array.reshape(-1)[int(index) : int(index) + LANES] = value


def spread(number: float | np.float32) -> Lanes:
    return np.full(LANES, number, np.float32)


def spread_at(array: NDArray[np.float32], index: int) -> Lanes:
    return spread(array.reshape(-1)[int(index)])


def prefetch(array: NDArray[np.generic], index: int) -> None:
    """Do nothing, as it is only a hint."""


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def power_of_two(value: Lanes) -> Lanes:
    return np.exp2(np.maximum(value, np.float32(-40)))


def total(value: Lanes) -> float:
    return float(value.sum())


def larger(first: Lanes, second: Lanes) -> Lanes:
    return np.where(first > second, first, second)


def if_equal(first: Lanes, second: Lanes, value: Lanes) -> Lanes:
    return np.where(first == second, value, np.float32(0))
