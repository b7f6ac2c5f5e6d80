"""The projector pair and FDK beside RTK and LEAP, and one-row scans beside ASTRA, in one run.

RTK is timed on a few of the views, and compared per view; it has no arc detector here, so it gets
the flat one of the same size. Every time is the best of --repeats, with contenders taking turns.
"""

from collections.abc import Callable
from dataclasses import replace

import astra
import leap_peer
import numpy as np
import rtk_peer
from common import backend_of, parser, print_table, seconds

from mpgrecon import Geometry, Grid, Projector, Scan, reconstruct
from mpgrecon.backend import Backend, CpuBackend
from mpgrecon.backend.cpu import supported_instructions
from mpgrecon.simulation import preset

Timed = tuple[Callable[[], object], int]  # a call, and the number of views that it covers


def ours(geometry: Geometry, grid: Grid, backend: Backend) -> dict[str, Timed]:
    """Through the public methods, so the conversions of layout count."""
    random, projector = np.random.default_rng(0), Projector(geometry, grid, backend=backend)
    volume, rays = (
        backend.to_device(random.random(shape, np.float32))
        for shape in (grid.shape, geometry.shape)
    )
    # Reading one element waits for a GPU to finish.
    return {
        "forward": (lambda: float(projector.forward(volume)[0, 0, 0]), geometry.views),
        "adjoint": (lambda: float(projector.adjoint(rays)[0, 0, 0]), geometry.views),
    }


def per_view(
    contenders: dict[str, dict[str, Callable[[], Timed] | Timed]],
) -> dict[str, dict[str, float]]:
    """Milliseconds. A contender that cannot run twice gives a function that sets it up anew."""
    times = {name: dict.fromkeys(operations, np.inf) for name, operations in contenders.items()}
    for _ in range(arguments.repeats):
        for name, operations in contenders.items():
            for operation, timed in operations.items():
                call, views = timed() if callable(timed) else timed
                times[name][operation] = min(times[name][operation], 1e3 * seconds(call) / views)
    return times


def pair(times: dict[str, float]) -> float:
    return times["forward"] + times["adjoint"]


def peak_multiply_adds() -> float:
    """Per second, on the threads that the benchmark uses."""
    cpu, result = CpuBackend(arguments.threads), np.zeros(2, np.float32)
    return max(
        1 / seconds(lambda: cpu.launch("multiply_adds", rounds=50_000_000, count_and_sum=result))
        for _ in range(5)
    ) * float(result[0])


def useful_multiply_adds(geometry: Geometry, grid: Grid) -> float:
    """Per view: the non-zero entries of A, from the voxels on each ray's path.

    A ray overlaps 1 + pixel / voxel voxels across columns and likewise across rows, in each line
    of the grid that it crosses.
    """
    dz, _, dx = grid.voxel_size
    lines = (
        Projector(geometry[::41], grid).forward(np.ones(grid.shape, np.float32)).sum()
        / geometry[::41].views
        * 0.9
        / dx
    )
    return (
        lines
        * (1 + geometry.column_pitch / geometry.magnification / dx / 0.9)
        * (1 + geometry.row_pitch / geometry.magnification / dz)
    )


def clinical() -> None:
    axial, grid = preset("lightspeed-axial")
    helical, tall = preset("lightspeed-helical")
    few = replace(axial, detector="flat")[5::82]

    def rtk(operation: str, geometry: Geometry) -> Callable[[], Timed]:
        arrays = np.ones(grid.shape, np.float32), np.ones(geometry.shape, np.float32)
        return lambda: (rtk_peer.prepare(operation, geometry, grid, *arrays), geometry.views)

    scan = Scan(np.full(axial.shape, 100, np.float32), axial, I0=1e4)
    contenders = {
        "RTK": {
            "forward": rtk("forward", few),
            "adjoint": rtk("adjoint", few),
            "fdk": rtk("fdk", replace(axial, detector="flat")[::31]),
        },
        "mpgrecon": ours(axial, grid, backend),
        "mpgrecon, helical": ours(helical[1300:2284], tall, backend),
    }
    contenders["mpgrecon"]["fdk"] = (
        lambda: reconstruct(scan, "fbp", grid, device=arguments.device, threads=arguments.threads),
        axial.views,
    )
    if isinstance(backend, CpuBackend):
        contenders["mpgrecon, one thread"] = ours(axial[::2], grid, CpuBackend(1))
        if backend.instructions != "avx2" and "avx2" in supported_instructions():
            contenders["mpgrecon, AVX2"] = ours(
                axial[::2], grid, CpuBackend(arguments.threads, "avx2")
            )
    times = per_view(contenders)
    rtk_times, own = times["RTK"], times["mpgrecon"]
    print_table(
        [
            "",
            "forward, ms a view",
            "adjoint, ms a view",
            "forward, times RTK",
            "adjoint, times RTK",
            "pair, times RTK",
        ],
        [
            [
                name,
                t["forward"],
                t["adjoint"],
                *(
                    [rtk_times[k] / t[k] for k in ("forward", "adjoint")]
                    + [pair(rtk_times) / pair(t)]
                    if "helical" not in name
                    else "---"
                ),
            ]
            for name, t in times.items()
        ],
    )
    print(f"helical over axial cost per ray: {pair(times['mpgrecon, helical']) / pair(own):.2f}")
    print(
        f"FDK: {rtk_times['fdk'] / own['fdk']:.1f} times RTK ({own['fdk']:.1f} against "
        f"{rtk_times['fdk']:.1f} ms a view)"
    )
    if isinstance(backend, CpuBackend):
        print(
            f"{backend.threads} threads: {pair(times['mpgrecon, one thread']) / pair(own):.2f} "
            "times one"
        )
        peak = peak_multiply_adds()
        useful = 2 * useful_multiply_adds(axial, grid) / (pair(own) / 1e3)
        print(
            f"non-zero entries of A applied: {useful / 1e9:.1f} of a peak {peak / 1e9:.1f} G "
            f"multiply-adds a second, {useful / peak:.0%}\n"
        )


