"""What `recon` says of a scan: what was found in it, and how its run ended."""

import logging
from typing import Any

from ..audit.checks import NOT_APPLICABLE
from ..finding import Diagnosis
from ..io.scans import ScanFile

log = logging.getLogger(__name__)


def log_findings(file: ScanFile) -> None:
    """The main values of the calibration, and whatever gets no weight."""
    found = file.findings()
    values = {name: entry["value"] for name, entry in found["values"].items()}
    log.info(
        "%s: %s, %d views of %d x %d; centre %.2f, I0 %s, sigma %.3g, gain %.3g",
        file.path, values["beam"], *found["shape"], values["center_column"],
        f"{values['I0']:.4g}" if values["I0"] else "per view", values["sigma"], values["gain"],
    )  # fmt: skip
    if counts := ", ".join(
        f"{count} {name.replace('_', ' ')}" for name, count in found["counts"].items() if count
    ):
        log.info("%s: %s", file.path, counts)


def log_outcome(report: dict[str, Any]) -> None:
    """One line for a volume's report, after a warning if it has not converged, and its verdict."""
    words = []
    if "converged" in report:
        words.append("prior {prior}, lambda {lambda:.4g}".format_map(report["settings"]))
        words.append(f"{'converged in ' * report['converged']}{report['iterations']} iterations")
    if report.get("stalled"):
        log.warning(
            "not converged: the solver stalled, perhaps far from the minimiser; "
            "leave --mu1, --mu2 and --mu3 at their defaults"
        )
    elif not report.get("converged", True):
        log.log(
            logging.WARNING if report["settings"]["tol"] else logging.INFO,
            "not converged: stopped at the limit of %d iterations; run again with more "
            "--iterations, and with this volume as --init to start from it",
            report["iterations"],
        )
    words.append(f"{report['seconds']:.1f} s")
    if "rmse_hu" in report:
        words.append(f"RMSE {report['rmse_hu']:.1f} HU")
    log.info("%s: %s", report["method"], ", ".join(words))
    if encoding := report.get("encoding"):
        below, above = (100 * encoding[f"clipped_{side}"] for side in ("below", "above"))
        log.info(
            "0 to 65535 stand for %.6g to %.6g %s; %.3g%% of the voxels were clipped below that, "
            "and %.3g%% above",
            *encoding["range"], encoding["units"], below, above,
        )  # fmt: skip
    if "fit" in report:
        _log_verdict(report["fit"])


def _log_verdict(fit: dict[str, Any]) -> None:
    serious = [each for each in fit["findings"] if each["severity"] != "note"]
    for each in fit["findings"]:
        if each not in serious:
            log.info("note: %s", "; ".join(filter(None, (each["message"], each["done"]))))
    if serious:
        serious.sort(key=lambda each: each["severity"] != "poor")  # what decided the verdict first
        reasons = ". Also, ".join(str(Diagnosis(**each)) for each in serious)
        warned = {each["cause"] for each in serious} == {"convergence"}
        level = logging.INFO if warned else logging.WARNING
        log.log(level, "verdict: %s, as %s", fit["verdict"], reasons)
    else:
        checks = fit["checks"]
        spared = [name for name, each in checks.items() if each["status"] == NOT_APPLICABLE]
        passed = ", ".join(name for name in checks if name not in spared)
        log.info(
            "checks passed: %s",
            passed + f"; these do not apply: {', '.join(spared)}" * bool(spared),
        )
        log.info("verdict: good")
