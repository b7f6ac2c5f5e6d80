"""What a command line asks of every scan in it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ..geometry import Geometry
from ..grid import Grid
from ..io.read_options import ReadOptions
from ..renaming import formerly
from ..settings import Settings
from .checkpoint import CheckpointPolicy
from .protection import Inputs

Triple = tuple[float, float, float]


@formerly(safety="policy")
@dataclass(frozen=True)
class Request:
    """The options of `recon`. `inputs` are the files that it names, which are never replaced.

    `shape`, `voxel` and `origin` are (z, y, x), the last two in mm. `max_memory` is in bytes.
    """

    settings: Settings
    strengths: list[float]
    reading: ReadOptions
    policy: CheckpointPolicy
    shape: tuple[int, int, int] | None = None
    voxel: Triple | None = None
    origin: Triple | None = None
    max_memory: int | None = None
    force: bool = False
    preview: bool = False
    command: str = ""
    inputs: list[Path] = field(default_factory=list)
    strict: bool = False
    threads: int = 1  # that the memory is planned for
    other_files: dict[str, list[Path]] = field(default_factory=dict)  # by option, such as --config
    stamps: dict[str, str] = field(default_factory=dict)  # of those, from when they were read
    dtype: str = "float32"
    range: tuple[float, float] | None = None  # of whole numbers

    @cached_property
    def protected(self) -> Inputs:
        """The inputs and whatever they link to, looked up once for a whole batch."""
        return Inputs(self.inputs)

    def grid(self, geometry: Geometry, default: Grid | None, middle_z: float | None = None) -> Grid:
        """A new voxel size keeps the field of view, and a new shape keeps the voxel size.

        Without an origin it is centred on `middle_z`, or else on the scan.
        """
        middle_z = geometry.middle_z if middle_z is None else middle_z
        base = default or geometry.default_grid()
        if not (self.shape or self.voxel or self.origin):
            return base.placed(middle_z)
        voxel = Grid(base.shape, self.voxel or base.voxel_size).voxel_size
        sides = zip(base.shape, base.voxel_size, voxel, strict=True)
        shape = [max(1, round(count * old / new)) for count, old, new in sides]
        shape[0] = 1 if geometry.is_fan else shape[0]
        return Grid(self.shape or shape, voxel, self.origin).placed(middle_z)
