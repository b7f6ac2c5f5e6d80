"""Half precision as bfloat16: the upper 16 bits of a float32, which NumPy holds as integers.

It has float32's range, so multipliers of any size need no scale, and 8 significant bits.
"""

from typing import Any

import numpy as np

from .base import Array, Backend
from .signatures import BFLOAT


def kernel_for(name: str, multipliers: Array) -> str:
    """A kernel, or its twin if the multipliers are in half precision."""
    return f"{name}_half" if multipliers.dtype == BFLOAT else name


def widened(array: Array, backend: Backend) -> Array:
    """The exact values of bfloats or floats on a device, as float32."""
    if getattr(array, "dtype", None) != BFLOAT:
        return array
    values = backend.to_host(array).astype(np.uint32)
    values <<= 16
    return backend.to_device(values.view(np.float32))


def rounded(values: Array, dtype: Any, backend: Backend) -> Array:
    """float32 values on the device, as the nearest bfloats if that is the `dtype`."""
    if dtype != BFLOAT:
        return backend.to_device(values)
    bits = backend.to_host(values).view(np.uint32) + np.uint32(0x8000)
    bits >>= 16
    return backend.to_device(bits, BFLOAT)
