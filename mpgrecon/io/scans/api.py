"""`read_scan`: a whole scan file in one call."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ...scan import Scan
from ...spectrum import Spectrum
from ..limits import require_memory
from ..read_options import ReadOptions
from .file import ScanFile

COPIES = 1.2  # of the readings: themselves, and the blocks that they are read in


def read_scan(
    path: str | Path,
    *,
    geometry: str | Path | None = None,
    entry: str | None = None,
    data_path: str | None = None,
    theta_path: str | None = None,
    flat_path: str | Path | None = None,
    dark_path: str | Path | None = None,
    key_path: str | None = None,
    axes: str | None = None,
    angles: tuple[float, float] | None = None,
    angle_units: str | None = None,
    up: str | None = None,
    pixel_size: float | None = None,
    center: float | str | None = None,
    I0: float | None = None,
    sigma: float | None = None,
    gain: float | None = None,
    saturation: float | None = None,
    mu_water: float | None = None,
    flat_per_view: bool | None = None,
    rescale_flat: bool | None = None,
    rings: bool | None = None,
    rows: slice | range | tuple[int, int] | None = None,
    views: slice | range | tuple[int, int] | None = None,
    bin: int = 1,
    roll: float | str | None = None,
    reverse_rotation: bool | None = None,
    outliers: bool | None = None,
    lost_frames: bool | None = None,
    drift: bool | None = None,
    data_kind: str | None = None,
    spectrum: str | Path | Spectrum | None = None,
    hardening: float | str | None = None,
    background: float | str | Path | None = None,
    z_range: tuple[float, float] | None = None,
    patient_position: str | None = None,
    patient_axes: str | None = None,
    columns: slice | range | tuple[int, int] | None = None,
    pixel_offsets: bool | None = None,
    pixel_scales: bool | None = None,
    censored: bool | None = None,
    dark_edges: bool | None = None,
    fit_noise: bool | None = None,
    bowtie: str | None = None,
    water_scan: str | Path | None = None,
    bone: bool | None = None,
    metal: bool | None = None,
    paganin: float | None = None,
    energy: float | None = None,
    distance: float | None = None,
    align: bool | None = None,
    tilt: float | str | None = None,
) -> Scan:
    """Read and calibrate a scan in any format that `recon` reads.

    Each argument beats the file. None leaves a value to the file, or else to an estimate.

    Args:
        path: The scan's file or folder, or a pattern of frames such as "scan/p_*.tif".
        geometry: A TOML file that describes the scanner.
        entry: The scan's group, in a file with several.
        data_path: The dataset of the readings, as "/path" or "FILE::/path".
        theta_path: The dataset of the angles or, for frames, a text file of them.
        flat_path: The dataset of the flats, a Data Exchange file that has them, or frames.
        dark_path: The same for the darks.
        key_path: The dataset of NXtomo's image_key.
        axes: The order of the readings' axes, such as "theta:y:x".
        angles: The first and the last of evenly spaced angles, in degrees.
        angle_units: "degrees" or "radians", whatever the file says.
        up: "first-row" or "last-row": the top of the detector in image files or in a helical
            NXtomo scan. By default it is the first row of a TIFF, a PNG or an EDF.
        pixel_size: The detector's pitch, in mm.
        center: The column of the rotation axis, from 0 and before binning, or "auto".
        I0: Photons per ray with no object.
        sigma: The electronic noise, in photons.
        gain: Detector units per photon.
        saturation: The reading from which on a pixel gets no weight, in detector units.
        mu_water: The attenuation of water in 1/mm, which sets the scale of HU.
        flat_per_view: Whether each view has a flat of its own.
        rescale_flat: Whether to match the level and shape of I0 to the air beside the object.
        rings: Whether to correct each pixel's I0 for rings.
        rows: The detector rows to use, as a slice or (start, end) without the end.
        views: The views to use, likewise. A slice may have a step.
        bin: Add up this many pixels along both rows and columns.
        roll: The detector's turn in its own plane in degrees, or "auto".
        reverse_rotation: Whether to negate the angles.
        outliers: Whether zingers get no weight. By default they get none.
        lost_frames: The same for unwritten, dark and blocked views, and for unlit flats.
        drift: Whether I0 follows the beam from view to view.
        data_kind: What the stored values are: "counts", "transmission" or "line-integrals".
        spectrum: The tube's, or a text file of its energies and weights.
        hardening: In place of a spectrum, the X of f(u) ≈ u - X u², or "auto".
        background: Photons that add to each reading's mean: a number, frames named like flats, or
            "auto" to fit them.
        z_range: The lowest and the highest z wanted, in mm. Only the rays through it are read.
        patient_position: For DICOM-CT-PD: "HFS", "FFS", or "gantry" for the file's own axes.
        patient_axes: In its place, where the file's x, y and z point in the patient, such as "RAI".
        columns: The detector columns to use, like `rows`.
        pixel_offsets: Whether to refine each pixel's dark, which a few frames give poorly.
        pixel_scales: Whether to fit a scale on each pixel's line integrals.
        censored: Whether clipped and saturated readings count as bounds.
        dark_edges: Whether the columns that a slit shades get no weight.
        fit_noise: Whether to measure the noise that neighbours share, and the gain behind matter.
        bowtie: The material of a bowtie filter, by name or by formula. It needs the `spectrum` of
            the central ray, and the flat gives its thickness in each column.
        water_scan: In place of both, a scan of a water cylinder with the same tube and filter.
        bone: Whether `reconstruct` fits how dense matter hardens the beam. By default it does for
            a fan or a cone whose tube's spectrum is known.
        metal: Whether it fits the hardening by metal and gives its rays less weight. By default,
            it does if a coarse image shows metal.
        paganin: The sample's δ/β, which asks for single-distance phase retrieval.
        energy: The beam's energy in keV, for that.
        distance: The distance from the sample to the detector in mm, for that.
        align: Whether to fit each view's shifts and angle. By default it does if a first look
            shows motion.
        tilt: The axis's lean along the beam in degrees, as in `Geometry`, or "auto".

    Returns:
        The scan, with `counts` in photons of shape (views, rows, columns).
        `provenance["found"]` has each value and where it came from.

    Example:
        >>> read_scan("sample_data/v1/scan.h5", rows=(0, 2)).counts.shape
        (40, 2, 32)
    """
    options: dict[str, Any] = dict(locals())
    del options["path"]
    with ScanFile(path, ReadOptions(**options)) as file:
        require_memory(path, file.nominal_geometry.shape, COPIES)
        require_memory(path, file.geometry.shape, COPIES + file.stacks_per_view)
        with file.watch.reading():
            truth = file.truth()
            loaded = truth and replace(truth, data=truth.data[:])
        return replace(file.read(), truth=loaded)
