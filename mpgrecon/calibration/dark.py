"""The dark field: what each pixel reads with no beam."""

import numpy as np

from ..finding import Finding
from ..raw import Frames, Header
from .noise import unlit
from .sampling import Sampler
from .statistics import mean_frame


def check_lit_darks(
    darks: Frames | None, open_beam: np.ndarray, sampler: Sampler
) -> tuple[Frames | None, Finding]:
    """The darks that were taken with the shutter closed. `open_beam` is a frame in full light."""
    if darks is None:
        return None, Finding()
    bright = float(np.median(np.nan_to_num(open_beam, neginf=0)))
    closed = unlit(sampler.frames(darks), bright)
    return darks.select(closed), Finding(counts={"lit_darks": int((~closed).sum())})


def check_dark(
    darks: Frames | None, header: Header, rows: range, columns: int, saturation: float | None
) -> tuple[np.ndarray, Finding]:
    """The mean of the darks in some rows, or else the header's one value, or else zero."""
    if darks is not None:
        origin = f"mean of {darks.shape[0]} in {darks.name}"
        return mean_frame(darks, rows, saturation), Finding({"dark": origin})
    origin = "absent: taken as zero" if header.dark_value is None else header.origin("dark_value")
    dark = np.full((len(rows), columns), header.dark_value or 0.0, np.float32)
    return dark, Finding({"dark": origin})
