"""numpy's scalar types as compiled loops use them, typed as the plain numbers that they stand for.

A loop converts a number to fix its type: an unsigned index spares numba's test for a negative one,
and a literal would be compiled anew for each value.
"""

from collections.abc import Callable
from typing import cast

import numba
import numpy as np

signed = cast(Callable[[float], int], np.intp)
# Without the compiler, numpy 1 would turn the sum of a signed and an unsigned number into a float.
unsigned = cast(Callable[[float], int], int if numba.config.DISABLE_JIT else np.uint64)
single = cast(Callable[[float], float], np.float32)
double = cast(Callable[[float], float], np.float64)
