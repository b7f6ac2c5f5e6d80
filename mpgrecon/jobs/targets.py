"""The names of a run's volumes, and of the files that go beside them."""

import json
import os
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ..errors import InputError
from ..io.formats import folder_format, format_named, split_ending
from ..io.paths import is_dicom
from ..io.scans.frame_names import LEAST_SCAN, images_in, is_pattern
from ..registry import FORMATS

LARGEST_REPORT = 64 << 20  # bytes; a larger file in a report's place is not ours
DEEPEST_PREFIX = 4  # folders that may tell scans of one name apart


@dataclass(frozen=True)
class Target:
    """One volume, and the files that go beside it.

    Those share its stem: two.json for two.h5. Where another volume has that stem, they have the
    whole name: two.tif.json. `apart` asks for that because the other is only being made.
    `chosen_report` keeps a choice, once it is made, from following the folder's content.
    """

    path: Path
    format: str
    apart: bool = False
    chosen_report: Path | None = None

    def beside(self, ending: str) -> Path:
        """The stem with another ending."""
        return self.path.with_name(split_ending(self.path)[0] + ending)

    def after(self, ending: str) -> Path:
        """The whole name with a further ending."""
        own = "" if split_ending(self.path)[1] else f".{self.format}"
        return self.path.with_name(self.path.name + own + ending)

    @property
    def report(self) -> Path:
        """The JSON report."""
        if self.chosen_report:
            return self.chosen_report
        plain, whole = self.beside(".json"), self.after(".json")
        if _volume_of(whole) == self.path.name:
            return whole
        owner = _volume_of(plain)
        if owner and _is_namesake(self.path, owner):
            return plain if owner == self.path.name else whole
        return whole if self.apart else plain

    @property
    def preview(self) -> Path:
        """The PNG."""
        return self.report.with_suffix(".png")

    @property
    def noise_map(self) -> Path:
        """The volume of standard deviations, in the same format."""
        return self.beside("_noise" + split_ending(self.path)[1])

    def record(self) -> dict[str, str]:
        """The text entries of an earlier report in this place, if there is one."""
        return _record(self.report)

    @property
    def verdict(self) -> str | None:
        """The verdict in the report, if there is one."""
        try:
            return json.loads(self.report.read_text())["fit"]["verdict"]
        except (OSError, ValueError, LookupError, TypeError):
            return None

    @property
    def stamps(self) -> dict[str, str] | None:
        """The stamps of the inputs, if the report has them."""
        try:
            return dict(json.loads(self.report.read_text())["input_stamps"])
        except (OSError, ValueError, LookupError, TypeError):
            return None

    @property
    def has_report(self) -> bool:
        """Whether the report in this place is ours, for a volume of this stem."""
        return split_ending(Path(_volume_of(self.report)))[0] == split_ending(self.path)[0] != ""


def _record(report: Path) -> dict[str, str]:
    try:
        small = report.is_file() and report.stat().st_size <= LARGEST_REPORT
        found = json.loads(report.read_text()) if small else {}
        return {key: value for key, value in found.items() if isinstance(value, str)}
    except (OSError, ValueError, AttributeError):
        return {}


def _volume_of(report: Path) -> str:
    return Path(_record(report).get("volume", "")).name


def _is_namesake(volume: Path, name: str) -> bool:
    other = volume.with_name(name)
    return split_ending(other)[0] == split_ending(volume)[0] and os.path.exists(other)


def is_folder(output: str) -> bool:
    """Whether -o names a folder to write into, and not a volume that is one."""
    if split_ending(Path(output))[2] == "zarr":
        return False
    is_plain = os.path.isdir(output) and not folder_format(Path(output))
    return output.endswith(("/", os.sep)) or is_plain


def _stem(path: Path) -> str:
    """A pattern goes by its folder, and a folder's name has no ending."""
    if is_pattern(path) or path.is_dir():
        return (path if path.is_dir() else path.parent).name or "scan"
    return split_ending(path)[0] if split_ending(path)[2] else path.stem


