"""What the benchmarks keep between runs."""

import shutil
import subprocess
import sys

from tests.support import ROOT, environment

STUDY = "import sys, common; print(common.remembered('study', 'case', lambda: sys.argv[1]))"


def test_a_result_is_used_again_only_by_the_code_that_made_it(tmp_path):
    for folder in ("mpgrecon", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    variables = environment(PYTHONPATH=f"{tmp_path}:{tmp_path / 'benchmarks'}")

    def study(result):
        line = [sys.executable, "-c", STUDY, result]
        return subprocess.check_output(line, cwd=tmp_path, env=variables, text=True).strip()

    assert [study("old"), study("new")] == ["old", "old"]
    for name in ("mpgrecon/backend/kernels/rays.h", "benchmarks/bodies.py"):
        with open(tmp_path / name, "a") as file:
            file.write("\n")
        assert study(name) == name
