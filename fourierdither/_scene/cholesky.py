"""Cholesky's method in blocks of 4 x 4, on a system in each lane.

A matrix of n rows is held with a stride of n + 1, and its right-hand sides follow as more rows.
"""

from __future__ import annotations

from .._core.compiled import inlined, kernel
from .._core.scalars import signed
from .lanes import Lanes, Rows, larger, load, root, spread, store


@inlined
def _subtract_products(
    m: Rows, stride: int, block: int, left: int, right: int, across: int, along: int, count: int
) -> None:
    """From the 4 x 4 block that starts in row ``block``, take a product of two panels.

    Element (p, q) loses the sum over k of m[left + p stride + k] m[right + q across + k along].
    Two rows are done at a time, as eight sums stay in the registers of any processor.
    """
    for half in range(2):
        r0, own = block + 2 * half * stride, left + 2 * half * stride
        r1 = r0 + stride
        a0, a1, a2, a3 = load(m, r0), load(m, r0 + 1), load(m, r0 + 2), load(m, r0 + 3)
        b0, b1, b2, b3 = load(m, r1), load(m, r1 + 1), load(m, r1 + 2), load(m, r1 + 3)
        for k in range(count):
            first = right + k * along
            q0, q1 = load(m, first), load(m, first + across)
            q2, q3 = load(m, first + 2 * across), load(m, first + 3 * across)
            p = load(m, own + k)
            a0, a1, a2, a3 = a0 - p * q0, a1 - p * q1, a2 - p * q2, a3 - p * q3
            p = load(m, own + stride + k)
            b0, b1, b2, b3 = b0 - p * q0, b1 - p * q1, b2 - p * q2, b3 - p * q3
        _store_four(m, r0, a0, a1, a2, a3)
        _store_four(m, r1, b0, b1, b2, b3)


@inlined
def _store_four(m: Rows, row: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(m, row, a)
    store(m, row + 1, b)
    store(m, row + 2, c)
    store(m, row + 3, d)


@kernel
def factor(m: Rows, noise: Rows, size: int, targets: int) -> None:
    """Factor the matrix as L L^T, and take the targets' rows through L on the way.

    The diagonal keeps the reciprocals of L's.
    """
    stride = size + 1
    step = signed(1)
    for i in range(0, size + targets, 4):
        for j in range(0, min(i + 4, size), 4):
            block, corner = i * stride + j, j * stride + j
            _subtract_products(m, stride, block, i * stride, j * stride, stride, step, j)
            for q in range(4):
                pivot = corner + q * stride
                if i == j:
                    # Exactly, a pivot is never below its noise; rounding could take it there.
                    square = larger(load(m, pivot + q), load(noise, j + q))
                    store(m, pivot + q, spread(1) / root(square))
                for p in range(q + 1 if i == j else 0, 4):
                    row = block + p * stride
                    value = load(m, row + q) * load(m, pivot + q)
                    store(m, row + q, value)
                    for r in range(q + 1, 4):
                        taken = value * load(m, corner + r * stride + q)
                        if i != j or r <= p:
                            store(m, row + r, load(m, row + r) - taken)


@kernel
def substitute_back(m: Rows, size: int, targets: int) -> None:
    """Take the targets' rows through L^T, which leaves their weights."""
    stride = size + 1
    step = signed(1)
    for i in range(size, size + targets, 4):
        for j in range(size - 4, -1, -4):
            block, corner = i * stride + j, j * stride + j
            below = corner + 4 * stride
            _subtract_products(m, stride, block, block + 4, below, step, stride, size - j - 4)
            for p in range(4):
                row = block + p * stride
                for q in range(3, -1, -1):
                    value = load(m, row + q)
                    for r in range(q + 1, 4):
                        value = value - load(m, row + r) * load(m, corner + r * stride + q)
                    store(m, row + q, value * load(m, corner + q * stride + q))
