"""Runs the command line as a user would, and measures its time and memory."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

# Runs the command line with a clock around the projector, and reports that and the peak memory.
MEASURED = """
import atexit, sys, time
from mpgrecon import Projector
from mpgrecon.cli.main import main
spent = [0.0]
def clocked(method):
    def call(*arguments):
        start = time.perf_counter()
        result = method(*arguments)
        spent[0] += time.perf_counter() - start
        return result
    return call
Projector.project = clocked(Projector.project)
Projector.add_backprojection = clocked(Projector.add_backprojection)
status = open("/proc/self/status")
atexit.register(lambda: print("projecting", spent[0], status.read(), file=sys.stderr))
main()
"""


@dataclass(frozen=True)
class Commands:
    """`mpgrecon` in one folder, with the benchmark's --device and --threads."""

    folder: Path
    arguments: argparse.Namespace
    program: str = MEASURED
    variables: dict[str, str] = field(default_factory=dict)

    def run(self, line: str, *words: str, launcher: tuple[str, ...] = ()) -> dict:
        """`line` is split at spaces, and `words` follow it as they are."""
        command = [*launcher, sys.executable, "-c", self.program, *line.split(), *words]
        command += ["--device", self.arguments.device]
        if self.arguments.threads and "--threads" not in command:
            command += ["--threads", str(self.arguments.threads)]
        self.folder.mkdir(parents=True, exist_ok=True)
        start = time.perf_counter()
        result = subprocess.run(
            command,
            cwd=self.folder,
            env=os.environ | self.variables,
            capture_output=True,
            text=True,
        )
        if result.returncode:
            raise SystemExit(result.stderr)
        return {
            "wall": time.perf_counter() - start,
            "projecting": float(re.search(r"projecting (\S+)", result.stderr)[1]),
            "mib": int(re.search(r"VmHWM:\s+(\d+)", result.stderr)[1]) / 1024,
            "output": result.stdout,
            "log": result.stderr,
        }

    def scan(self, name: str, line: str, *words: str) -> str:
        """`name`, simulated unless it exists."""
        if not (self.folder / name).exists():
            self.run(f"simulate -o {name} {line}", *words)
        return name

    def recon(self, line: str, launcher: tuple[str, ...] = ()) -> dict:
        """The run's JSON report, with what was measured."""
        measured = self.run(f"recon {line} --force", launcher=launcher)
        report = (self.folder / measured["output"].strip()).with_suffix(".json")
        return json.loads(report.read_text()) | measured
