"""A row of single-precision numbers that compiled code treats as one.

The systems to solve are many and small, too small for LAPACK to reach its speed. So `LANES` of them
are solved together, one in each lane of the processor's vector registers. With numba's compiler
turned off, a row is a small numpy array.
"""

from typing import TYPE_CHECKING

import numba
import numpy as np

if TYPE_CHECKING or numba.config.DISABLE_JIT:
    from . import plain as _operations
else:
    from . import vector as _operations

from .plain import Lanes as Lanes
from .plain import Rows as Rows

LANES = _operations.LANES
if_equal, larger, total = _operations.if_equal, _operations.larger, _operations.total
load, load_at, load_three = _operations.load, _operations.load_at, _operations.load_three
store, store_at, prefetch = _operations.store, _operations.store_at, _operations.prefetch
spread, spread_at = _operations.spread, _operations.spread_at
root, power_of_two = _operations.root, _operations.power_of_two


def aligned_rows(count: int, *, zeros: bool = True) -> Rows:
    """Return an array of shape (count, LANES), with no row across two lines of the cache."""
    room = (np.zeros if zeros else np.empty)((count + 1) * LANES, np.float32)
    first = -room.ctypes.data // 4 % LANES
    return room[first : first + count * LANES].reshape(count, LANES)
