"""Builds the CPU kernels once per instruction set; `setup.cfg` holds the metadata.

The package picks one of the libraries at run time, so a build from a login node runs on any
compute node of the same architecture.
"""

import copy
import os
import subprocess
import sysconfig
import tempfile
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = "mpgrecon/backend/kernels"
COMMON_FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-fopenmp",
    "-fno-math-errno",
    "-fno-wrapv",
    "-ffp-contract=fast",
    "-fvisibility=hidden",
    # GCC 12 warns about its own AVX-512 headers, and Clang does not know the second name.
    "-Wno-unknown-warning-option",
    "-Wno-uninitialized",
    "-Wno-maybe-uninitialized",
]
PROBE = b"#include <omp.h>\n#include <optional>\nint main() { return !omp_get_max_threads(); }"
INSTRUCTION_FLAGS: dict[str, list[str]] = {"portable": []}
# Unlike the platform module, this names the target of a cross-compilation.
TARGET = sysconfig.get_platform()
if TARGET.endswith(("aarch64", "arm64")):
    INSTRUCTION_FLAGS["neon"] = ["-DNEON"]
if TARGET.endswith("x86_64"):
    INSTRUCTION_FLAGS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_FLAGS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]


def require_compiler(command: list[str]) -> None:
    """Stop with one line, where setuptools would print a command or an error for every file."""
    remedy = "install g++ or load a compiler module, name one in CXX, or install a built wheel"
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = subprocess.run(
                [*command, "-std=c++17", "-fopenmp", "-xc++", "-", "-o", f"{folder}/probe"],
                input=PROBE,
                capture_output=True,
            )
        except OSError:
            raise SystemExit(
                f"error: mpgrecon needs a C++ compiler, and {command[0]} cannot be run; {remedy}"
            ) from None
    if result.returncode:
        raise SystemExit(f"error: {command[0]} cannot build C++17 with OpenMP; {remedy}")


class BuildKernels(build_ext):
    """Keeps each library's object files apart, since they share their sources."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or len(INSTRUCTION_FLAGS)

    def build_extensions(self) -> None:
        require_compiler(getattr(self.compiler, "compiler_so_cxx", self.compiler.compiler_so))
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(builder, ext)


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            f"mpgrecon.backend._kernels_{name}",
            sources=sorted(glob(f"{KERNELS}/*.cpp")),
            depends=sorted(glob(f"{KERNELS}/*.h")),
            extra_compile_args=COMMON_FLAGS + flags,
            extra_link_args=["-fopenmp"],
            language="c++",
        )
        for name, flags in INSTRUCTION_FLAGS.items()
    ],
)
