"""The frames and the header of one scan."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..renaming import formerly
from ..volume import Volume
from .frames import Frames
from .header import Header


@formerly(
    values="header.stated",
    origins="header.origins",
    warnings="header.warnings",
    offer="header.offer",
    insist="header.insist",
)
@dataclass
class RawScan:
    """What a reader finds, before any of it is interpreted.

    `format` names the kind of file. `readings` has a frame for each view, and the flats and darks
    have frames of the same size. `truth` fetches the object of a simulated scan.
    """

    format: str
    readings: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    header: Header = field(default_factory=Header)
    truth: Callable[[], Volume | None] = field(default=lambda: None)
