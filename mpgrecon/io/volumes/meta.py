"""MetaImage volumes of attenuation. ITK's axes are ours."""

import json
from pathlib import Path

import numpy as np

from ...volume import Volume
from ..levels import Levels, slice_of
from ..metaimage import MetaImage
from ..provenance import describe, from_description
from .orientation import aligned, foreign_volume

LINE = 200  # letters of our description in one key; older ITKs read no more than 255


def write(volume: Volume, path: Path, levels: Levels | None = None) -> None:
    """Write the header and the voxels straight to one file."""
    grid, ours = volume.grid, describe(volume) | ({"levels": vars(levels)} if levels else {})
    for bulky in ("audit", "history", "fit"):  # the report has them
        ours["provenance"].pop(bulky, None)
    text = json.dumps(ours, separators=(",", ":"))
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": "1 0 0 0 1 0 0 0 1",
        "Offset": " ".join(map(str, grid.start[::-1])),
        "ElementSpacing": " ".join(map(str, grid.voxel_size[::-1])),
        "mpgrecon": f"attenuation in {volume.units}"
        + (f" = {levels.low!r} + {levels.step!r} * value" if levels else ""),
        # The bars keep the ends of each part, which a reader would strip.
        **{f"mpgrecon_{k // LINE}": f"|{text[k : k + LINE]}|" for k in range(0, len(text), LINE)},
        "DimSize": " ".join(map(str, grid.shape[::-1])),
        "ElementType": "MET_USHORT" if levels else "MET_FLOAT",
        "ElementDataFile": "LOCAL",
    }
    with open(path, "wb") as file:
        file.write("".join(f"{key} = {value}\n" for key, value in fields.items()).encode())
        for z in range(grid.shape[0]):
            file.write(slice_of(volume, z, levels).astype("<u2" if levels else "<f4").tobytes())


def read(path: Path) -> Volume:
    """A volume of attenuation or of HU on any axes, as attenuation (z, y, x)."""
    image = MetaImage.of(path)
    data, grid = aligned(image.pixels(), image.steps[::-1], image.origin, str(path))
    parts = (image.fields.get(f"mpgrecon_{k}", "") for k in range(len(image.fields)))
    ours = from_description("".join(part[1:-1] for part in parts))
    # ITK keeps our keys through a change of type.
    if not ours or ("levels" in ours) != (data.dtype.kind == "u"):
        return foreign_volume(data, grid, "mm", path)
    data = Levels(**ours["levels"]).values(data) if "levels" in ours else data.astype(np.float32)
    return Volume(data, grid, ours["units"], ours["mu_water"], ours["provenance"])
