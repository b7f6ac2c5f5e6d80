"""The projector and the MPG loss as PyTorch operations. They need the extra `mpgrecon[torch]`."""

from typing import Any

import numpy as np

from .errors import InputError, require_choice, require_positive
from .likelihoods.mpg import LEAST_VARIANCE
from .projector import Projector

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "mpgrecon.torch needs PyTorch; run `pip install 'mpgrecon[torch]'`", name="torch"
    ) from error

__all__ = ["backproject", "mpg_loss", "project"]

LEAST_INTEGRAL = -20.0  # an untrained network can go far below, where the mean would overflow


def project(projector: Projector, volume: torch.Tensor) -> torch.Tensor:
    """A x: line integrals (..., views, rows, columns), from attenuation (..., z, y, x) in 1/mm.

    The kernels work in float32 on the projector's own device, and data pass through the host. The
    result has the type and the device of `volume`. It can be differentiated any number of times.
    """
    return _Product.apply(volume, projector, False)


def backproject(projector: Projector, projections: torch.Tensor) -> torch.Tensor:
    """Aᵀ p: a volume (..., z, y, x) from p (..., views, rows, columns). See `project`."""
    return _Product.apply(projections, projector, True)


def mpg_loss(
    integrals: torch.Tensor, counts: Any, I0: Any, sigma: float, reduction: str = "sum"
) -> torch.Tensor:
    """D = (z - ȳ)² / (2 (ȳ + σ²)) + log(ȳ + σ²) / 2 for each ray, with ȳ = I0 exp(-u).

    Args:
        integrals: The line integrals u, of any shape. D is constant below u = -20.
        counts: The readings z in photons: a tensor or an array that broadcasts against u. A
            reading of NaN adds nothing.
        I0: The photons with no object: a number, a tensor or an array that broadcasts too.
        sigma: The electronic noise σ in photons. As in the solver, σ² is at least 1/12.
        reduction: "sum", "mean" over all the rays, or "none".
    """
    require_positive("sigma", sigma, or_zero=True)
    require_choice("reduction", reduction, ("sum", "mean", "none"))
    _require_real("line integrals", integrals)
    # Readings overflow in half precision.
    u = integrals.to(torch.promote_types(integrals.dtype, torch.float32))
    counts, I0 = (
        (each if torch.is_tensor(each) else torch.from_numpy(np.array(each, float))).to(u)
        for each in (counts, I0)
    )
    usable = counts.isfinite() & I0.isfinite()
    mean = I0.where(usable, 1) * torch.exp(-u.clamp(min=LEAST_INTEGRAL))
    variance = mean + max(sigma**2, LEAST_VARIANCE)
    terms = usable * ((counts.where(usable, 0) - mean) ** 2 / variance + variance.log()) / 2
    return terms if reduction == "none" else getattr(terms, reduction)()


class _Product(torch.autograd.Function):
    """A product with A or with Aᵀ, each of which is the other's derivative."""

    @staticmethod
    def forward(values: Any, projector: Projector, adjoint: bool) -> torch.Tensor:
        name, shapes = "volume", (projector.grid.shape, projector.geometry.shape)
        if adjoint:
            name, shapes = "projections", shapes[::-1]
        _require_real(name, values)
        if values.shape[-3:] != shapes[0]:
            raise InputError(
                f"the {name} tensor has shape {tuple(values.shape)}", f"it must end in {shapes[0]}"
            )
        multiply = projector.adjoint if adjoint else projector.forward
        batch = values.detach().to("cpu", torch.float32).reshape(-1, *shapes[0]).numpy()
        result = np.empty((len(batch), *shapes[1]), np.float32)
        for place, each in zip(result, batch, strict=True):
            place[...] = projector.backend.to_host(multiply(each))
        return torch.from_numpy(result.reshape(*values.shape[:-3], *shapes[1])).to(values)

    @staticmethod
    def backward(context: Any, *gradients: Any) -> tuple[torch.Tensor, None, None]:
        return _Product.apply(gradients[0], context.projector, not context.adjoint), None, None

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, context.projector, context.adjoint = inputs

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> torch.Tensor:
        return _Product.apply(tangents[0], context.projector, context.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        values, projector, adjoint = inputs
        if values.ndim < 4:  # or the batch would pass for an axis of the volume
            raise InputError(
                f"each tensor of the batch has {values.ndim - 1} axes", "give 3 or more"
            )
        return _Product.apply(values.movedim(axes[0], 0), projector, adjoint), 0


def _require_real(name: str, values: Any) -> None:
    if not (torch.is_tensor(values) and values.is_floating_point()):
        kind = values.dtype if torch.is_tensor(values) else type(values).__name__
        raise InputError(f"{kind} was given as the {name}", "give a floating-point tensor")
