"""Rows of figures as a table, JSON lines, CSV or HTML."""

import csv
import io
import json
from html import escape
from typing import Any

from ..errors import printable
from ..io.provenance import plain

HEADINGS = {
    "volume": "volume",
    "method": "method",
    "rmse_hu": "RMSE (HU)",
    "snr_db": "SNR (dB)",
    "bias_hu": "bias (HU)",
    "ssim": "SSIM",
    "psnr_db": "PSNR (dB)",
}
# Keys with no heading are only for programs.
REGIONS = {
    "volume": "volume",
    "method": "",
    "region": "region",
    "voxels": "voxels",
    "attenuation": "attenuation",
    "mean_hu": "mean (HU)",
    "deviation_hu": "deviation (HU)",
    "contrast_hu": "contrast (HU)",
    "cnr": "CNR",
    "uniformity_hu": "uniformity (HU)",
}
TASK = {
    "volume": "",
    "method": "method",
    "region": "region",
    "I0": "I0",
    **{"d_prime": "d′", "d_prime_ci": ""},
    **{"contrast_hu": "contrast (HU)", "contrast_hu_ci": ""},
    **{"ttf50": "TTF50", "ttf50_ci": "", "ttf10": "", "ttf10_ci": ""},
    **{"noise_hu": "noise (HU)", "noise_hu_ci": ""},
    **{"nps_frequency": "NPS mean f", "nps_frequency_ci": ""},
    "repeats": "repeats",
    "total_cnr": "total CNR",
}
LISTS = "volumes", "nps", "ttf"  # only JSON has them
TEXTS = "volume", "method", "region"
DIGITS = {"ssim": ".4f", "attenuation": ".5g", "I0": ".4g", "nps_frequency": ".3f", "ttf50": ".3f"}
Row = dict[str, Any]


def render(rows: list[Row], format: str, headings: dict[str, str] = HEADINGS) -> str:
    """Rows with the keys of some `headings`, as "table", "json" or "csv"."""
    if format == "json":
        keys = [*headings, *(key for key in LISTS if rows and key in rows[0])]
        return "".join(
            json.dumps(plain({key: row.get(key) for key in keys})) + "\n" for row in rows
        )
    return _as_csv(rows, headings) if format == "csv" else _as_table(rows, headings)


def cell(value: Any) -> str:
    """A value as one line of text."""
    if value is None:
        return "-"
    return f"{value:.2f}" if isinstance(value, float) else printable(str(value))


def figure(row: Row, key: str) -> Any:
    """A row's value for a table that people read, with its own digits and any interval."""
    numbers = [each for each in (row.get(key), row.get(f"{key}_ci")) if each is not None]
    if not isinstance(row.get(key), float) or (key not in DIGITS and len(numbers) < 2):
        return row.get(key)
    return " ± ".join(format(each, DIGITS.get(key, ".2f")) for each in numbers)


def part_of(record: Any, *keys: str) -> Any:
    """An entry of a provenance, which another program may have written in any shape."""
    for key in keys:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def as_html(rows: list[Row], headings: dict[str, str]) -> str:
    """The table that people read."""
    return html_table(_lines(rows, headings))


def html_table(lines: list[list[str]]) -> str:
    """The first line is the heading."""
    rows = (
        "".join(f"<{tag}>{escape(text)}</{tag}>" for text in line)
        for tag, line in zip(["th"] + ["td"] * len(lines), lines, strict=False)
    )
    return f"<div class='wide'><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def _lines(rows: list[Row], headings: dict[str, str]) -> list[list[str]]:
    keys = [key for key in headings if headings[key]]
    return [
        [headings[key] for key in keys],
        *([cell(figure(r, key)) for key in keys] for r in rows),
    ]


def _as_table(rows: list[Row], headings: dict[str, str]) -> str:
    lines, is_text = _lines(rows, headings), [key in TEXTS for key in headings if headings[key]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(
        "  ".join(
            text.ljust(widths[k]) if is_text[k] else text.rjust(widths[k])
            for k, text in enumerate(line)
        )
        + "\n"
        for line in lines
    )


def _as_csv(rows: list[Row], headings: dict[str, str]) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(value, str) and value.lstrip(" ").startswith(
            ("=", "+", "-", "@", "\t", "\r", "\n")
        )
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(headings)
    writer.writerows([inert(row.get(key)) for key in headings] for row in rows)
    return text.getvalue()
