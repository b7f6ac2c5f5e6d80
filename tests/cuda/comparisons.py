"""Each kernel on a CUDA back end against the CPU's, at awkward sizes.

Run as a script, it does them all on the emulation; that is how AddressSanitizer is applied.
"""

from functools import partial

import numpy as np

from mpgrecon import Geometry, Grid, Projector, Spectrum
from mpgrecon.analytic import filtered_backprojection
from mpgrecon.backend import CpuBackend
from mpgrecon.backend.bfloat import BFLOAT, rounded, widened
from mpgrecon.backend.signatures import POTENTIAL_KERNELS
from mpgrecon.likelihoods import LIKELIHOODS
from mpgrecon.likelihoods.fringes import Fringes
from mpgrecon.priors import PRIORS, Derivatives, Differences, Tv2
from mpgrecon.projector.fourier import FourierOperator
from tests.support import KINDS, geometry_of, random_pair, random_problem, with_offsets
from tests.tables import random_table


def assert_close(backend, found, expected):
    assert np.abs(expected).max() > 0
    assert np.abs(backend.to_host(found) - expected).max() <= 1e-4 * np.abs(expected).max()


def projector_pair(geometry, grid, backend):
    random = np.random.default_rng(0)
    volume, rays = random.random(grid.shape, np.float32), random.random(geometry.shape, np.float32)
    cpu, gpu = Projector(geometry, grid), Projector(geometry, grid, backend=backend)
    assert_close(backend, gpu.forward(volume), cpu.forward(volume))
    assert_close(backend, gpu.adjoint(rays), cpu.adjoint(rays))


def fourier_pair(seed, backend):
    cpu, random = random_pair(seed, interpolate=seed % 4 == 3)
    gpu = FourierOperator(cpu.geometry, cpu.grid, backend, cpu.radius, cpu.interpolate)
    volume, rays = (
        random.random(shape, np.float32) for shape in (cpu.grid.shape, cpu.geometry.shape)
    )
    assert_close(backend, gpu.forward(volume), cpu.forward(volume))
    assert_close(backend, gpu.adjoint(rays), cpu.adjoint(rays))


def fbp(kind, backend, offsets=False, tilt=0):
    geometry = geometry_of(kind, views=37, rows=7, columns=23, tilt=tilt)
    geometry = with_offsets(geometry, places=2) if offsets else geometry
    grid = geometry.default_grid()
    rays = np.random.default_rng(0).random(geometry.shape, np.float32)
    found, expected = (
        filtered_backprojection(rays.__getitem__, geometry, grid, b)
        for b in (backend, CpuBackend())
    )
    assert_close(backend, found, expected)


def ray_step(method, sigma, steps, shape, backend, beam=False):
    random = np.random.default_rng(1)
    blank = random.uniform(20, 200, shape if steps > 1 else (1, *shape[1:]))
    u = random.uniform(0, 4, shape)
    counts = random.poisson(blank * np.exp(-u)) + sigma * random.normal(size=shape)
    counts.flat[::11] = np.nan
    arrays = u, random.normal(size=shape), random.uniform(20, 50, shape), counts, blank
    results = []
    for device in (backend, CpuBackend()):
        likelihood = LIKELIHOODS[method](device, sigma).capped(60 if sigma else np.inf)
        rays, multipliers, mu, z, open_beam = map(device.to_device, arrays)
        if beam:
            likelihood = likelihood.in_beam(Spectrum.of_hardening(0.04), open_beam / 50)
        value = likelihood.value(rays, z, open_beam)
        likelihood.relaxed_update(1.5, rays, multipliers, mu, z, open_beam, steps)
        results.append((value, rays, multipliers))
    for found, expected in zip(*results, strict=True):
        assert_close(backend, found, expected)


def fringed_step(shape, backend):
    random, results = np.random.default_rng(3), []
    u, mu = random.uniform(0, 1, shape), random.uniform(20, 50, shape)
    counts = 100 * np.exp(-u) + random.normal(size=shape)
    counts.flat[::11] = np.nan
    arrays = u, np.where(np.isnan(counts), 0, u), mu, counts, np.full((1, *shape[1:]), 100)
    for device in (backend, CpuBackend()):
        fringes = Fringes.of(np.array([3.0, 5.0]), shape[1:], shape[1], 1.0, 0.7, device)
        rays, multipliers, *rest = map(device.to_device, arrays)
        LIKELIHOODS["mpg"](device, 2).with_fringes(fringes).update(rays, multipliers, *rest, 1)
        results.append((rays, multipliers))
    for found, expected in zip(*results, strict=True):
        assert_close(backend, found, expected)


