"""Array types shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # float64, which NumPy's annotations lose track of
Indices: TypeAlias = NDArray[np.intp]
