"""Names for the kinds of array that pass between layers.

They tell the reader the dtype. To the checker they are all one, since numpy's stubs get the dtype
of everyday results wrong (`bincount` with weights is said to give integers).
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Mask: TypeAlias = Array
Rows: TypeAlias = slice | Array
"""Anything that selects rows: a slice, positions or a mask."""

ALL = slice(None)
