"""Where each module of an earlier release went."""

from typing import NamedTuple


class Move(NamedTuple):
    """The modules that now have its names, in the order to look, and the names that changed."""

    homes: str
    renamed: dict[str, str] = {}  # noqa: RUF012 (never changed)


# Modules that are gone.
GONE = {
    "backend.team": Move(
        "distributed.communicator", {"Team": "Communicator", "MpiTeam": "MpiCommunicator"}
    ),
    "calibration.finding": Move("finding"),
    "calibration.pixels": Move(
        "calibration.bad_pixels calibration.saturation calibration.released",
        {"RING_WIDTH": "NEIGHBOURS"},
    ),
    "calibration.survey": Move("calibration.statistics", {"Survey": "PixelStatistics"}),
    "cli.options": Move("cli.groups cli.config cli.types"),
    "corrections.survey": Move("calibration.cell_sums"),
    "devices": Move("reconstruction.devices"),
    "io.angles": Move("io.scans.angles"),
    "io.calibrating": Move(
        "compat.scans calibration.sampling calibration.pipeline raw.frames calibration.processed"
    ),
    "io.data_exchange": Move("io.scans.data_exchange"),
    "io.dicom": Move("io.volumes.dicom"),
    "io.discovery": Move("compat.scans"),
    "io.hdf5_volume": Move("io.volumes.native"),
    "io.nifti": Move("io.volumes.nifti"),
    "io.nxtomo": Move("io.scans.nxtomo"),
    "io.orientation": Move("io.volumes.orientation"),
    "io.raw": Move("compat.scans io.scans.hdf5_frames", {"Frames": "Hdf5Frames"}),
    "io.scan_writer": Move("io.scans.writer"),
    "io.scans.motion": Move("fitting.motion"),
    "io.scans.summary": Move("fitting.summary"),
    "io.tiff": Move("io.volumes.tiff"),
    "jobs.truths": Move("report.truths"),
    "memory": Move("reconstruction.memory jobs.memory", {"SURVEY_FRAMES": "WORKING_FRAMES"}),
    "read_options": Move("io.read_options"),
    "residuals": Move("reconstruction.residuals"),
    "share": Move("distributed.local_scan", {"Share": "LocalScan", "views_of": "local_views"}),
}
# Modules that are still there, without some of their names. Each calls `keep_moved_names`.
THINNED = {
    "geometry": Move("geometry.geometry geometry.scanner"),
    "cli.main": Move("cli.commands"),
    "corrections": Move("fitting"),
    "corrections.pipeline": Move("fitting"),
    "jobs.outputs": Move("jobs.targets"),
    "jobs.supervision": Move("jobs.checkpoint", {"Safety": "CheckpointPolicy"}),
    "tuning.pilot": Move("tuning.merged_rays"),
    "io.scans.frame_names": Move("io.scans.frame_series"),
    "projector.operator": Move("projector.protocol projector.factory projector.orbit"),
    "reconstruction": Move(
        "reconstruction.observer reconstruction.problem", {"Moment": "SolverSnapshot"}
    ),
}
