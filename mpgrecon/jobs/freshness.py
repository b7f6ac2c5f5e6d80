"""Whether a volume still stands for its inputs, which its report records by their stamps."""

import hashlib
import os
from dataclasses import fields
from pathlib import Path

from ..io.scans.inputs import input_files, stamp
from ..io.scans.reader import reader_for
from ..volume import Volume
from .request import Request
from .targets import Target

OPTIONS = "options"


def stamps(files: dict[str, list[Path]], request: Request) -> dict[str, str]:
    """One for each input of a scan, given its `input_files`, and one for the options' values."""
    found = {label: stamp(paths) for label, paths in files.items() if paths}
    return found | request.stamps | {OPTIONS: _options(request)}


def changed_inputs(target: Target, scan: Path, request: Request) -> list[str]:
    """The labels of the inputs that are not as they were when the volume was made.

    A report of 0.3.0 or before has no stamps, and an input then counts if it is the newer file.
    """
    files = input_files(reader_for(scan, request.reading))
    if (recorded := target.stamps) is None:
        made = target.path.stat().st_mtime
        return [
            label
            for label, paths in (files | request.other_files).items()
            if any(os.path.getmtime(path) > made for path in paths)
        ]
    now = stamps(files, request)
    return [label for label in now | recorded if now.get(label) != recorded.get(label)]


def _options(request: Request) -> str:
    """A hash of the options that differ from their defaults, so that a later release's new ones do
    not count."""
    chosen = {
        field.name: value
        for options in (request.settings, request.reading)
        for field in fields(options)
        if (value := getattr(options, field.name)) != field.default
        and not isinstance(value, Volume)
    }
    if request.dtype != Request.dtype:
        chosen["encoding"] = request.dtype, request.range
    text = ascii(
        (sorted(chosen.items()), request.strengths, request.shape, request.voxel, request.origin)
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
