"""The solver's state in HDF5. One file serves any number of ranks and either device."""

import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import workers
from ..backend.bfloat import rounded, widened
from ..distributed.communicator import Communicator
from ..distributed.local_scan import LocalScan
from ..errors import InputError
from ..geometry.scanner import UPRIGHT
from ..grid import Grid
from ..model import Model
from ..projector import Bounds, Operator
from ..renaming import formerly
from ..resampling import RUN_VOXELS
from ..settings import Settings
from ..solvers import Rays, Record, State
from ..volume import Volume
from . import hdf5
from .atomic import writing_hdf5
from .model_group import add_model, read_model
from .provenance import FORMAT_VERSION, plain

VOLUMES = ("x", "difference_multipliers", "bound_multipliers", "ray_pull", "voxel_pull")
ROUNDING = 1e-6  # relative: a few bits of float32
REFITTED = {"rings", "stripe on the axis", "pixel scales", "interior scan"}
REFITTED |= {"flat level", "flat shape", "beam drift"}
PER_RAY = ("ray_multipliers", "projections")
HISTORY = np.dtype(
    [(name, np.int64 if name == "iteration" else np.float64) for name in Record._fields]
)


@formerly(share="local")
def fingerprint(
    local: LocalScan, grid: Grid, settings: Settings, strengths: list[float]
) -> dict[str, Any]:
    """What must be the same for a checkpoint to belong to a run."""
    geometry, scan = local.geometry, local.scan
    checksums = np.zeros(geometry.views, np.int64)
    checksums[local.views] = [zlib.crc32(view.data) for view in scan.counts]
    described = {field.name: getattr(geometry, field.name) for field in fields(geometry)}
    described |= {name: zlib.crc32(values.tobytes()) for name, values in geometry.per_view.items()}
    chosen = {field.name.rstrip("_"): getattr(settings, field.name) for field in fields(settings)}
    for name, used in (("cap", settings.caps_rays), ("voxel_means", settings.gives_voxel_means)):
        chosen[name] = None if used == settings.is_local else used  # None is the prior's default
    if isinstance(settings.init, Volume):
        chosen["init"] = zlib.crc32(np.ascontiguousarray(settings.init.data[:]).data)
    data = {
        "readings": zlib.crc32(local.comm.allreduce_sum(checksums).data),
        "I0": _mean(local, scan.I0),
        "sigma": scan.sigma,
        "hardening": scan.spectrum.hardening if scan.spectrum else 0.0,
        "background": _mean(local, scan.background),
        "corrections": _corrections(scan.model),
    }
    place = {"shape": grid.shape, "voxel": grid.voxel_size, "origin": grid.start}
    return plain(data | described | place | chosen | {"strength": strengths})


def _mean(local: LocalScan, frames: np.ndarray | None) -> float:
    """The mean of some frames over all ranks' views."""
    mean = 0.0 if frames is None else float(frames.mean(dtype=np.float64))
    return local.comm.sum(mean * local.scan.geometry.views) / local.geometry.views


def is_from_first_release(stored: dict[str, Any]) -> bool:
    """Whether 0.2.0 began the run of a fingerprint, whichever version last saved it."""
    return stored.get("corrections") is None


def _corrections(model: Model | None) -> list[str] | None:
    """A ring correction may leave the readings and the mean of I0 as they were."""
    if model is None:
        return []
    causes = {each.cause for each in model.found.diagnoses if each.done}
    return None if model.first_release else sorted(causes)


def refitted(stored: dict[str, Any], current: dict[str, Any], model: Model | None) -> set[str]:
    """The keys of a fingerprint by 0.3.0 that its corrections gave, if today's fit gives others.

    That release stored no model, and its rules for the beam and for rings are gone.
    """
    if model is None or not model.third_release or "check_lambda" in stored:
        return set()
    found = {name for name, origin in model.found.origins.items() if "readings" in origin}
    found |= {"roll"} if model.sources.get("roll") is None else set()
    keys = found & {"center_column", "hardening", "roll"}
    causes = {*stored["corrections"], *current["corrections"]}
    if any(stored.get(key, 0.0) != current[key] for key in keys) or causes & REFITTED:
        return keys | {"I0", "corrections"}
    return set()


