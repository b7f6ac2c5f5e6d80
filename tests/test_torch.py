"""The projector and the loss under PyTorch's differentiation."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from mpgrecon import Grid, Projector
from mpgrecon.errors import InputError
from mpgrecon.torch import backproject, mpg_loss, project
from tests.support import KINDS, geometry_of

torch.set_num_threads(1)
# The kernels round to float32, so the differences need a long step. The operator is linear.
STEP = {"eps": 1e-2, "atol": 1e-4}


def small(kind):
    geometry = geometry_of(kind, views=3, rows=2, columns=5, width=5.0)
    return Projector(geometry, Grid((1 if geometry.is_fan else 2, 3, 4), (1, 1, 1)))


def random(*shape):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(shape, generator=generator, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("kind", KINDS)
def test_both_products_pass_gradcheck_in_batches(kind):
    A = small(kind)
    x, p = random(2, *A.grid.shape), random(2, 1, *A.geometry.shape)
    assert gradcheck(lambda x: project(A, x), x, **STEP)
    assert gradcheck(lambda p: backproject(A, p), p, **STEP)
    assert gradgradcheck(lambda x: project(A, x) ** 2, x, eps=1e-2, atol=1e-3, fast_mode=True)
    assert np.array_equal(project(A, x)[1].detach(), A.forward(x[1].detach().numpy()))
    assert backproject(A, p).shape == (2, 1, *A.grid.shape)
    assert project(A, x[0].float()).dtype == torch.float32
    assert project(A, x[:0]).shape == (0, *A.geometry.shape)


def test_the_loss_is_a_normal_log_likelihood_and_skips_missing_readings():
    u, I0 = random(2, 3, 2, 5), np.linspace(50, 200, 5)
    counts = np.random.default_rng(0).normal(40, 40, (3, 2, 5))
    counts[0, 0, 0] = np.nan
    mean = torch.tensor(I0) * torch.exp(-u)
    normal = torch.distributions.Normal(mean, (mean + 20**2).sqrt(), validate_args=False)
    expected = (-normal.log_prob(torch.tensor(counts)) - np.log(2 * np.pi) / 2).nan_to_num()
    assert torch.allclose(mpg_loss(u, counts, I0, 20, "none"), expected)
    assert torch.isclose(mpg_loss(u, counts, I0, 20), expected.sum())
    assert torch.isclose(mpg_loss(u, counts, I0, 20, "mean"), expected.mean())
    blank = torch.tensor(I0, requires_grad=True)
    assert gradcheck(lambda u, blank: mpg_loss(u, counts, blank, 20), (u, blank))


def test_the_loss_of_a_projection_passes_gradcheck_and_stays_finite():
    A = small("cone-arc")
    counts, x = np.full(A.geometry.shape, 30.0), random(2, *A.grid.shape)
    assert gradcheck(lambda x: mpg_loss(project(A, x), counts, 100, 10), x, eps=1e-3, atol=3e-3)
    wild = torch.tensor([-500.0, 0, 500], dtype=torch.float16, requires_grad=True)
    loss = mpg_loss(wild, 0, 1e4, 0)
    assert loss.isfinite()
    assert torch.autograd.grad(loss, wild)[0].isfinite().all()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda A: project(A, torch.zeros(3, 4)), r"must end in \(2, 3, 4\)"),
        (lambda A: project(A, np.zeros((2, 3, 4))), "ndarray was given"),
        (lambda A: backproject(A, torch.zeros(3, 2, 5, dtype=int)), "int64 was given"),
        (lambda A: mpg_loss(torch.zeros(1), 1, 1, 1, "max"), "reduction"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(small("parallel"))


def test_function_transforms_give_the_matrix():
    A = small("cone-arc")
    matrix = torch.tensor(np.transpose([A.matvec(unit) for unit in np.eye(A.grid.size)])).double()
    x, batch = random(*A.grid.shape).detach(), random(2, 5, 3, 4).detach()

    def squares(x):
        return project(A, x).square().sum() / 2

    close, normal = partial(torch.allclose, atol=1e-4), matrix.T @ matrix
    assert close(torch.func.grad(squares)(x).ravel(), normal @ x.ravel())
    each = torch.func.vmap(torch.func.grad(squares), in_dims=1)(batch)
    assert close(each.reshape(5, -1), batch.movedim(1, 0).reshape(5, -1) @ normal)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        assert close(jacobian(partial(project, A))(x).reshape(matrix.shape), matrix)
    with pytest.raises(InputError, match="2 axes"):
        torch.func.vmap(partial(project, A))(x)
