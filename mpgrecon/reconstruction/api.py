"""`reconstruct`: a scan to a volume in one call."""

import logging
from dataclasses import fields

from ..backend import Backend, CpuBackend, workers
from ..distributed import LocalScan
from ..errors import DeviceError, require_type
from ..finding import Diagnosis
from ..fitting import corrected
from ..fitting.placing import Finders
from ..grid import Grid
from ..priors.denoising import Denoiser
from ..scan import Scan
from ..settings import Settings
from ..volume import Volume
from .aligning import find_pose
from .devices import choose_backend
from .mounting import find_mounting
from .run import Reconstruction

log = logging.getLogger(__name__)


def reconstruct(
    scan: Scan,
    method: str = "mpg",
    grid: Grid | None = None,
    *,
    device: str = "auto",
    threads: int | None = None,
    lambda_: float | None = None,
    strength: float = Settings.strength,
    prior: str = Settings.prior,
    directions: int = Settings.directions,
    delta: float | None = None,
    spatial_weighting: bool = Settings.spatial_weighting,
    object_radius: float | None = None,
    iterations: int = Settings.iterations,
    tol: float = Settings.tol,
    solver: str = Settings.solver,
    init: str | Volume | None = None,
    subsets: int | None = None,
    mu1: float | None = None,
    mu2: float | None = None,
    mu3: float | None = None,
    cg_steps: int = Settings.cg_steps,
    filter: str = Settings.filter,
    epsilon: float = Settings.epsilon,
    allow_negative: bool = Settings.allow_negative,
    corrections: bool = True,
    refine: bool = Settings.refine,
    denoiser: Denoiser | None = None,
    cap: bool | None = None,
    voxel_means: bool | None = None,
    check_lambda: bool = Settings.check_lambda,
    keep_bound: bool = Settings.keep_bound,
    noise_map: bool = Settings.noise_map,
) -> Volume:
    """Reconstruct a scan. An iterative method minimises Σ_i D([A x]_i) + λ R(x) over x ≥ 0.

    None leaves a value to the data. `Settings` says more of each argument from `lambda_` on.

    Args:
        scan: Readings in photons of shape (views, rows, columns), with their geometry.
        method: "mpg", "sp", "pwls", "exact", a likelihood of your own, "fbp" or "gridrec".
        grid: The wanted voxels. By default the scan's own grid, or else its field of view.
        device: "auto", "cpu", "cuda" or "cuda:N".
        threads: CPU threads. By default, as many as the job may use.
        lambda_: The prior's weight λ, in mm.
        strength: A factor on the automatic λ.
        prior: "tv2", "l1", "huber", "qggmrf" or a prior of your own. Unless it is given, `lambda_`,
            `directions`, `spatial_weighting` and the paper's solver each mean "l1".
        directions: The neighbourhood of any prior but tv2, 3 or 13.
        delta: The difference in 1/mm at which a smooth prior stops being quadratic.
        spatial_weighting: Whether to weight such a prior for a uniform resolution.
        object_radius: Solve the whole field of view, and out to this radius in mm.
        iterations: The most iterations.
        tol: Stop when both relative residuals are below this.
        solver: "fast" or "paper".
        init: The first image: "pilot", "fbp", "pwls" or a volume on any grid.
        subsets: The ordered subsets of the fast solver.
        mu1: ADMM's penalty on u = Ax, in photons.
        mu2: ADMM's penalty on v = Cx, in photons · mm².
        mu3: ADMM's penalty on w = x, in photons · mm².
        cg_steps: The conjugate-gradient steps in each iteration of the paper's solver.
        filter: FBP's window.
        epsilon: FBP and PWLS raise readings to this many photons.
        allow_negative: Whether to drop the bound x ≥ 0.
        corrections: Whether to fit a model to a scan that has none, as `read_scan` does for a
            file: bad pixels, outliers, lost frames, rings, a changing beam and a roll.
        refine: Whether a small network refines the default prior's image.
        denoiser: A function of a volume (z, y, x) and its noise, both in 1/mm, that takes the
            prior's place.
        cap: Whether to cap the weight of the brightest rays. By default, only with tv2.
        voxel_means: Whether to filter the output to each voxel's mean. By default, only with tv2.
        check_lambda: Whether held-out views may move the automatic λ of tv2.
        keep_bound: Whether tv2 keeps x ≥ 0 even if held-out views plainly contradict it.
        noise_map: Whether the volume's `noise` gets each voxel's standard deviation.

    Returns:
        Attenuation of shape (z, y, x), in 1/mm, or in 1/pixel if the scan has no pixel size.
        Its `provenance` has every resolved setting, the history of the iterations, and the
        verdict as `fit`. A doubtful or poor fit also logs a warning.

    Example:
        >>> import mpgrecon
        >>> scan = mpgrecon.read_scan("sample_data/v1/scan.h5")
        >>> reconstruct(scan, strength=2).data.shape
        (3, 24, 24)
    """
    arguments = dict(locals())
    require_type("the scan", scan, Scan, "give a Scan, such as read_scan or simulate returns")
    require_type("the grid", grid, Grid | None, "give Grid(shape, voxel_size)")
    settings = Settings(**{field.name: arguments[field.name] for field in fields(Settings)})
    if surprise := settings.surprise():
        log.warning("%s", surprise)
    backend = choose_backend(device, threads)
    with workers.at_most(threads):
        scan = scan.unturned()
        if corrections and scan.model is None:
            scan = corrected(scan, Finders(find_pose, find_mounting))
        try:
            volume = _solve(scan, grid, settings, backend)
        except DeviceError as error:
            if device != "auto":
                raise
            log.warning("using the CPU, since %s", error.cause)
            volume = _solve(scan, grid, settings, CpuBackend(threads))
    record = volume.provenance
    if "input" in scan.provenance:  # so that `mpgrecon evaluate` can find the truth
        record["input"] = scan.provenance["input"]
    if record.get("stalled"):
        log.warning("not converged: the solver stalled; leave mu1, mu2 and mu3 at their defaults")
    elif settings.tol and not record.get("converged", True):
        log.warning(
            "not converged: stopped at the limit of %d iterations; run again with more "
            "iterations, and with this volume as init to start from it",
            record["iterations"],
        )
    for each in record["fit"]["findings"]:
        if each["severity"] != "note" and each["cause"] != "convergence":
            log.warning("%s fit: %s", each["severity"], Diagnosis(**each))
    return volume


def _solve(scan: Scan, grid: Grid | None, settings: Settings, backend: Backend) -> Volume:
    with backend.explained():
        return next(Reconstruction(LocalScan.whole(scan), grid, settings, backend).volumes())
