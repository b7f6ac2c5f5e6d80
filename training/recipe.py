"""What the network is trained on, and for how long."""

from pathlib import Path

import torch

from .examples import COUNTS, PHANTOMS, Example, make
from .fitting import Patches, Stage, fit
from .network import Network, export

FIRST = Stage(steps=8000, rate=3e-3, seed=1, gated=False, mean_weight=2.0)
SECOND = Stage(steps=9000, rate=2e-3, seed=2, gated=True, mean_weight=0.5)
PHANTOM_SHARE = 0.2  # of the second stage's patches


def network_of_phantoms(folder: Path) -> Network:
    """It has seen no real volume, so every fold may start from it."""
    torch.manual_seed(0)
    network, examples = Network(), _examples(folder, [PHANTOMS])
    fit(network, Patches(examples, [1] * len(examples)), FIRST, folder / "phantoms.pt")
    return network


def network_without(folder: Path, left_out: str | None) -> Path:
    """The ONNX file of a network that has seen all the real volumes but one, or all of them."""
    path = folder / ("all.onnx" if left_out is None else f"without_{left_out}.onnx")
    if not path.exists():
        network = network_of_phantoms(folder)
        made = _examples(folder, [PHANTOMS])
        real = _examples(folder, [name for name in COUNTS if name not in (PHANTOMS, left_out)])
        shares = [PHANTOM_SHARE / len(made)] * len(made)
        shares += [(1 - PHANTOM_SHARE) / len(real)] * len(real)
        fit(network, Patches(made + real, shares), SECOND, path.with_suffix(".pt"))
        export(network, path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)
    return path


def _examples(folder: Path, sources: list[str]) -> list[Example]:
    paths = (make(folder / "scans", name, n) for name in sources for n in range(COUNTS[name]))
    return [Example.load(path) for path in paths]