def require_same_run(stored: dict[str, Any], current: dict[str, Any], path: Path) -> None:
    """Keys that an earlier release did not store are not compared, but for those it implies."""

    def same(old: Any, new: Any) -> bool:
        # Calibration adds up in another order on another number of ranks.
        return (
            math.isclose(old, new, rel_tol=ROUNDING)
            if isinstance(old, float) and isinstance(new, float)
            else old == new
        )

    implied = {
        "hardening": 0.0,
        "background": 0.0,
        **UPRIGHT,
        "refine": False,
        "noise_map": False,
        "cap": None,
        "voxel_means": None,
    }
    stored = {
        name: value for name, value in implied.items() if current.get(name) is not None
    } | stored
    if changed := [name for name, value in stored.items() if not same(value, current.get(name))]:
        raise InputError(
            f"{path} is from a run with other {', '.join(changed)}",
            "repeat that run's command, or delete it to start afresh",
        )


def save_start(path: Path, identity: dict[str, Any], model: Model | None = None) -> None:
    """The checkpoint of a run that was stopped before its first iteration."""
    with writing_hdf5(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=json.dumps(identity), stage=0)
        add_model(file, model)


def save(
    path: Path,
    identity: dict[str, Any],
    stage: int,
    state: State,
    rays: Rays,
    bounds: Bounds | None = None,
    model: Model | None = None,
) -> None:
    """Every rank calls this; rank 0 writes, taking the others' rays a block at a time."""
    comm, to_host = rays.local.comm, rays.backend.to_host
    state.gather()
    parts = _gathered_rays(state, rays, comm)
    try:
        if comm.rank > 0:
            return
        with writing_hdf5(path) as file:
            file.attrs.update(
                format_version=FORMAT_VERSION,
                fingerprint=json.dumps(identity),
                stage=stage,
                passes=rays.passes,
                projector=rays.operator.name,
                step_length=state.step_length,
                least_dual_residual=state.least_dual_residual,
            )
            add_model(file, model)
            file.create_group("bounds").attrs.update(asdict(bounds or Bounds()))
            for name in VOLUMES:
                volumes = state.stored(name)
                data = file.create_dataset(name, volumes.shape, np.float32)
                for part in _parts(volumes.shape):
                    data[part] = to_host(widened(volumes[part], rays.backend))
            file["trail"] = np.stack([to_host(sample) for sample in state.trail])
            file["history"] = np.array(state.history, HISTORY)
            for name, views, values in parts:
                data = file.require_dataset(name, rays.local.geometry.shape, np.float32)
                for view, frame in zip(views, values, strict=True):
                    data[view] = frame
    finally:
        for _ in parts:  # the other ranks must not be left waiting
            pass


