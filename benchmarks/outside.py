"""The yardstick: the default on every measured scan and on XCIST's, with one sheet for each.

A sheet has FBP, the default's image and what that leaves unexplained. Look at them all after any
change to the model. LOOKS has a model-labelled judgement of each, made by eye from its sheet. No
image that looks wrong may be good, and none that looks right may be poor.
"""

import hashlib
import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import xcist
from common import RESULTS, parser, print_table, public_data, remembered

LOGGED = "--data-kind line-integrals"
# The path in the folder of public data, and the options that its file cannot state.
MEASURED = {
    "tooth": "tooth.h5",
    "diamond": "diamond_i13.nxs",
    "thorax": "thorax_low_count.h5",
    "walnut": "walnut_cone.h5",
    "dendrites": f"real/dendrites.tif --theta-path {{data}}/real/dendrites_angles.txt {LOGGED}",
    "wood": f"real/wood.tif --angles 0,360 {LOGGED}",
    "neutron_phantom": f"real/neutron_phantom.tif --angles 0,359.68 --pixel-size 0.029 {LOGGED}",
    "drifting_stage": f"real/drifting_stage.tif --angles 0,180 {LOGGED}",
    # Whole, it converges slowly, and would take longer than all the other scans.
    "slits": "real/slits.tif --angles 0,749 --iterations 10",
    "slits_cropped": "real/slits.tif --angles 0,749 --columns 230:930",
    "scanning_probe": "real/scanning_probe.h5",
    "gamma_spots": "real/gamma_spots.h5",
}
# What is wrong with each image, or None.
LOOKS = {
    **dict.fromkeys(("tooth", "diamond", "thorax", "walnut", "scanning_probe", "gamma_spots")),
    **dict.fromkeys(("wood", "neutron_phantom", "skull_70keV", "neck_70keV_8mAs", "skull_80kVp")),
    **dict.fromkeys(("pelvis_10mAs", "pelvis_200mAs", "hips_200mAs"), "too dark throughout"),
    "dendrites": "faint broad rings",
    "drifting_stage": "faint streaks",
    **dict.fromkeys(("slits", "slits_cropped"), "mottled"),
    **dict.fromkeys(("water_200mAs", "inserts_200mAs", "inserts_5mAs"), "a bright middle"),
    "inserts_no_bowtie_200mAs": "a dark middle",
    "swapped_mid_scan_200mAs": "streaks; half-filled inserts",
    "skull_fillings": "flares",
    "neck_scatter": "too dark throughout",
    "neck_afterglow": "uneven shading",
}
# XCIST's scans depend only on the file that makes them.
SCANS = (
    Path("results") / f"xcist-{hashlib.sha256(Path(xcist.__file__).read_bytes()).hexdigest()[:10]}"
)


def command_lines():
    data = shlex.quote(str(public_data()))
    lines = {name: f"{data}/{line.format(data=data)}" for name, line in MEASURED.items()}
    lines |= {
        path.stem: shlex.quote(str(path)) for path in sorted(public_data().glob("xcist/*.h5"))
    }
    return lines | {name: str(SCANS / f"{name}.h5") for name in xcist.CASES}


def outcome(name, line, arguments):
    if name in xcist.CASES and not Path(line).exists():
        xcist.store_scan(name, Path(line))
    volume, start = RESULTS / "outside" / f"{name}.h5", time.perf_counter()
    words = [*shlex.split(line), "-o", str(volume), "--preview", "--force", "--quiet"]
    words += [
        "--device",
        arguments.device,
        *["--threads", str(arguments.threads)] * bool(arguments.threads),
    ]
    subprocess.run(
        [sys.executable, "-m", "mpgrecon", "recon", *words], check=True, stdout=subprocess.DEVNULL
    )
    fit = json.loads(volume.with_suffix(".json").read_text())["fit"]
    return {
        "verdict": fit["verdict"],
        "causes": [each["cause"] for each in fit["findings"] if each["severity"] != "note"],
        "failed": [check for check, entry in fit["checks"].items() if entry["status"] == "failed"],
        "seconds": time.perf_counter() - start,
    }


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="only these scans")
    arguments, rows, misled = options.parse_args(), [], []
    (RESULTS / "outside").mkdir(parents=True, exist_ok=True)
    for name, line in command_lines().items():
        if arguments.names and name not in arguments.names:
            continue
        found = remembered("outside", f"{name}.outcome", lambda: outcome(name, line, arguments))  # noqa: B023
        looks, verdict = LOOKS.get(name, "not judged"), found["verdict"]
        misled += [name] * (verdict == ("good" if looks else "poor"))
        listed = (", ".join(dict.fromkeys(found[key])) for key in ("failed", "causes"))
        rows.append([name, looks or "right", verdict, *listed, found["seconds"]])
    print_table(["scan", "by eye", "verdict", "failed checks", "causes", "seconds"], rows)
    print(f"the sheets are in {RESULTS / 'outside'}; the verdict misleads on: {misled or 'none'}")


if __name__ == "__main__":
    main()
