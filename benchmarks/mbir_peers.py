"""svmbir and mbirjax behind one call: (line integrals, weights, sharpness, patience) → image.

`patience` is 1 for the peer's own stopping rule, and more for a stricter one. The image is
(z, y, x), up to a turn or a flip of the plane.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mpgrecon import Scan

Peer = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]


def svmbir_peer(scan: Scan, threads: int | None, cache: Path) -> Peer:
    import svmbir

    g, (_, ny, nx) = scan.geometry, scan.grid.shape
    fan = {
        "geometry": "fan-curved",
        "dist_source_detector": g.source_to_detector,
        "magnification": g.magnification,
    }

    def solve(
        integrals: np.ndarray, weights: np.ndarray, sharpness: float, patience: float
    ) -> np.ndarray:
        return svmbir.recon(
            integrals,
            np.radians(g.angles),
            weights=weights,
            sharpness=sharpness,
            stop_threshold=0.02 / patience,
            num_rows=ny,
            num_cols=nx,
            delta_channel=g.column_pitch,
            delta_pixel=scan.grid.voxel_size[2],
            center_offset=g.center_column - (g.columns - 1) / 2,
            num_threads=threads,
            svmbir_lib_path=str(cache),
            verbose=0,
            **(fan if g.is_cone else {}),
        )

    return solve


def mbirjax_peer(scan: Scan, threads: int | None, cache: Path) -> Peer:
    """For a centred flat detector and cubic voxels. It chooses its own threads and cache."""
    # Its default of one virtual device a core is slower on two cores.
    os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    import mbirjax

    g, (nz, ny, nx) = scan.geometry, scan.grid.shape
    model = mbirjax.ConeBeamModel(
        g.shape,
        np.radians(g.angles),
        source_detector_dist=g.source_to_detector,
        source_iso_dist=g.source_to_axis,
    )
    model.set_params(
        delta_det_channel=g.column_pitch, delta_det_row=g.row_pitch, verbose=0, positivity_flag=True
    )
    model.set_params(delta_voxel=scan.grid.voxel_size[2], recon_shape=(ny, nx, nz))

    def solve(
        integrals: np.ndarray, weights: np.ndarray, sharpness: float, patience: float
    ) -> np.ndarray:
        np.random.seed(0)
        model.set_params(sharpness=sharpness)
        image, _ = model.recon(
            integrals[:, :, ::-1].copy(),  # its columns run the other way
            weights=weights[:, :, ::-1].copy(),
            max_iterations=round(15 * patience**0.5),
            stop_threshold_change_pct=0.2 / patience,
            logfile_path=None,
            print_logs=False,
        )
        return np.asarray(image).transpose(2, 0, 1)

    return solve
