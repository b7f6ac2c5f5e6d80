"""The peak memory of a whole job, known before anything is read.

A job goes through stages, and its peak is that of the largest. The counts are of the arrays that
are alive in each; tests hold them against measured runs, over random grids, formats and options.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..analytic import fbp
from ..audit import comparison
from ..calibration import cell_sums, center
from ..calibration.statistics import WORKING_FRAMES
from ..corrections import polar, response
from ..distributed.local_scan import CHUNK_RAYS
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..io.formats import format_named
from ..io.scans import ScanFile
from ..projector import Region
from ..projector.region import rays_within
from ..raw.frames import BLOCK_VALUES
from ..reconstruction.auditing import fbp_sample
from ..reconstruction.dense_rays import merging_for
from ..reconstruction.memory import FLOAT, PROGRAM, fourier_bytes, needs, scan_bytes
from ..reconstruction.overview import Coarse, coarse_settings
from ..reconstruction.residuals import VIEWS as RESIDUAL_VIEWS
from ..refinement.network import RUNTIME_BYTES, tile_bytes
from ..settings import Settings
from ..tuning.merged_rays import COLUMNS, Merging
from ..tuning.pilot import pilot_region
from ..volume import Volume

MIB = 2**20
ALLOCATOR = 1.08  # of the arrays: the C library keeps some of what has been freed
READING, READING_COPIES = 40 * MIB, 12  # the blocks in flight; of a scan that is smaller
PHOTON_COPIES = 3  # of a block, while it is turned into photons
TOMOPY = 40 * MIB  # with the libraries that it loads
PILLOW = 12 * MIB  # with its font, and the sheet of a preview
XRAYDB = 55 * MIB  # with its database
CALIBRATION_FRAMES = 3  # the dark, I0 and the bad pixels
RING_FRAMES = 16  # the pixels' terms, as they are fitted, gathered and stored
# Beside the survey: copies of a block, or later of its sums, and the least of either.
SURVEY_BLOCKS, FITTING_COPIES, FITTING = 10, 8, 12 * MIB
OPTIMISER = 26 * MIB  # the part of SciPy that fits the noise, or dense matter
CENTER_COPIES, BAND_COPIES = 24, 5  # of a row's sinogram: for the search, and for each band
PILOT_SINOGRAMS, PILOT_VOLUMES = 14, 5  # merged ones, some of them in double precision
DENSE_SINOGRAMS, DENSE_VOLUMES = 24, 24  # merged ones, for bone and metal
DENSE_KEPT = 6  # of those volumes, with the copies that are projected
CHUNK_COPIES, SUMMED_SINOGRAMS = 6, 7  # of a streamed scan's views in hand; of its coarse scan
AUDIT_SINOGRAMS, AUDIT_VOLUMES = 7, 8  # merged ones too
AUDIT_BLOCKS, AUDIT_RUNS = 2, 12  # of the rays that are projected, and compared, at a time
SLICE_COPIES = 3  # of the slice that FBP makes for the preview
WINDOW_COPIES = 12  # of a half turn's, while they are rebinned
HELICAL_BLOCKS, CIRCULAR_BLOCKS = 3, 2  # FBP's filtered views, their padding, a helix's frames
GRIDREC_SINOGRAMS, GRIDREC_VOLUMES = 6, 3  # with the padding, which doubles the columns
WORKER_COPIES, WORKER_FRAMES = 2, 30  # of a small scan or volume; of a view, for its residuals
# Views in kernels/domains.h: of one thread, with those that it parks, and of all threads.
LEAST_BUFFERED, MOST_BUFFERED, ALL_BUFFERED, BAND_ROWS = 18, 56, 1024, 64
REFINING_VOLUMES = 5  # the network's four inputs, and the correction
NOISE_VOLUMES = 4.75  # the image, its noise, the map, the two sides of a ratio, and their masks
START_COPIES = 3  # of a starting volume, while it is read, cleaned and resampled
# Planes of the output: converted for its format, or scored or drawn in double precision.
WRITING_PLANES, SCORING_PLANES, PREVIEW_PLANES = 4, 7, 7


@dataclass(frozen=True)
class Overheads:
    """What a job does besides solving. `truth` is the grid that it scores against, and
    `index` the bytes that its reader and its spectrum's tables take. It has `threads` threads,
    and may fit `bone` or `metal`."""

    fits_noise: bool = False
    finds_center: bool = False
    format: str = "hdf5"
    preview: bool = False
    truth: Grid | None = None
    index: int = 0
    threads: int = 1
    bone: bool = False
    metal: bool = False

    @classmethod
    def of(cls, file: ScanFile, format: str, preview: bool, threads: int = 1) -> "Overheads":
        """The most that a scan may call for, to judge by its header."""
        header = file.raw.header
        try:
            truth = file.truth()
        except InputError:  # the volume is written without figures
            truth = None
        knows_noise = header.sigma is not None and (header.gain or header.I0) is not None
        return cls(
            not knows_noise,
            header.center_column is None,
            format,
            preview,
            truth.grid if truth else None,
            file.reader.bytes_per_view * file.raw.readings.shape[0]
            + file.tile_bytes
            + XRAYDB
            * bool(file.options.spectrum or file.options.bowtie or file.options.water_scan),
            threads,
            *file.dense_matter,
        )

    @property
    def libraries(self) -> int:
        """The bytes of code and tables that only some jobs load."""
        writer = format_named(self.format).library_bytes
        optimises = self.fits_noise or self.bone or self.metal
        return OPTIMISER * optimises + writer + PILLOW * self.preview + self.index

    def finding_center(self, geometry: Geometry) -> int:
        """The peak of the search for the centre, which comes while the survey is held."""
        if not self.finds_center:
            return 0
        copies = CENTER_COPIES + BAND_COPIES * len(center.bands(geometry))
        return PROGRAM + _survey(geometry) + FLOAT * copies * geometry.views * geometry.columns

    def writing(self, grid: Grid) -> int:
        """The bytes that writing, scoring and drawing take beside a volume on `grid`."""
        (nz, ny, nx), needed = grid.shape, WRITING_PLANES * grid.shape[1] * grid.shape[2]
        if self.preview:
            needed = PREVIEW_PLANES * (ny * nx + nz * (ny + nx))
        if self.truth:
            depth, rows, columns = self.truth.shape
            slices = min(depth, math.ceil(grid.voxel_size[0] / self.truth.voxel_size[0]) + 1)
            needed = max(needed, SCORING_PLANES * ny * nx + 3 * slices * rows * columns)
        return FLOAT * (needed + min(format_named(self.format).planes, 2 * nz) * ny * nx)


def peak_memory(
    geometry: Geometry,
    region: Region,
    settings: Settings,
    overheads: Overheads,
    *,
    ranks: int = 1,
    blank_per_view: int = False,
    overview: int = 0,
) -> int:
    """Bytes, for one of `ranks` processes that solve a region and write the wanted part of it.

    A part of the object holds the bytes of an `overview`, and takes its coarse images from that.
    """
    solver = needs(geometry, region, settings, ranks=ranks, blank_per_view=blank_per_view)
    sinogram, readings = scan_bytes(geometry, ranks, blank_per_view)
    wanted, solved = FLOAT * region.wanted.size, FLOAT * region.grid.size
    output = wanted + overheads.writing(region.wanted)
    reading = readings + PHOTON_COPIES * min(sinogram, FLOAT * BLOCK_VALUES)
    program = PROGRAM + overheads.libraries + _partial_sums(geometry, overheads.threads) + overview
    if (overheads.bone or overheads.metal) and not overview:
        reading = max(reading, readings + _dense_matter(geometry, region, overheads.metal))
    if not settings.is_iterative:
        views, rows = fbp_sample(geometry, geometry.middle_z)
        part = geometry[views].window(rows, range(geometry.columns))
        crossed = Region.around(part.default_grid(), part).grid
        audit = _audit(part) + FLOAT * (math.prod(part.shape) + crossed.size)
        audit += fourier_bytes(part, crossed)
        filtering = max(_filtering(geometry, settings), fourier_bytes(geometry, region.grid))
        residuals = 2 * wanted + fourier_bytes(geometry, region.grid, 2 * RESIDUAL_VIEWS)
        working = max(residuals, wanted + max(filtering, audit), output)
        if settings.noise_map:
            again = sinogram + 2 * wanted + max(filtering, wanted)
            working = max(working, again, 4 * wanted, wanted + output)
        return program + int(ALLOCATOR * max(reading, readings + working))

    pilot, coarse = (0, 0) if overview else _pilot(Merging.of(geometry).geometry, region.radius)
    pilot += readings
    start = FLOAT * settings.init.grid.size if isinstance(settings.init, Volume) else 0
    # FBP also makes one slice for the preview, which takes all rows of a helix.
    filters = settings.start in ("fbp", "pwls") or geometry.is_helical
    filtering = _filtering(geometry, settings) if filters else 0
    # The solver's state stays while the output is cut from it and written, but for the gradient.
    audit = _part_audit(geometry, region) if overview else _audit(geometry)
    audit += SLICE_COPIES * wanted // region.wanted.shape[0] - solved
    audit += fourier_bytes(geometry, region.grid)
    beside = max(solver.workspace, filtering, output, START_COPIES * start, audit)
    if settings.refine:  # its volumes come after the solver's gradient
        program += RUNTIME_BYTES
        refining = (REFINING_VOLUMES - 1) * solved
        beside = max(beside, refining + max(solver.workspace, tile_bytes(region.grid.shape)))
    solving = solver.volumes + solver.rays + (1 + settings.is_local) * coarse + beside
    if settings.noise_map:  # the second solve has readings of its own, and the first one's image
        solving = int(max(solving + sinogram + wanted, readings + NOISE_VOLUMES * wanted + output))
    solving += sinogram * bool(overview)  # the line integrals of the rest
    return program + int(ALLOCATOR * (start + max(reading, pilot, solving)))


def overview_memory(
    geometry: Geometry,
    coarse: Coarse,
    settings: Settings,
    overheads: Overheads,
    ranks: int = 1,
    stacks: int | None = None,
) -> tuple[int, int]:
    """The peak while an overview is made, and the bytes that it then holds.

    The scan is streamed from its file, unless it is in memory with so many `stacks` beside it.
    """
    merged, region = coarse.merging.geometry, coarse.region
    most = merged.columns if stacks is None else math.inf
    pilot, image = _pilot(Merging.of(geometry, most=min(COLUMNS, most)).geometry, region.radius)
    pilot, held = pilot * settings.is_iterative, 2 * image * settings.is_iterative
    dense = 0
    if overheads.bone or overheads.metal:
        dense = _dense_matter(geometry, region, overheads.metal, most)
        held += DENSE_KEPT * _pilot(merging_for(geometry, overheads.metal, most).geometry, 0)[1]
    readings = CHUNK_COPIES * FLOAT * min(math.prod(geometry.shape), CHUNK_RAYS)
    if stacks is not None:
        readings = scan_bytes(geometry, ranks, stacks)[1]
    summing = held + SUMMED_SINOGRAMS * FLOAT * math.prod(merged.shape)
    before = (
        PROGRAM + overheads.libraries + ALLOCATOR * (readings + max(dense, held + pilot, summing))
    )
    plain = Overheads(index=overheads.libraries, threads=overheads.threads)
    parts = merged, region, coarse_settings(settings), plain
    solving = held + peak_memory(*parts, ranks=ranks, blank_per_view=2)
    solving += 0 if stacks is None else readings
    unexplained = _pilot(Merging.of(merged).geometry, 0)[1]
    return int(max(before, solving)), held + FLOAT * region.grid.size + unexplained


def reading_needs(geometry: Geometry) -> int:
    """The peak while a scan is calibrated, or while its corrections are fitted."""
    frame = FLOAT * geometry.rows * geometry.columns
    blocks = min(READING, READING_COPIES * frame * geometry.views)
    block = min(frame * geometry.views, FLOAT * cell_sums.BLOCK_VALUES)
    sums = 3 * polar.HARMONICS * (1 + geometry.is_full_turn) * frame // response.passes_of(geometry)
    fitting = max(max(SURVEY_BLOCKS * block, FITTING) + sums, FITTING_COPIES * _cells(geometry))
    fitting += FLOAT * geometry.columns**2  # the polar image's matrices
    return PROGRAM + max(WORKING_FRAMES * frame + blocks, _survey(geometry) + fitting)


def worker_bytes(geometry: Geometry, region: Region, refine: bool = False) -> int:
    """What each further thread takes while it runs array code."""
    frame, plane = geometry.rows * geometry.columns, math.prod(region.wanted.shape[1:])
    largest = max(frame * geometry.views, region.grid.size)
    blocks = min(PHOTON_COPIES * BLOCK_VALUES, WORKER_COPIES * largest)
    arrays = FLOAT * max(blocks, WORKER_FRAMES * frame, SCORING_PLANES * plane)
    return arrays + refine * tile_bytes(region.grid.shape)


def _pilot(merged: Geometry, radius: float) -> tuple[int, int]:
    """What making it takes beside the readings, and the bytes of its image."""
    image = FLOAT * pilot_region(merged, radius).grid.size
    return PILOT_SINOGRAMS * FLOAT * math.prod(merged.shape) + PILOT_VOLUMES * image, image


def _part_audit(geometry: Geometry, region: Region) -> int:
    """As `_audit`, for the rays that stay within a part's slices. A circle's are copied."""
    views, rows = rays_within(geometry, region)
    if len(rows) < 2:
        return 0
    inner = geometry[views].window(rows, range(geometry.columns))
    return _audit(inner) + 2 * FLOAT * math.prod(inner.shape) * (not geometry.is_helical)


def _dense_matter(geometry: Geometry, region: Region, metal: bool, most: float = math.inf) -> int:
    """What its fit takes beside the readings."""
    merged = merging_for(geometry, metal, most).geometry
    voxels = pilot_region(merged, region.radius).grid.size
    return FLOAT * (DENSE_SINOGRAMS * math.prod(merged.shape) + DENSE_VOLUMES * voxels)


def _audit(geometry: Geometry) -> int:
    """What comparing an image with the readings takes beside both."""
    merged, sinogram = Merging.of(geometry).geometry, math.prod(geometry.shape)
    coarse = AUDIT_SINOGRAMS * math.prod(merged.shape)
    coarse += AUDIT_VOLUMES * pilot_region(merged, 0.0).grid.size
    run = comparison.run_rays(geometry)
    rays = AUDIT_BLOCKS * min(sinogram, comparison.BLOCK_RAYS) + AUDIT_RUNS * min(sinogram, run)
    return FLOAT * (coarse + rays)


def _partial_sums(geometry: Geometry, threads: int) -> int:
    """The views that the forward projection's threads hold, past the two in its workspace."""
    rows = geometry.rows if geometry.rows <= 2 else min(geometry.rows + 15, BAND_ROWS)
    views = min(geometry.views, MOST_BUFFERED, max(LEAST_BUFFERED, ALL_BUFFERED // threads))
    return FLOAT * max(threads - 2, 0) * views * rows * geometry.columns


def _survey(geometry: Geometry) -> int:
    frames = CALIBRATION_FRAMES + RING_FRAMES
    return 2 * _cells(geometry) + FLOAT * frames * geometry.rows * geometry.columns


def _cells(geometry: Geometry) -> int:
    """The bytes of one of the survey's sums."""
    cells = cell_sums.Cells.of(geometry)
    return FLOAT * geometry.views * len(cells.rows) * len(cells.columns)


def _filtering(geometry: Geometry, settings: Settings) -> int:
    """What FBP or gridrec takes beside its image."""
    sinogram = FLOAT * math.prod(geometry.shape)
    if settings.method == "gridrec":
        slices = FLOAT * geometry.rows * (2 * geometry.columns) ** 2
        return TOMOPY + GRIDREC_SINOGRAMS * sinogram + GRIDREC_VOLUMES * slices
    block = min(sinogram, FLOAT * fbp.BLOCK_RAYS)
    if not geometry.is_helical:
        return CIRCULAR_BLOCKS * block
    # Each half turn keeps the views that its fan spans and those of a block. A few half turns
    # are rebinned at a time.
    windows = min(1.0, float(np.ptp(geometry.fan_angles())) / math.pi) * sinogram + block
    half_turns = np.ptp(geometry.unwrapped_angles) / 180 + 1
    return int(HELICAL_BLOCKS * block + windows * (1 + WINDOW_COPIES / half_turns))
