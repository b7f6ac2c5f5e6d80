"""A back end whose kernels run in runner.cpp, under an emulator if need be."""

import subprocess
from pathlib import Path

import numpy as np

from mpgrecon.backend import CpuBackend
from mpgrecon.backend.signatures import SIGNATURES, checked
from tests.support import ROOT


def build_runner(compiler, folder):
    calls = []
    for name, parameters in SIGNATURES.items():
        kinds = [kind.rstrip("?") for kind, _ in parameters] + ["int"]
        values = [f"({k})a[{n}]" if "*" in k else f"*({k}*)a[{n}]" for n, k in enumerate(kinds)]
        call = f"((void (*)({', '.join(kinds)}))f)({', '.join(values)})"
        calls.append(f'{{"{name}", {len(kinds)}, [](void* f, char** a) {{ {call}; }}}},')
    (folder / "calls.h").write_text("\n".join(calls))
    source, headers = Path(__file__).with_name("runner.cpp"), ROOT / "mpgrecon/backend/kernels"
    command = [compiler, "-std=c++17", "-include", "math.h", f"-I{folder}", f"-I{headers}", source]
    subprocess.run([*command, "-ldl", "-o", folder / "runner"], check=True)
    return folder / "runner"


class RemoteBackend(CpuBackend):
    def __init__(self, command):
        super().__init__(2)
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def run(self, kernel, *arguments):
        values = [*checked(kernel, arguments, np.ndarray), np.int32(self.threads)]
        sent = [b"" if value is None else value.tobytes() for value in values]
        self.process.stdin.write(np.int64(list(SIGNATURES).index(kernel)).tobytes())
        for data in sent:
            self.process.stdin.write(np.int64(len(data)).tobytes() + data)
        self.process.stdin.flush()
        for value, data in zip(values, sent, strict=True):
            reply = self.process.stdout.read(len(data))
            assert len(reply) == len(data), f"{kernel} ended with status {self.process.wait()}"
            if reply != data:
                value[...] = np.frombuffer(reply, value.dtype).reshape(value.shape)
