"""What a launcher's variables say of the tasks beside this one."""

import pytest

from mpgrecon.backend.resources import available_memory, format_bytes
from tests.support import ROOT, run

LINE = f"recon {ROOT}/sample_data/v1/scan.h5 --dry-run"
STEP = {"SLURM_STEP_NUM_TASKS": "7", "SLURM_NTASKS": "7", "SLURM_STEP_TASKS_PER_NODE": "2(x2),3"}


@pytest.mark.parametrize(
    ("variables", "sharing"),
    [(STEP | {"SLURM_NODEID": "1"}, 2), (STEP, 3), ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 4)],
)
def test_independent_tasks_divide_their_nodes_memory(tmp_path, variables, sharing):
    plan = run(f"{LINE} --independent", tmp_path, **variables).stdout
    assert f"memory budget: {format_bytes(available_memory() // sharing)}" in plan


def test_a_shell_from_srun_is_one_process(tmp_path):
    run(LINE, tmp_path, **STEP, SLURM_PROCID="0", SLURM_PTY_PORT="4000")
    run(LINE, tmp_path, status=1, **STEP, SLURM_PROCID="1", SLURM_PTY_PORT="4000")
