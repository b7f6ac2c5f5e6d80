"""Running the network, a tile of a slice at a time."""

import math
import os
import zlib
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from ..backend import workers
from ..errors import ResourceError
from .inputs import Inputs

WEIGHTS = Path(__file__).with_name("weights.onnx")
STRIDE = 4  # of the network's coarsest level, on which tiles must lie to agree
HALO = 28  # voxels around a tile, which is more than the network can see
TILE = 376  # a tile with its halo has at most the area of a square of this side
RUNTIME_BYTES, BYTES_PER_VOXEL = 45 * 2**20, 900  # of a tile with its halo


class Network:
    """The network in an ONNX file. It runs on the CPU, with the same bits on any threads."""

    def __init__(self, path: Path) -> None:
        # Its official builds would otherwise report each use to their maker.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        try:
            import onnxruntime
        except ImportError:
            raise ResourceError(
                "--refine needs ONNX Runtime", "run `pip install 'mpgrecon[refine]'`"
            ) from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the tiles have a thread each
        options.enable_mem_pattern = False  # it would keep memory for every shape of tile
        model = path.read_bytes()
        self.checksum = f"{zlib.crc32(model):08x}"
        self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])

    def correction(self, inputs: Inputs, slices: range | None = None) -> np.ndarray:
        """What to add to `inputs.image`, in its unit. It is zero but for `slices`, if given."""
        result = np.zeros(inputs.image.shape, np.float32)

        def fill(tile: tuple[int, slice, slice]) -> None:
            z, y, x = tile
            wide = [slice(max(0, side.start - HALO), side.stop + HALO) for side in (y, x)]
            patch = inputs.patch(z, *wide)
            padding = [(0, 0), *((0, -side % STRIDE) for side in patch["snr"].shape[1:])]
            for name in patch.keys() - {"sampling"}:
                patch[name] = np.pad(patch[name], padding, "edge")
            found = self._session.run(None, {name: each[None] for name, each in patch.items()})
            own = found[0][0, 0, y.start - wide[0].start :, x.start - wide[1].start :]
            result[tile] = own[: y.stop - y.start, : x.stop - x.start]

        depth, height, width = inputs.image.shape
        slices = range(depth) if slices is None else slices
        workers.for_each(fill, product(slices, *_tiles(height, width)))
        return result


@cache
def shipped() -> Network:
    """The network of `--refine`."""
    return Network(WEIGHTS)


def tile_bytes(shape: tuple[int, int, int]) -> int:
    """The most that a thread takes while it refines a (z, y, x) volume."""
    return BYTES_PER_VOXEL * math.prod(map(_with_halo, _tiles(*shape[1:])))


def _tiles(height: int, width: int) -> list[list[slice]]:
    """The cuts along y and along x. They are few and even, since halos are computed twice."""
    counts = [1, 1]
    while True:
        cuts = [_cut(side, count) for side, count in zip((height, width), counts, strict=True)]
        lengths = list(map(_with_halo, cuts))
        if math.prod(lengths) <= TILE**2:
            return cuts
        counts[np.argmax(lengths)] += 1


def _cut(side: int, count: int) -> list[slice]:
    length = math.ceil(side / (count * STRIDE)) * STRIDE
    return [slice(first, min(first + length, side)) for first in range(0, side, length)]


def _with_halo(parts: list[slice]) -> int:
    """The length of the longest part, with the halos towards its neighbours."""
    return parts[0].stop + HALO * min(len(parts) - 1, 2)