def _parts(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Runs of the lines of one or several (y, x, z) volumes, so that none is copied whole."""
    for index in np.ndindex(shape[:-3]):
        for run in workers.runs(shape[-3], math.prod(shape[-2:]), RUN_VOXELS):
            yield *index, run


def _gathered_rays(
    state: State, rays: Rays, comm: Communicator
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    rounds = max(comm.allgather(len(rays.blocks)))
    for name in PER_RAY:
        arrays = getattr(state, name)
        for index in range(rounds if arrays else 0):
            views, values = np.zeros(0, np.int64), np.zeros(0, np.float32)
            if index < len(arrays):
                views = rays.local.views[rays.blocks[index].views]
                values = rays.backend.to_host(arrays[index])
            everyones = comm.allgather(views)
            for rank, frames in enumerate(comm.gather(values)):
                yield name, everyones[rank], frames


def saved_stage(path: Path, identity: dict[str, Any]) -> int:
    """The stage to resume from, once the checkpoint is known to be this run's."""
    stored, stage = saved_run(path)
    require_same_run(stored, identity, path)
    return stage


def has_state(path: Path) -> bool:
    """Whether there is a checkpoint, and its run had begun to iterate."""
    if not path.exists():
        return False
    saved_run(path)  # refuses a file that is no checkpoint
    return saved_bounds(path) is not None


def saved_run(path: Path) -> tuple[dict[str, Any], int]:
    """A checkpoint's fingerprint and stage."""
    try:
        with hdf5.open_file(path) as file:
            stored, stage = json.loads(file.attrs["fingerprint"]), int(file.attrs["stage"])
    except (KeyError, ValueError) as error:
        if "format_version" in str(error):
            raise
        raise InputError(
            f"{path} is not a readable checkpoint", "delete it to start afresh"
        ) from None
    return stored, stage


def saved_model(path: Path) -> Model | None:
    """The model that a checkpoint's run began with. Releases up to 0.3.0 stored none."""
    saved_run(path)  # refuses a file that is no checkpoint
    with hdf5.open_file(path) as file, hdf5.reading(path):
        return read_model(file)


def saved_bounds(path: Path) -> Bounds | None:
    """The bounds of the saved state, if there is one.

    A state without them spans the field of view.
    """
    with hdf5.open_file(path) as file, hdf5.reading(path):
        if "bounds" not in file:
            return Bounds() if "x" in file else None
        stored = file["bounds"].attrs
        sides = {name: tuple(stored[name]) for name in "yxz" if name in stored}
        return Bounds(float(stored["radius"]), **sides)


def restore(path: Path, state: State, rays: Rays) -> None:
    """Overwrite a starting state with the saved one."""
    to_device = rays.backend.to_device
    with hdf5.open_file(path) as file, hdf5.reading(path):
        if "x" not in file:
            return
        if file["x"].shape != state.x.shape:
            raise InputError(f"{path} was solved on another region", "delete it to start afresh")
        for name in VOLUMES:
            target = state.stored(name)
            for part in _parts(target.shape):
                target[part] = rounded(file[name][part], target.dtype, rays.backend)
        for name in PER_RAY:
            arrays = getattr(state, name)
            for block in rays.blocks if arrays else []:
                frames = np.stack([file[name][view] for view in rays.local.views[block.views]])
                arrays[block.index] = rays.keep_for_good(frames)
        state.trail = [to_device(sample) for sample in file["trail"][()]]
        state.history = [Record(*row) for row in file["history"][()].tolist()]
        state.step_length = float(file.attrs["step_length"])
        state.least_dual_residual = float(file.attrs["least_dual_residual"])
        if file.attrs.get("projector", Operator.name) != rays.operator.name:
            _with_own_projector(state, rays)
        rays.passes = float(file.attrs["passes"])


def _with_own_projector(state: State, rays: Rays) -> None:
    """Aᵀ b1 is a running sum, so another projector's would bias all later steps."""
    operator, to_device = rays.operator, rays.backend.to_device
    state.x *= to_device(operator.grid.radii()[..., None] <= operator.radius)
    state.ray_pull[...] = 0
    rays.backproject(lambda block: to_device(state.ray_multipliers[block.index]), state.ray_pull)


def restore_image(path: Path, state: State, rays: Rays) -> None:
    """Overwrite only the x of a starting state, whose region may be wider or narrower."""
    with hdf5.open_file(path) as file, hdf5.reading(path):
        if "x" not in file:
            return
        sides = list(zip(file["x"].shape, state.x.shape, strict=True))
        saved, own = (
            tuple(slice((pair[k] - min(pair)) // 2, (pair[k] + min(pair)) // 2) for pair in sides)
            for k in (0, 1)
        )
        operator = rays.operator
        inside = (operator.grid.radii() <= operator.radius)[own[:2]][..., None]
        state.x[own] = rays.backend.to_device(file["x"][saved] * inside)
