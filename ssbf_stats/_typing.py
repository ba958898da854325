"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IndexArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]
KeyArray: TypeAlias = NDArray[np.uint64]

# What a caller passes before it is checked: a frame, a vector, a label or a name.
UserInput: TypeAlias = Any
# A pandas Series or DataFrame, or its lazy Dask counterpart.
Tabular: TypeAlias = Any
# One object of the saved format: names to plain values, arrays and further records.
Record: TypeAlias = dict[str, Any]

Array = NDArray[Any]
