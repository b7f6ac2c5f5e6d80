"""A `Model` as the HDF5 group /model, which checkpoints and volumes share."""

import json
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..model import Model, PassingRings
from ..spectrum import Spectrum
from .hdf5 import child

GROUPS = {"geometry": Geometry, "passing": PassingRings, "spectrum": Spectrum}
IN_JSON = ("found", "sources")


def add_model(file: h5py.File, model: Model | None) -> None:
    """Each field under its own name: an array as a dataset, a number as an attribute."""
    if model is None:
        return
    values = _fields_of(model) | {"found": asdict(model.found)}
    for name in IN_JSON:
        values[name] = json.dumps(values[name], default=lambda number: number.item())
    _add(file.create_group("model"), values)


def read_model(file: h5py.File) -> Model | None:
    """The file's model, if it has one."""
    group = child(file, "model")
    if not isinstance(group, h5py.Group) or "sources" not in group.attrs:  # or another program's
        return None
    try:
        values = _read(group)
        found, values["sources"] = (json.loads(values[name]) for name in IN_JSON)
        found["diagnoses"] = [Diagnosis(**each) for each in found["diagnoses"]]
        values["found"] = Finding(**found)
        return Model(**values)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"/model in {file.filename} is damaged", "copy the file again, or remove that group"
        ) from None


def _fields_of(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {entry.name: getattr(value, entry.name) for entry in fields(value)}
    return value._asdict()


def _add(group: h5py.Group, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if value is None:
            continue
        if name in GROUPS:
            _add(group.create_group(name), _fields_of(value))
        elif isinstance(value, np.ndarray) or np.ndim(value) > 1:
            group[name] = value
        else:
            group.attrs[name] = value


def _read(group: h5py.Group) -> dict[str, Any]:
    values = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.attrs.items()
    }
    for name, item in group.items():
        values[name] = GROUPS[name](**_read(item)) if name in GROUPS else item[()]
    return values
