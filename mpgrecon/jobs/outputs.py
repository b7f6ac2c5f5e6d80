"""Where results go, and what may be replaced."""

import json
import os
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..io.atomic import require_writable
from ..io.formats import ENDINGS, split_ending
from ..io.volumes import is_series


@dataclass(frozen=True)
class Target:
    """One volume, and the files that go beside it."""

    path: Path
    format: str

    def beside(self, ending: str) -> Path:
        return self.path.with_name(split_ending(self.path)[0] + ending)

    @property
    def report(self) -> Path:
        return self.beside(".json")

    def record(self) -> dict[str, str]:
        """The text entries of an earlier report in this place, if there is one."""
        try:
            found = json.loads(self.report.read_text())
            return {key: value for key, value in found.items() if isinstance(value, str)}
        except (OSError, ValueError, AttributeError):
            return {}

    @property
    def has_report(self) -> bool:
        """Whether the report in this place is ours, for this volume in any format."""
        volume = self.record().get("volume")
        return bool(volume) and split_ending(Path(str(volume)))[0] == split_ending(self.path)[0]


def is_folder(output: str) -> bool:
    return output.endswith(("/", os.sep)) or (os.path.isdir(output) and not is_series(Path(output)))


def distinct_stems(inputs: list[Path]) -> list[str]:
    """Each input's stem, prefixed with as many of its folders as tell it from the others."""
    whole = [Path(os.path.abspath(path)) for path in inputs]
    stems = [split_ending(path)[0] if split_ending(path)[2] else path.stem for path in whole]
    names = list(stems)
    for depth in range(1, 6):
        seen = Counter(name.casefold() for name in names)
        for index, path in enumerate(whole):
            if seen[names[index].casefold()] > 1:
                folders = "_".join(path.parts[1:-1][-depth:])
                # Files that differ only in their ending or case are told apart by a checksum.
                checksum = f"{zlib.crc32(os.fsencode(path)):08x}"
                names[index] = (
                    f"{folders}_{stems[index]}" if depth < 5 else f"{stems[index]}_{checksum}"
                )
    return names


def targets_for(
    inputs: list[Path], output: str | None, format: str | None, method: str, strengths: list[float]
) -> list[list[Target]]:
    """For each input, one target for each strength."""
    suffixes = [f"_s{strength:g}" for strength in strengths] if len(strengths) > 1 else [""]
    implied = split_ending(Path(output))[2] if output else None
    if output is None or is_folder(output) or (len(inputs) > 1 and not Path(output).suffix):
        format = format or "hdf5"
        bases = [
            (Path(output or ""), f"{stem}_{method}", ENDINGS[format][0])
            for stem in distinct_stems(inputs)
        ]
    elif len(inputs) > 1:
        raise InputError(
            f"-o names the one file {output} for {len(inputs)} scans; name a folder, ending in /"
        )
    elif format and implied and format != implied:
        raise InputError(
            f"{output} ends like {implied} but --format is {format}; change one of them"
        )
    else:
        stem, ending, _ = split_ending(Path(output))
        format = format or implied or ("dicom" if is_series(Path(output)) else None)
        if format is None and Path(output).suffix:
            raise InputError(
                f"the ending of {output} names no format; use .h5, .tif or .nii.gz, "
                "or give --format"
            )
        if format is None or (format != "dicom" and not Path(output).suffix):  # a bare name
            return targets_for(inputs, output + os.sep, format, method, strengths)
        bases = [(Path(output).parent, stem, ending)]
    return [
        [Target(folder / f"{stem}{suffix}{ending}", format) for suffix in suffixes]
        for folder, stem, ending in bases
    ]


def require_free(path: Path, inputs: list[Path], force: bool, *, probe: bool = True) -> None:
    """Refuse, before any work, a place that must not or cannot be written."""
    if os.path.exists(path):
        if any(os.path.exists(source) and os.path.samefile(path, source) for source in inputs):
            raise InputError(
                f"{path} is an input and is never replaced; choose another output with -o"
            )
        if not force:
            raise InputError(
                f"{path} exists; replace it with --force, or choose another output with -o"
            )
        if (
            not path.is_file()
            and not is_series(path)
            and (not path.is_dir() or any(path.iterdir()))
        ):
            raise InputError(
                f"{path} is not a file or a DICOM series and is never replaced; "
                "choose another output with -o"
            )
    if probe:
        require_writable(path)


def is_done(target: Target, scan: Path) -> bool:
    """Whether a volume exists, and did not come from another scan of the same name."""
    if not os.path.exists(target.path):
        return False
    source = Path(target.record().get("input", scan))
    if source.exists() and scan.exists() and not source.samefile(scan):
        raise InputError(
            f"{target.path} was made from {source}, not from {scan}; choose another output with -o"
        )
    return True


def was_made_by(target: Target, scan: Path, command: str) -> bool:
    """Whether this command wrote the volume from the scan as it now is."""
    record = target.record()
    return (
        (record.get("command"), record.get("input")) == (command, str(scan.absolute()))
        and target.path.exists()
        and scan.exists()
        and target.path.stat().st_mtime >= scan.stat().st_mtime
    )
