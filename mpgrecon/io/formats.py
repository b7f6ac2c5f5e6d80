"""The volume formats and their endings. Imports nothing heavy, for the command line's help."""

from pathlib import Path

# The first ending is the one that we write. A DICOM series is a folder, and needs none.
ENDINGS = {
    "hdf5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "tiff": (".tif", ".tiff"),
    "nifti": (".nii.gz", ".nii"),
    "dicom": ("", ".dcm"),
}
IN_HOUNSFIELD = ("nifti", "dicom")


def split_ending(path: Path) -> tuple[str, str, str | None]:
    """A name's stem, its known ending in the case written, and the format that this implies."""
    for name, endings in ENDINGS.items():
        for ending in filter(None, endings):
            if path.name.lower().endswith(ending):
                return path.name[: -len(ending)], path.name[-len(ending) :], name
    return path.name, "", None
