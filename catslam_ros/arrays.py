"""Names for the arrays that pass between stages, and an array that grows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

# OpenCV, SciPy and Numba lose or widen dtypes, so the aliases document them without enforcing.
Array: TypeAlias = NDArray[Any]
Pose: TypeAlias = NDArray[Any]
"""A 4x4 float64 rigid transform, or a stack of them."""
Image: TypeAlias = NDArray[Any]
"""Grey uint8 pixels, rows by columns."""


class Growing:
    """An array that rows are appended to, for kernels that need contiguous memory."""

    def __init__(self, dtype: DTypeLike, *row_shape: int) -> None:
        self._storage = np.zeros((64, *row_shape), dtype)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        """A view, good until the next change of length."""
        return self._storage[: self._count]

    def add(self, count: int) -> Array:
        """Append `count` rows of zeros, and return them."""
        start = self._count
        stop = self._count + count
        if stop > len(self._storage):
            # Growth by a quarter, not by doubling, bounds the memory held per keyframe.
            larger = np.zeros((stop + stop // 4, *self._storage.shape[1:]), self._storage.dtype)
            larger[:start] = self.rows
            self._storage = larger
        self._count = stop
        return self._storage[start:stop]

    def append(self, row: ArrayLike) -> None:
        self.add(1)[0] = row

    def drop_first(self, count: int) -> None:
        kept = self.rows[count:].copy()
        self.rows[:] = 0
        self._count = 0
        self.add(len(kept))[:] = kept