def prior_step(name, directions, shape, backend, stored=np.float32):
    random, results = np.random.default_rng(2), []
    grid = Grid(shape, (1.3, 1.0, 0.8))
    x, kappa = (random.uniform(0.5, 1.5, (*shape[1:], shape[0])) for _ in range(2))
    for device in (backend, CpuBackend()):
        if name == "tv2":
            differences = Derivatives(grid, rounded(np.float32(kappa), stored, device), device)
            prior = Tv2(differences, 0.7, 0.2, second_order=0.4)
        else:
            differences = Differences(grid, directions, device)
            prior = PRIORS[name](differences, 0.7, 0.2, device.to_device(kappa))
        image, misfit = device.to_device(x), device.empty(x.shape)
        multipliers = device.xp.zeros((len(differences), *x.shape), stored)
        for _ in range(2):
            prior.update(image, multipliers, 1.5, misfit)
        arrays = {key: image.copy() for key in ("ray_pull", "voxel_pull", "gradient", "scale", "x")}
        differences.lagrangian_gradient(
            **differences.lines(),
            ray_lead=2,
            voxel_lead=1.2,
            momentum=0.3,
            bound_share=0.2,
            multipliers=multipliers,
            bound_multipliers=-image,
            misfit=misfit,
            **arrays,
        )
        results.append((multipliers, misfit, prior.gradient(image), *arrays.values()))
        results[-1] += (differences.curvature(),) * (name == "tv2")
    for found, expected in zip(*results, strict=True):
        if stored == np.float32:
            assert_close(backend, found, expected)
        else:  # a value near the middle of two bfloats may round to either
            found, expected = (
                backend.to_host(widened(found, backend)),
                widened(expected, CpuBackend()),
            )
            assert np.abs(found - expected).max() < 2**-6 * np.abs(expected).max()
            assert np.median(np.abs(found - expected)) < 1e-5 * np.abs(expected).max()


def _pair(kind, **sizes):
    geometry = geometry_of(kind, **sizes)
    return partial(projector_pair, geometry, geometry.default_grid())


def _offset_pair(seed):
    geometry, grid = random_problem(seed)
    return partial(projector_pair, with_offsets(geometry, seed), grid)


COMPARISONS = {
    **{f"pair-{kind}": _pair(kind, views=13, rows=7, columns=31) for kind in KINDS},
    **{f"pair-random-{seed}": partial(projector_pair, *random_problem(seed)) for seed in range(24)},
    **{f"pair-offsets-{seed}": _offset_pair(seed) for seed in range(15)},
    **{f"pair-table-{seed}": partial(projector_pair, *random_table(seed)) for seed in range(12)},
    "fbp-tilted": partial(fbp, "cone-flat", tilt=30),
    **{f"fourier-{seed}": partial(fourier_pair, seed) for seed in range(12)},
    **{f"fringes-{rows}": partial(fringed_step, (3, rows, 13)) for rows in (1, 6)},
    "pair-rolled": _pair("cone-flat", views=5, rows=9, columns=21, roll=4.0),
    "pair-one-row": _pair("parallel", views=11, rows=1, columns=131),
    "pair-tall": _pair("cone-flat", views=3, rows=67, columns=5),
    "pair-500-rows": _pair("cone-flat", views=2, rows=500, columns=3),
    "pair-wide": _pair("cone-arc", views=8, rows=2, columns=150),
    "pair-70000-views": partial(
        projector_pair, Geometry(np.arange(70_000) * 0.37, 1, 3), Grid((1, 2, 2), (1, 1, 1))
    ),
    **{f"fbp-{kind}": partial(fbp, kind) for kind in KINDS},
    **{f"fbp-offsets-{kind}": partial(fbp, kind, offsets=True) for kind in KINDS[::3]},
    **{
        f"rays-beam-{method}-{steps}": partial(ray_step, method, 4.0, steps, (3, 7, 41), beam=True)
        for method in LIKELIHOODS
        for steps in (1, 60)
    },
    **{
        f"rays-{method}-{sigma}-{steps}": partial(ray_step, method, sigma, steps, (3, 7, 41))
        for method in LIKELIHOODS
        for sigma, steps in ((0.0, 1), (1.5, 1), (9.0, 60))
    },
    "rays-70000-views": partial(ray_step, "mpg", 3.0, 1, (70_000, 1, 2)),
    **{
        f"prior-{name}-{directions}-{shape[0]}": partial(prior_step, name, directions, shape)
        for name in POTENTIAL_KERNELS
        for directions in (3, 13)
        for shape in ((7, 5, 43), (1, 11, 13))
    },
    "prior-tv2-7": partial(prior_step, "tv2", 3, (7, 5, 43)),
    "prior-tv2-1": partial(prior_step, "tv2", 3, (1, 11, 13)),
    "prior-tv2-half": partial(prior_step, "tv2", 3, (7, 5, 43), stored=BFLOAT),
}

if __name__ == "__main__":
    from mpgrecon.reconstruction.devices import choose_backend
    from tests.cuda import fake_cupy

    fake_cupy.install()
    emulated = choose_backend("cuda")  # its self-check runs the solver's own kernels
    for comparison in COMPARISONS.values():
        comparison(emulated)
    print(len(COMPARISONS), "comparisons agree")
