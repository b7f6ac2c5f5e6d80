"""Plug-and-play."""

import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

from mpgrecon import Settings, evaluate, read_volume, reconstruct, write_volume
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed import LocalScan
from mpgrecon.errors import InputError
from mpgrecon.reconstruction import Observer, Reconstruction
from tests.support import small_scan


def total_variation(volume, sigma):
    return denoise_tv_chambolle(volume.squeeze(), weight=sigma / 2)


@pytest.mark.parametrize("kind", ["parallel", "helical-arc"])
def test_a_linear_denoiser_ends_at_the_minimiser_of_its_quadratic_prior(kind):
    """f(x) = x / (1 + c) is the proximal map of  c μ Σ κ x² / 2."""
    scan, c, states = small_scan(kind, views=24, rows=3, columns=16), 0.5, []
    observer = Observer()
    observer.iterated = lambda method, snapshot: states.append(snapshot.state)
    settings = Settings(denoiser=lambda x, _: x / (1 + c), allow_negative=True, tol=1e-4)
    run = Reconstruction(LocalScan.whole(scan), None, settings, CpuBackend(1), observer)
    mu, x = next(run.volumes()).provenance["settings"]["mu2"], states[-1].x
    A, kappa = run.problem.operator, run.problem.prior(1).differences.certainty
    slopes = run.problem.likelihood("mpg").gradient(A.project(x), scan.counts, scan.I0)
    gradient, pull = A.adjoint(slopes).transpose(1, 2, 0), c * mu * kappa * x
    assert np.linalg.norm(gradient + pull) < 0.01 * np.linalg.norm(pull)


@pytest.mark.parametrize("kind", ["fan-flat", "cone-arc"])
def test_scikit_image_nears_the_papers_prior_and_is_told_the_true_noise(kind, tmp_path):
    scan, calls = small_scan(kind, columns=64), []

    def denoiser(volume, sigma):
        clean = total_variation(volume, sigma)
        calls.append((volume, sigma, clean))
        return clean

    volume = reconstruct(scan, denoiser=denoiser)
    errors = [
        evaluate(each, scan.truth)["rmse_hu"] for each in (volume, reconstruct(scan, prior="l1"))
    ]
    assert errors[0] < 1.1 * errors[1]
    assert volume.provenance["converged"]
    assert len(calls) == volume.provenance["iterations"]
    noisy, sigma, clean = calls[-1]
    assert noisy.dtype == np.float32
    assert 0.6 < np.std((noisy - clean)[clean.reshape(noisy.shape) > 0.015]) / sigma < 1.5

    reconstruct(scan, denoiser=denoiser, strength=2, iterations=1, tol=0)
    assert calls[-1][1] == pytest.approx(2 * sigma)
    write_volume(volume, tmp_path / "volume.h5")
    settings = read_volume(tmp_path / "volume.h5").provenance["settings"]
    assert (settings["prior"], settings["denoiser"].rpartition(".")[2]) == ("denoiser",) * 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"denoiser": "bm3d"}, "no function"),
        ({"denoiser": lambda x, sigma: None}, "returned object of shape"),
        ({"denoiser": lambda x, sigma: x[:, 1:]}, "of the shape that it is given"),
        ({"denoiser": lambda x, sigma: x * np.nan}, "NaN"),
        ({"denoiser": total_variation, "prior": "l1"}, "takes the prior's place"),
        ({"denoiser": total_variation, "method": "fbp"}, "takes the prior's place"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        reconstruct(small_scan("fan-flat"), corrections=False, **settings)
