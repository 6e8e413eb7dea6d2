"""Names for the arrays that pass between stages."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# OpenCV, SciPy and Numba lose or widen dtypes, so the aliases document them without enforcing.
Array: TypeAlias = NDArray[Any]
Pose: TypeAlias = NDArray[Any]
"""A 4x4 float64 rigid transform, or a stack of them."""
Image: TypeAlias = NDArray[Any]
"""Grey uint8 pixels, rows by columns."""
