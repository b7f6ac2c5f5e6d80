"""What `recon` writes for one scan: each volume, its report and its preview."""

import json
import logging
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.atomic import remove_partials, store_text
from ..io.provenance import plain
from ..io.scans import ScanFile
from ..io.volumes.api import encoded, store_volume
from ..report.metrics import errors
from ..report.truths import checksum
from ..volume import MU_WATER, Volume
from .checkpoint import WorkFiles
from .outputs import Outputs, Store
from .request import Request
from .targets import Target

log = logging.getLogger(__name__)


def claim_results(outputs: Outputs, targets: list[Target], request: Request) -> list[Target]:
    """Lock and claim all that a scan will write. Returns the targets, as they are now named."""
    # In one order, so that of two runs that overlap, one gets all.
    for target in sorted(targets, key=lambda target: target.path):
        outputs.lock(target.path)
    # A run that makes a volume of the same stem holds the lock of its report.
    targets = [
        replace(target, apart=True)
        if outputs.holds(target.path) and not outputs.try_lock(target.beside(".json"))
        else target
        for target in targets
    ]
    work = WorkFiles.of(targets[0])
    unfinished = work.files()
    for path in unfinished:
        outputs.claim(path, replace=True)
    if unfinished and not (request.policy.resume or request.force):
        place = work.checkpoint if work.checkpoint in unfinished else work.slab_folder
        raise InputError(
            f"{place} holds an unfinished run", "go on with --resume, or start again with --force"
        )
    for target in targets:
        outputs.claim(target.path, replace=bool(unfinished))
        # A report without its volume is left from a run that was killed between the two.
        outputs.claim(target.report, replace=bool(unfinished) or target.has_report)
        if request.preview:
            from ..report.sheet import is_ours

            left = target.has_report and is_ours(target.preview)
            outputs.claim(target.preview, replace=bool(unfinished) or left)
        if request.settings.noise_map:
            left = target.has_report and "noise_map" in target.record()
            outputs.claim(target.noise_map, replace=bool(unfinished) or left)
        if outputs.holds(target.path):
            remove_partials(target.noise_map)
            remove_partials(target.report)
            remove_partials(target.preview)
        if target.report != target.beside(".json"):
            log.info(
                "%s is another volume's; the report goes to %s",
                target.beside(".json"),
                target.report,
            )
    if not request.policy.resume:
        work.discard()
    return [replace(target, chosen_report=target.report) for target in targets]


def write_result(
    outputs: Outputs, volume: Volume, target: Target, file: ScanFile, request: Request
) -> dict[str, Any]:
    """Write a volume of the scan in `file`, and return its report."""
    reading = {name: value for name, value in asdict(request.reading).items() if value is not None}
    record = {"command": request.command, "input": str(file.path.absolute())} | volume.provenance
    record |= {"reading": reading, "input_stamps": request.stamps, "scan": file.findings()}
    record |= {
        "units": volume.units,
        "mu_water": volume.mu_water if has_hounsfield_scale(file) else None,
    }
    scores: dict[str, Any] = {}
    try:
        with file.watch.reading():
            if (truth := file.truth()) is not None:
                record["truth_checksum"] = checksum(truth)
                scores = errors(volume, truth)
    except InputError as error:  # never worth losing the volume for
        scores = {}
        log.warning("no figures against the truth: %s", error)
    noise, volume = volume.noise, replace(volume, provenance=record, noise=None)
    volume, levels = encoded(volume, target.format, request.dtype, request.range)
    report = {"volume": str(target.path)} | scores | volume.provenance
    report |= {} if noise is None else {"noise_map": str(target.noise_map)}
    report.pop("audit", None)  # its pictures are for pages, and `fit` has its figures
    companions: dict[Path, Store] = {
        target.report: partial(store_text, json.dumps(plain(report), indent=2) + "\n")
    }
    if request.preview:
        from ..report.beside import store_preview

        companions[target.preview] = partial(store_preview, volume)
    if noise is not None:
        about = {key: record[key] for key in ("version", "command", "method", "mu_water")}
        own = replace(
            volume, data=noise, provenance=about | {"noise_of": target.path.name}, model=None
        )
        name = target.noise_map
        companions[name] = partial(store_volume, own, target.format, name.name)
    store = partial(store_volume, volume, target.format, target.path.name, levels=levels)
    outputs.write(target.path, store, companions)
    return report


def has_hounsfield_scale(file: ScanFile) -> bool:
    """Whether water's attenuation is known in the scan's unit of length."""
    stated = file.options.mu_water is not None or file.mu_water != MU_WATER
    return file.nominal_geometry.unit == "mm" or stated
