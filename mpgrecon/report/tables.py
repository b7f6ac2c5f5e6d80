"""The figures of several volumes as a table, JSON lines or CSV."""

import csv
import io
import json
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
}
TEXT_COLUMNS = 2
Row = dict[str, Any]


def render(rows: list[Row], format: str) -> str:
    """Rows with the keys of HEADINGS, as "table", "json" or "csv"."""
    if format == "json":
        return "".join(
            json.dumps(plain({key: row.get(key) for key in HEADINGS})) + "\n" for row in rows
        )
    return _as_csv(rows) if format == "csv" else _as_table(rows)


def cell(value: Any) -> str:
    """A value as one line of text."""
    if value is None:
        return "-"
    return f"{value:.2f}" if isinstance(value, float) else printable(str(value))


def figure(row: Row, key: str) -> Any:
    """A row's value for a table that people read. SSIM lies near 1, and needs more digits."""
    value = row.get(key)
    return f"{value:.4f}" if key == "ssim" and value is not None else value


def _as_table(rows: list[Row]) -> str:
    lines = [
        list(HEADINGS.values()),
        *([cell(figure(row, key)) for key in HEADINGS] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(
        "  ".join(
            text.ljust(widths[k]) if k < TEXT_COLUMNS else text.rjust(widths[k])
            for k, text in enumerate(line)
        )
        + "\n"
        for line in lines
    )


def _as_csv(rows: list[Row]) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(value, str) and value.lstrip(" ").startswith(
            ("=", "+", "-", "@", "\t", "\r", "\n")
        )
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(HEADINGS)
    writer.writerows([inert(row.get(key)) for key in HEADINGS] for row in rows)
    return text.getvalue()
