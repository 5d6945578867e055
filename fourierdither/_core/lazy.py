"""Images that stay in their files, and are read a part at a time."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# Pixels that are handled at a time: enough to make a call's cost small, few enough for the cache.
_STRIP_PIXELS = 2**19


class LazyImage:
    """A two-dimensional array that holds no pixels. It can be pickled and shared by threads.

    A slice of it is a new array in the machine's byte order.
    """

    ndim = 2

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = np.dtype(dtype).newbyteorder("=")

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape} and type {self.dtype}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > 2 or not all(isinstance(p, slice | numbers.Integral) for p in parts):
            return self[:, :][key]
        picked = [range(n)[p] for n, p in zip(self.shape, (*parts, slice(None)), strict=False)]
        rows, columns = (p if isinstance(p, range) else range(p, p + 1) for p in picked)
        if not rows or not columns:
            pixels = np.empty((len(rows), len(columns)), self.dtype)
        else:
            dy, dx = (1 if axis.step > 0 else -1 for axis in (rows, columns))
            pixels = self._read(_as_slice(rows[::dy]), _as_slice(columns[::dx]))[::dy, ::dx]
        return pixels[tuple(slice(None) if isinstance(p, range) else 0 for p in picked)]

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        """Return a part that is not empty, given by slices of numbers with positive steps."""
        raise NotImplementedError


class Held(LazyImage):
    """An image that its owner has in memory already."""

    def __init__(self, array: NDArray[Any]) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        return np.array(self._array[rows, columns], self.dtype)


class Constant(LazyImage):
    """An image of one value."""

    def __init__(self, shape: tuple[int, ...], value: np.generic) -> None:
        super().__init__(shape, value.dtype)
        self._value = value

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        return np.full((len(as_range(rows)), len(as_range(columns))), self._value)


class Marked(LazyImage):
    """A mask that is true at a few (2, n) rows and columns."""

    def __init__(self, shape: tuple[int, ...], pixels: NDArray[Any]) -> None:
        super().__init__(shape, bool)
        self._pixels = pixels

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        mask = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
        y, x = self._pixels - [[rows.start], [columns.start]]
        inside = (y >= 0) & (y < mask.shape[0]) & (x >= 0) & (x < mask.shape[1])
        mask[y[inside], x[inside]] = True
        return mask[:: rows.step, :: columns.step]


class Computed(LazyImage):
    """A function, pixel by pixel, of other images. It may overwrite its arguments."""

    def __init__(self, function: Callable[..., Any], dtype: DTypeLike, *inputs: LazyImage) -> None:
        super().__init__(inputs[0].shape, dtype)
        self._function, self._inputs = function, inputs

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            values = self._function(*(image[rows, columns] for image in self._inputs))
        return np.asarray(values, self.dtype)


class Lattice(LazyImage):
    """The pixels ``[y0::step, x0::step]`` of another image."""

    def __init__(self, image: LazyImage, step: int, x0: int, y0: int) -> None:
        self._rows, self._columns = range(y0, len(image), step), range(x0, image.shape[1], step)
        super().__init__((len(self._rows), len(self._columns)), image.dtype)
        self._image = image

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        return np.asarray(
            self._image[_as_slice(self._rows[rows]), _as_slice(self._columns[columns])]
        )


def pixelwise(function: Callable[..., Any], dtype: DTypeLike, *images: Any) -> Any:
    """Return a function of some images, which is lazy if any of them is."""
    if not any(isinstance(image, LazyImage) for image in images):
        with np.errstate(all="ignore"):
            return np.asarray(function(*images), dtype)
    return Computed(function, dtype, *(x if isinstance(x, LazyImage) else Held(x) for x in images))


def as_image(values: Any) -> Any:
    """Return a plain array, but leave a lazy image in its file."""
    return values if isinstance(values, LazyImage) else np.asarray(values)


def as_float(image: LazyImage) -> LazyImage:
    """Return an image as the smallest floats, of 32 bits or more, that hold its values."""
    dtype = np.result_type(image.dtype, np.float32)
    return image if dtype == image.dtype else Computed(np.asarray, dtype, image)


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield the rows of an image, a few megabytes at a time."""
    height = max(_STRIP_PIXELS // max(shape[1], 1), 1)
    return (slice(top, top + height) for top in range(0, shape[0], height))


def as_range(part: slice) -> range:
    """Return the indices of a slice that has all three of its numbers."""
    return range(part.start, part.stop, part.step)


def _as_slice(indices: range) -> slice:
    return slice(indices[0], indices[-1] + 1, indices.step)