def distinct_stems(inputs: list[Path]) -> list[str]:
    """Each input's stem, prefixed with as many of its folders as tell it from the others."""
    whole = [Path(os.path.abspath(path)) for path in inputs]
    stems = [_stem(path) for path in whole]
    names = list(stems)
    for depth in range(1, DEEPEST_PREFIX + 2):
        seen = Counter(name.casefold() for name in names)
        for index, path in enumerate(whole):
            if seen[names[index].casefold()] > 1:
                folders = "_".join(path.parts[1:-1][-depth:])
                # Files that differ only in their ending or case are told apart by a checksum.
                checksum = f"{zlib.crc32(os.fsencode(path)):08x}"
                names[index] = (
                    f"{folders}_{stems[index]}"
                    if depth <= DEEPEST_PREFIX
                    else f"{stems[index]}_{checksum}"
                )
    return names


def require_distinct_scans(inputs: list[Path]) -> None:
    """Each file of a DICOM series stands for all of it, so `*.dcm` would solve it once a view."""
    for folder, count in Counter(path.parent for path in inputs).items():
        named = (path for path in inputs if path.parent == folder)
        if count >= LEAST_SCAN and all(map(is_dicom, islice(named, LEAST_SCAN))):
            raise InputError(
                f"{count} DICOM files of {folder} are named", "name the folder instead"
            )


def targets_for(
    inputs: list[Path], output: str | None, format: str | None, method: str, strengths: list[float]
) -> list[list[Target]]:
    """For each input, one target for each strength."""
    suffixes = _suffixes(strengths)
    implied = split_ending(Path(output))[2] if output else None
    if output is None or is_folder(output) or (len(inputs) > 1 and not Path(output).suffix):
        format = format or "hdf5"
        bases = [
            (Path(output or ""), f"{stem}_{method}", format_named(format).endings[0])
            for stem in distinct_stems(inputs)
        ]
    elif len(inputs) > 1:
        raise InputError(
            f"-o names the one file {output} for {len(inputs)} scans", "name a folder, ending in /"
        )
    elif format and implied and format != implied:
        raise InputError(
            f"{output} ends like {implied} but --format is {format}", "change one of them"
        )
    else:
        stem, ending, _ = split_ending(Path(output))
        format = format or implied or folder_format(Path(output))
        if format is None and Path(output).suffix:
            raise InputError(
                f"the ending of {output} names no format",
                "use .h5, .tif, .nii.gz, .zarr or .mha, or give --format",
            )
        if format is None or (FORMATS[format].endings[0] and not Path(output).suffix):  # bare
            return targets_for(inputs, output + os.sep, format, method, strengths)
        bases = [(Path(output).parent, stem, ending)]
    return [
        [Target(folder / f"{stem}{suffix}{ending}", format) for suffix in suffixes]
        for folder, stem, ending in bases
    ]


def _suffixes(strengths: list[float]) -> list[str]:
    """Six digits of each strength, or all of them where six would not tell it from another."""
    if len(strengths) == 1:
        return [""]
    short = [f"{strength:g}" for strength in strengths]
    return [
        f"_s{text if short.count(text) == 1 or float(text) == strength else repr(strength)}"
        for text, strength in zip(short, strengths, strict=True)
    ]


def is_done(target: Target, scan: Path) -> bool:
    """Whether a volume exists, and did not come from another scan of the same name."""
    if not os.path.exists(target.path):
        return False
    source = Path(target.record().get("input", scan))
    if source.exists() and scan.exists() and not source.samefile(scan):
        raise InputError(
            f"{target.path} was made from {source}, not from {scan}",
            "choose another output with -o",
        )
    return True


def has_command(target: Target, scan: Path, command: str) -> bool:
    """Whether this command wrote the volume from this scan."""
    record = target.record()
    asked = command, str(scan.absolute())
    return (record.get("command"), record.get("input")) == asked and target.path.exists()


def was_made_by(target: Target, scan: Path, command: str) -> bool:
    """Like `has_command`, if the scan is also no newer. `changed_inputs` looks at every input."""
    # A folder's own time changes with the volumes that are written into it.
    files = images_in(scan) or ([scan] if scan.exists() else [])
    files = [path for path in files if path.absolute() != target.path.absolute()]
    return (
        has_command(target, scan, command)
        and bool(files)
        and all(target.path.stat().st_mtime >= path.stat().st_mtime for path in files)
    )