def against_leap() -> None:
    """Its CPU code refuses the paper's voxels, so both get those of the pixel's size."""
    if not leap_peer.LIBRARY:
        print("LEAP is left out, since libleapct was not found\n")
        return
    geometry = preset("lightspeed-axial")[0]
    grid, some = geometry.default_grid(), geometry[5::82]
    arrays = np.ones(grid.shape[::-1], np.float32), np.ones(some.shape, np.float32)
    leap = {
        operation: (leap_peer.prepare(operation, some, grid, *arrays), some.views)
        for operation in ("forward", "adjoint")
    }
    times = per_view({"LEAP": leap, "mpgrecon": ours(geometry[::4], grid, backend)})
    print_table(
        ["", "forward, ms a view", "adjoint, ms a view", "pair, times LEAP"],
        [[name, *t.values(), pair(times["LEAP"]) / pair(t)] for name, t in times.items()],
    )


def one_row() -> None:
    fan = replace(
        preset("lightspeed-axial")[0], rows=1, center_row=0, center_column=None, detector="flat"
    )[::2]
    parallel, size = Geometry(np.arange(360) / 2, 1, 512), 0.9766
    grids = Grid((1, 512, 512), (1, size, size)), Grid((1, 512, 512), (1, 1, 1))
    peers = (
        astra.create_proj_geom(
            "fanflat",
            fan.column_pitch / size,
            888,
            np.radians(fan.angles),
            541 / size,
            408.075 / size,
        ),
        astra.create_proj_geom("parallel", 1.0, 512, np.radians(parallel.angles)),
    )
    rows = []
    for geometry, grid, peer, kernels in zip(
        (fan, parallel), grids, peers, (["line_fanflat"], ["linear", "line"]), strict=True
    ):
        contenders = {"mpgrecon": ours(geometry, grid, backend)}
        image = np.ones((512, 512), np.float32)
        sinogram = np.ones((geometry.views, geometry.columns), np.float32)
        for kernel in kernels:
            operator = astra.OpTomo(
                astra.create_projector(kernel, peer, astra.create_vol_geom(512, 512))
            )
            contenders[kernel] = {
                "forward": (
                    lambda operator=operator, image=image: operator.FP(image),
                    geometry.views,
                ),
                "adjoint": (
                    lambda operator=operator, sinogram=sinogram: operator.BP(sinogram),
                    geometry.views,
                ),
            }
        times = per_view(contenders)
        fastest = min(kernels, key=lambda kernel: pair(times[kernel]))
        rows.append(
            [
                geometry.kind,
                fastest,
                f"{pair(times[fastest]):.3f}",
                f"{pair(times['mpgrecon']):.3f}",
                pair(times[fastest]) / pair(times["mpgrecon"]),
            ]
        )
    print_table(
        [
            "one row, 512 x 512",
            "ASTRA's fastest kernel",
            "ASTRA, ms a view",
            "mpgrecon, ms a view",
            "times ASTRA",
        ],
        rows,
    )


options = parser(__doc__)
options.add_argument("--repeats", type=int, default=3)
options.add_argument("--only", choices=["clinical", "against_leap", "one_row"])
arguments = options.parse_args()
backend = backend_of(arguments)
print(backend.description, "\n")
for part in (clinical, against_leap, one_row):
    if arguments.only in (None, part.__name__):
        part()
