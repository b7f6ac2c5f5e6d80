"""mpgrecon doctor."""

import platform

import click

from ..errors import ResourceError
from ..version import VERSION
from . import console, groups
from .help import Command, heading

PACKAGES = (
    "numpy",
    "scipy",
    "h5py",
    "hdf5plugin",
    "click",
    "nibabel",
    "onnxruntime",
    "pydicom",
    "tifffile",
    "tomopy",
)
EXAMPLES = [("Check this installation.", "mpgrecon doctor")]


@click.command(cls=Command, examples=EXAMPLES)
@heading("Common options")
@click.option(
    "--benchmark",
    is_flag=True,
    help="Also compare and time whole reconstructions on the CPU and on a GPU.",
)
@click.option(
    "--scale",
    type=click.FloatRange(1, 32),
    default=2.0,
    show_default=True,
    metavar="N",
    help="Make the benchmark's scans N times coarser than the paper's.",
)
@groups.common
def doctor(benchmark: bool = False, scale: float = 2.0) -> int:
    """Show versions, processors, GPUs and MPI, and check the kernels on each device."""
    from importlib import metadata

    from ..backend import CpuBackend, cuda, resources
    from ..backend.cpu import supported_instructions
    from ..reconstruction.devices import fault_of

    def show(name: str, value: object) -> None:
        console.emit(f"{name:<22}{value}")

    show("mpgrecon", VERSION)
    show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in PACKAGES:
        try:
            show(package, metadata.version(package))
        except metadata.PackageNotFoundError:
            show(package, "not installed")
    cpu = CpuBackend()
    show(
        "vector instructions", f"{cpu.instructions} (can run {', '.join(supported_instructions())})"
    )
    show("threads", cpu.threads)
    show("memory", resources.format_bytes(resources.available_memory()))
    show("MPI", _mpi())

    faults = {cpu.description: fault_of(cpu)}
    working = []
    try:
        cupy = cuda.import_cupy()
        show("cupy", cupy.__version__)
        for index in range(cuda.count_devices(cupy)):
            gpu = cuda.CudaBackend(index)
            with gpu.explained():
                free, driver = gpu.free_memory(), cupy.cuda.runtime.driverGetVersion()
            show("GPU", f"{gpu.description}, {resources.format_bytes(free)} free, driver {driver}")
            faults[gpu.description] = fault_of(gpu)
            working += [] if faults[gpu.description] else [index]
    except ResourceError as error:
        show("GPU", f"none: {error}")
    for description, fault in faults.items():
        show("self-check", f"{description} {fault or 'passed'}")
    failed = any(faults.values())
    if benchmark:
        from ..jobs import benchmark as trial

        # One GPU stands for the node's others: CuPy works on one at a time.
        for line in trial.benchmark(cpu, cuda.CudaBackend(working[0]) if working else None, scale):
            show(line.task, line.result)
            failed |= not line.passed
    return int(failed)


def _mpi() -> str:
    try:
        import mpi4py

        mpi4py.rc.initialize = False  # starting MPI can abort a process under srun
        from mpi4py import MPI
    except ImportError:
        return "none: mpi4py is not installed"
    except RuntimeError:
        return f"none: mpi4py {mpi4py.__version__} finds no MPI library"
    name = MPI.Get_library_version().rstrip("\0").splitlines()[0]  # Open MPI counts its final NUL
    return f"{' '.join(name.split())}, through mpi4py {mpi4py.__version__}"
