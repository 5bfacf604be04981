"""Arithmetic that runs on NumPy's arrays and on PyTorch's tensors alike.

Prediction runs it on arrays, and `export` traces the same functions into an ONNX graph. Such a
function takes `Array`, and never branches on a value or on the number of rows.
"""

import sys
from typing import Any

Array = Any


def namespace(array: Array) -> Any:
    """Return the module that the array is from: `numpy` or `torch`."""
    return sys.modules[type(array).__module__.partition(".")[0]]


def twice(pairs: Array) -> Array:
    """Repeat (..., 2) x and y, so that they apply to both corners of a box."""
    return namespace(pairs).concatenate([pairs, pairs], axis=-1)
