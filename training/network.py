"""The network in PyTorch, and its export. It has about 45,000 multiplications per voxel."""

import warnings
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from mpgrecon.refinement.inputs import REACH

WIDTHS = 32, 48, 64  # channels at full, half and quarter resolution
NOISE, NOISE_POWER = 0.1, -0.6  # the default's error over μ is about NOISE q^NOISE_POWER
SNRS = 0.3, 1000.0
SATURATION = 4.0  # times that error, past which a difference is an edge whatever its size
# A correction fades in as the image's deviation in a square goes from 1 to 2 times that error and
# FAINT combined. Let loose on faint features, the network made lesions a tenth less detectable.
SQUARE, FAINT = 7, 0.05  # voxels across; of μ
# Its local mean is then taken out, which keeps the image's means, and a lesion's beside an edge.
MEAN_WIDTH, MEAN_REACH = 1.5, 4  # voxels, of a Gaussian
FEATURES = 6 * REACH + 9
BLOCK = 16  # channels that ONNX Runtime convolves at a time


def _layers(before: int, width: int, count: int) -> list[nn.Module]:
    sides = [before] + [width] * count
    return [m for n in sides[:-1] for m in (nn.Conv2d(n, width, 3, padding=1), nn.ReLU())]


def _down(before: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(before, width, 2, 2), nn.ReLU(), *_layers(width, width, 2))


def _up(before: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(before, width, 1), nn.Upsample(scale_factor=2))


def _gate(image: Tensor, noise: Tensor) -> Tensor:
    wide = functional.pad(image, [SQUARE // 2] * 4, "replicate")
    moments = torch.cat([wide, wide * wide], 1)
    for window in (SQUARE, 1), (1, SQUARE):
        moments = functional.avg_pool2d(moments, window, 1)
    variance = (moments[:, 1:] - moments[:, :1] ** 2).clamp(min=0)
    return ((variance / (noise * noise + FAINT**2)).sqrt() - 1).clamp(0, 1)


def _local_mean(image: Tensor) -> Tensor:
    taps = torch.exp(-((torch.arange(-MEAN_REACH, MEAN_REACH + 1) / MEAN_WIDTH) ** 2) / 2)
    taps = taps / taps.sum()
    image = functional.conv2d(image, taps.view(1, 1, -1, 1), padding=(MEAN_REACH, 0))
    return functional.conv2d(image, taps.view(1, 1, 1, -1), padding=(0, MEAN_REACH))


class Network(nn.Module):
    """A U-Net from `Inputs.patch`, each (batch, channels, y, x), to a slice's correction.

    It sees differences in units of the noise. It returns a multiple of the noise plus multiples of
    three second differences, so that it can sharpen an edge of any height. While it is
    `gated`, it leaves even regions exactly as they are.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.gated = True
        self.enter = nn.Sequential(*_layers(FEATURES, fine, 2))
        self.halve, self.quarter = _down(fine, middle), _down(middle, coarse)
        self.to_half, self.to_whole = _up(coarse, middle), _up(middle, fine)
        self.join = nn.Sequential(*_layers(middle, middle, 1))
        self.sampling = nn.Conv2d(3, middle, 1)
        self.leave = nn.Sequential(*_layers(fine, fine, 1), nn.Conv2d(fine, 4, 1))
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, a=0.7)
                nn.init.zeros_(layer.bias)
        nn.init.zeros_(self.leave[-1].weight)  # it starts by changing nothing

    def forward(
        self, image: Tensor, gradient: Tensor, residual: Tensor, snr: Tensor, sampling: Tensor
    ) -> Tensor:
        log_snr = snr.clamp(*SNRS).log()
        noise = NOISE * (NOISE_POWER * log_snr).exp()
        middle = image[:, REACH : REACH + 1]
        along = torch.cat([image[:, :REACH], image[:, REACH + 1 :]], 1) - middle
        wide = functional.pad(middle, (1, 1, 1, 1), "replicate")
        up, down = wide[..., :-2, 1:-1], wide[..., 2:, 1:-1]
        left, right = wide[..., 1:-1, :-2], wide[..., 1:-1, 2:]
        bend_z = along[:, REACH - 1 : REACH] + along[:, REACH : REACH + 1]
        bends = torch.cat([up + down - 2 * middle, left + right - 2 * middle, bend_z], 1)
        steps = torch.cat([along, down - up, right - left, 2 * bends], 1)
        features = [
            SATURATION * functional.softsign(steps / (SATURATION * noise)),
            2 * gradient.clamp(-3, 3),
            residual.clamp(-6, 6),
            4 * functional.softsign(middle - 1),
            log_snr / 2 - 1,
        ]
        fine = self._enter(torch.cat(features, 1))
        half = self.halve(fine) + self.sampling(sampling)
        half = self.join(half + self.to_half(self.quarter(half)))
        factors = self.leave(fine + self.to_whole(half)).float()
        correction = (factors * torch.cat([noise, bends / 2], 1)).sum(1, keepdim=True)
        if not self.gated:
            return correction
        gate = _gate(middle, noise)
        if self.training:  # it would learn to undo the last step
            return correction * gate
        return gate * (correction - _local_mean(correction * gate))

    def _enter(self, features: Tensor) -> Tensor:
        if self.training:
            return self.enter(features.contiguous(memory_format=torch.channels_last))
        # The runtime's fast kernels take whole blocks of channels, or less than one block.
        first, parts = self.enter[0], [BLOCK, FEATURES - BLOCK]
        weights = [part.detach().contiguous() for part in first.weight.split(parts, 1)]
        block, rest = features.split(parts, 1)
        total = functional.conv2d(block, weights[0], first.bias, padding=1)
        return self.enter[1:](total + functional.conv2d(rest, weights[1], padding=1))


def export(network: Network, path: Path) -> None:
    """As ONNX, for one slice whose sides are multiples of 4."""
    channels = dict.fromkeys(("image", "gradient", "residual"), 2 * REACH + 1) | {"snr": 1}
    inputs = [torch.ones(1, count, 16, 16) for count in channels.values()]
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network.eval(),
            (*inputs, torch.ones(1, 3, 1, 1)),
            path,
            input_names=[*channels, "sampling"],
            output_names=["correction"],
            dynamic_axes={name: {2: "y", 3: "x"} for name in (*channels, "correction")},
            opset_version=17,
            dynamo=False,  # its successor needs one more package, and stores the source's paths
        )
