"""Small pictures, packed as text so that a volume's provenance can hold them in any format."""

import base64
import zlib
from typing import Any

import numpy as np

STEPS, LEAST_RANGE = 15, 4.0  # grey levels on each side of zero, and their standard deviations
LONGEST = 512  # voxels along a side of a slice
FINEST = 1 / 200  # of the typical attenuation: a step between a slice's values
MOST_BYTES = 1 << 20


def packed_residuals(picture: np.ndarray) -> dict[str, Any]:
    """A report's `fit.picture`, from residuals (views, columns) whose noise has a spread of 1."""
    top = max(LEAST_RANGE, float(np.quantile(np.abs(picture), 0.99)))
    levels = np.round((picture / top).clip(-1, 1) * STEPS).astype(np.int8)
    return {"shape": list(picture.shape), "range": top, "data": _text(levels)}


def unpacked_residuals(picture: dict[str, Any]) -> np.ndarray:
    """The inverse of `packed_residuals`."""
    return _array(picture, "i1") * picture["range"] / STEPS


def packed_slice(image: np.ndarray, level: float) -> dict[str, Any]:
    """A slice (y, x), rounded to less than its noise so that it packs well."""
    noise = float(np.median(np.abs(np.diff(image)))) if image.shape[1] > 1 else 0.0
    step = max(FINEST * level, noise / 2, float(np.abs(image).max()) / 30000)
    levels = np.round(image / step).astype("<i2")
    return {"shape": list(image.shape), "step": step, "data": _text(levels)}


def unpacked_slice(picture: dict[str, Any]) -> np.ndarray:
    """The inverse of `packed_slice`."""
    return _array(picture, "<i2") * float(picture["step"])


def _text(levels: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(levels.tobytes())).decode()


def _array(picture: dict[str, Any], dtype: str) -> np.ndarray:
    down, across = picture["shape"]
    data = zlib.decompressobj().decompress(base64.b64decode(picture["data"]), MOST_BYTES)
    return np.frombuffer(data, dtype).reshape(down, across)
