"""The page's section on each volume's verdict, with a picture of its residuals."""

import re
import zlib
from html import escape
from typing import Any

from ..reconstruction.verdict import unpacked
from .pictures import Plane, data_url
from .tables import cell

OPTION = re.compile(r"--[A-Za-z][\w-]*")
INTRODUCTION = (
    "<h2>Verdicts</h2><p>Each picture has the residuals of the middle rows, with views downwards "
    "and columns across. It is white where a reading is brighter than the image predicts. A good "
    "fit shows noise, and at a high dose the object's sharpest edges. Upright stripes are rings, "
    "level ones are bad views, and broad patches are a wrong flat or geometry.</p>"
)


def verdicts(fits: list[tuple[str, Any]]) -> str:
    """From each volume's label and `fit`, which another program may have written in any shape."""
    parts = [_one(label, fit) for label, fit in fits if isinstance(fit, dict) and "verdict" in fit]
    return INTRODUCTION + "".join(parts) if parts else ""


def _one(label: str, fit: dict[str, Any]) -> str:
    findings = fit.get("findings") if isinstance(fit.get("findings"), list) else []
    items = [_item(each) for each in findings or [] if isinstance(each, dict)]
    listed = f"<ul>{''.join(items)}</ul>" if items else "<p>Nothing was found to correct.</p>"
    heading = f"<h3>{escape(label)}: {escape(cell(fit['verdict']))}</h3>"
    return f"{heading}<div class='fit'>{_picture(fit.get('picture'))}{listed}</div>"


def _item(finding: dict[str, Any]) -> str:
    words = "; ".join(
        cell(finding[key]) for key in ("message", "done", "remedy") if finding.get(key)
    )
    grade = "" if finding.get("severity") == "note" else f" ({cell(finding.get('severity'))})"
    words = OPTION.sub(r"<code>\g<0></code>", escape(words))  # so that no line breaks within one
    return f"<li><b>{escape(cell(finding.get('cause')) + grade)}</b>: {words}.</li>"


def _picture(picture: Any) -> str:
    try:
        values, top = unpacked(picture), float(picture["range"])
        source = data_url(Plane("residuals", values, 0.6).picture((-top, top)))
    except (KeyError, TypeError, ValueError, zlib.error):
        return ""
    return (
        f'<figure><img alt="residuals" src="{source}"><figcaption>From −{top:.3g} (black) to '
        f"{top:.3g} (white) standard deviations.</figcaption></figure>"
    )
