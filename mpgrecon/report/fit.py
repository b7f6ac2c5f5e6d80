"""The page's section on each volume's verdict, with a picture of its residuals."""

import re
import zlib
from html import escape
from typing import Any

import numpy as np

from ..alignment.pose import NAMES, WAYS
from ..audit.pictures import unpacked_residuals
from .charts import Curve, chart
from .pictures import Plane, Window, data_url
from .tables import cell

OPTION = re.compile(r"--[A-Za-z][\w-]*")
COLOURS = "#0072b2", "#d55e00", "#009e73", "#56b4e9", "#e69f00", "#cc79a7", "#777777", "#aa9900"
INTRODUCTION = (
    "<h2>Verdicts</h2><p>Compare each result with FBP, which has more noise but hides nothing. The "
    "unexplained image is the FBP of the residuals. It is white where the readings hold matter "
    "that it lacks, and a good fit shows only noise and the sharpest edges.</p><p>The residuals "
    "are those of the middle rows, with views downwards and columns across. They are white where a "
    "reading is brighter than the image predicts. Upright stripes are rings, level ones are bad "
    "views, and broad patches are a wrong flat or geometry.</p>"
)
Shown = list[tuple[Plane, Window]]


def verdicts(fits: list[tuple[str, Any]], slices: list[Shown] | None = None) -> str:
    """The page's section on the verdicts, from each volume's label and `fit`, which another program
    may have written in any shape.

    `slices` has the planes to show above each, with their grey scales.
    """
    parts = [
        _one(label, fit, shown)
        for (label, fit), shown in zip(fits, slices or [[]] * len(fits), strict=True)
        if isinstance(fit, dict) and "verdict" in fit
    ]
    return INTRODUCTION + "".join(parts) if parts else ""


def _one(label: str, fit: dict[str, Any], shown: Shown) -> str:
    findings = fit.get("findings") if isinstance(fit.get("findings"), list) else []
    items = [_item(each) for each in findings or [] if isinstance(each, dict)]
    listed = f"<ul>{''.join(items)}</ul>" if items else "<p>Nothing was found to correct.</p>"
    heading = f"<h3>{escape(label)}: {escape(cell(fit['verdict']))}</h3>"
    figures = "".join(
        f'<figure><img alt="{escape(plane.name)}" src="{data_url(plane.picture(window))}">'
        f"<figcaption>{escape(plane.label)}</figcaption></figure>"
        for plane, window in shown
    )
    below = f"{_picture(fit.get('picture'))}{_checks(fit.get('checks'))}"
    return (
        f"{heading}{listed}"
        + f"<div class='fit beside'>{figures}</div>" * bool(figures)
        + f"<div class='fit'>{below}</div>{_motion(fit.get('motion'))}"
    )


def _motion(table: Any) -> str:
    try:
        views = np.array([line["view"] for line in table], float)
        terms = [np.array([line.get(name, 0) for line in table], float) for name in NAMES]
    except (AttributeError, KeyError, TypeError, ValueError):
        return ""
    curves = [
        Curve(way, views, term, colour)
        for way, term, colour in zip(WAYS, terms, COLOURS, strict=True)
        if term.shape == views.shape and term.any() and np.isfinite(term + views).all()
    ]
    return chart(curves, "view", "fitted motion (pixels)") if curves else ""


def _checks(checks: Any) -> str:
    rows = []
    for name, entry in sorted(checks.items()) if isinstance(checks, dict) else ():
        if isinstance(entry, dict):
            value, limit, unit = (entry.get(key) for key in ("value", "limit", "unit"))
            words = f"{_short(value)} {cell(unit)}, with a limit of {_short(limit)}"
            texts = name, entry.get("status"), entry.get("reason") if value is None else words
            rows.append("".join(f"<td>{escape(cell(text))}</td>" for text in texts))
    head = "<tr><th>check</th><th>result</th><th>figure</th></tr>"
    table = (
        f"<div class='wide'><table>{head}{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"
    )
    return table if rows else ""


def _short(value: Any) -> str:
    return f"{round(value, 2):g}" if isinstance(value, int | float) else cell(value)


def _item(finding: dict[str, Any]) -> str:
    words = "; ".join(
        cell(finding[key]) for key in ("message", "done", "remedy") if finding.get(key)
    )
    grade = "" if finding.get("severity") == "note" else f" ({cell(finding.get('severity'))})"
    words = OPTION.sub(r"<code>\g<0></code>", escape(words))  # so that no line breaks within one
    return f"<li><b>{escape(cell(finding.get('cause')) + grade)}</b>: {words}.</li>"


def _picture(picture: Any) -> str:
    try:
        values, top = unpacked_residuals(picture), float(picture["range"])
        source = data_url(Plane("residuals", values, 0.6).picture((-top, top)))
    except (KeyError, TypeError, ValueError, zlib.error):
        return ""
    return (
        f'<figure><img alt="residuals" src="{source}"><figcaption>From −{top:.3g} (black) to '
        f"{top:.3g} (white) standard deviations.</figcaption></figure>"
    )
