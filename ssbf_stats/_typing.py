"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Double precision in fact; numpy's own annotations often promise no more than this.
FloatArray: TypeAlias = NDArray[np.floating[Any]]
IndexArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]
KeyArray: TypeAlias = NDArray[np.uint64]

# What a caller passes before it is checked: a frame, a vector, a label or a name.
UserInput: TypeAlias = Any
# A pandas Series or DataFrame, or its lazy Dask counterpart.
Tabular: TypeAlias = Any
# One object of the saved format: names to plain values, arrays and further records.
Record: TypeAlias = dict[str, Any]
