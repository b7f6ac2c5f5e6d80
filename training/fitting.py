"""Fitting the network to examples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from .examples import Example
from .network import Network

SIDE, BATCH = 48, 12  # of the patches
DECAY = 0.05  # of the weights, for each unit of the rate
WARM_UP, SAVE_EVERY = 200, 1000  # steps
AIR, AIR_SHARE = 0.1, 0.1  # of μ; how often a patch that is centred on air is kept
LEAST_ERROR = 0.05  # of a scan's mean square, in the weight of one of its patches
BLOCK = 16  # voxels across whose mean the network should leave alone


@dataclass(frozen=True)
class Stage:
    """So many steps at a rate that falls along a cosine. `mean_weight` is `loss`'s."""

    steps: int
    rate: float
    seed: int
    gated: bool
    mean_weight: float


class Patches:
    """Random squares of the examples, mirrored and turned. `shares` weights the examples."""

    def __init__(self, examples: Sequence[Example], shares: Sequence[float]) -> None:
        self.examples = examples
        self.shares = np.multiply(shares, [min(each.error.shape[1:]) >= SIDE for each in examples])
        self.squares = [float(np.mean(each.error**2)) for each in examples]

    def batch(self, random: Generator) -> dict[str, Tensor]:
        numbers = random.choice(len(self.examples), BATCH, p=self.shares / self.shares.sum())
        patches = [self._patch(number, random) for number in numbers]
        return {key: torch.from_numpy(np.stack([p[key] for p in patches])) for key in patches[0]}

    def _patch(self, number: int, random: Generator) -> dict[str, np.ndarray]:
        example = self.examples[number]
        shape = np.array(example.error.shape)
        while True:
            z, *middle = random.integers(shape)
            if example.inputs.image[z, *middle] > AIR or random.random() < AIR_SHARE:
                break
        y, x = (
            slice(k, k + SIDE) for k in (np.array(middle) - SIDE // 2).clip(0, shape[1:] - SIDE)
        )
        patch = example.inputs.patch(z, y, x) | {"error": example.error[z : z + 1, y, x]}
        flips, turned = tuple(np.flatnonzero(random.random(3) < 0.5)), random.random() < 0.5
        for key in patch.keys() - {"sampling"}:
            patch[key] = np.flip(patch[key].swapaxes(1, 2) if turned else patch[key], flips)
        # Between the scan's error and the patch's own, so that even regions count beside edges.
        whole = self.squares[number]
        own = max(float(np.mean(patch["error"] ** 2)), LEAST_ERROR * whole)
        return patch | {"weight": np.full((1, 1, 1), (whole * own) ** -0.5, np.float32)}


class Optimiser:
    """Muon for the inner layers' weights, and Adam for the rest. The network is channels-last."""

    def __init__(self, network: Network) -> None:
        self.inner = [p for p in network.parameters() if p.ndim == 4 and min(p.shape[:2]) >= 16]
        rest = [p for p in network.parameters() if all(p is not q for q in self.inner)]
        self.matrices = [_matrix(p.detach()) for p in self.inner]
        self.parts = (
            torch.optim.Muon(self.matrices, weight_decay=DECAY, adjust_lr_fn="match_rms_adamw"),
            torch.optim.Adam(rest, betas=(0.9, 0.99), fused=True),
        )

    def step(self, rate: float) -> None:
        for matrix, weight in zip(self.matrices, self.inner, strict=True):
            matrix.grad = _matrix(weight.grad)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()

    def state_dict(self) -> list[dict]:
        return [part.state_dict() for part in self.parts]

    def load_state_dict(self, states: list[dict]) -> None:
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)


def _matrix(weight: Tensor) -> Tensor:
    """A view with a row for each output channel."""
    return weight.permute(0, 2, 3, 1).view(len(weight), -1)


def loss(correction: Tensor, error: Tensor, weight: Tensor, mean_weight: float) -> Tensor:
    """The squared error that is left, and a penalty on moving the means of blocks."""
    means = functional.avg_pool2d(correction, BLOCK, BLOCK // 2)
    return (weight * (correction - error) ** 2).mean() + mean_weight * (weight * means**2).mean()


def fit(network: Network, patches: Patches, stage: Stage, path: Path) -> None:
    """Train in place. The state is kept at `path`, from which an interrupted stage goes on."""
    network.train().to(memory_format=torch.channels_last)
    network.gated = stage.gated
    optimiser, first = Optimiser(network), 0
    if path.exists():
        saved = torch.load(path, weights_only=True)
        network.load_state_dict(saved["network"])
        optimiser.load_state_dict(saved["optimiser"])
        first = saved["steps"]
    halved = bool(torch.cpu.get_capabilities().get("avx512_bf16"))  # elsewhere it is emulated
    losses = []
    for step in range(first, stage.steps):
        decay = (1 + math.cos(math.pi * step / stage.steps)) / 2
        batch = patches.batch(np.random.default_rng([stage.seed, step]))
        error, weight = batch.pop("error"), batch.pop("weight")
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            correction = network(**batch)
        value = loss(correction, error, weight, stage.mean_weight)
        network.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step(stage.rate * min(1, (step + 1) / WARM_UP) * decay)
        losses.append((value.item(), (weight * error**2).mean().item()))
        if (step + 1) % SAVE_EVERY == 0 or step + 1 == stage.steps:
            state = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
            torch.save(state | {"steps": step + 1}, path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
            after, before = np.mean(losses, axis=0)
            print(f"{path.stem}: step {step + 1}, loss ratio {after / before:.3f}", flush=True)
            losses.clear()
