"""RTK's Joseph pair and FDK on one of our geometries, with a flat detector.

RTK turns about its y axis, so its volume array is our (y, z, x).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import itk
import numpy as np
from itk import RTK as rtk

from mpgrecon import Geometry, Grid

IMAGE = itk.Image[itk.F, 3]


def _image(array: np.ndarray, spacing: list[float], origin: list[float]) -> itk.Image:
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin(origin)
    return image


def posed(poses: np.ndarray, path: Path | None = None) -> Any:
    """RTK's geometry, from the arguments of AddProjection for each view. It may also be saved."""
    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    for pose in poses.tolist():
        orbit.AddProjection(*pose)
    if path:
        rtk.write_geometry(orbit, str(path))
    return orbit


def projected(geometry: Geometry, grid: Grid, volume: np.ndarray, orbit: Any) -> np.ndarray:
    """Of a volume in our coordinates, whose y is RTK's -z."""
    arrays = volume[:, ::-1], np.zeros(geometry.shape)
    stage = _stage("forward", geometry, grid, *arrays, orbit)
    stage.Update()
    return itk.array_from_image(stage.GetOutput())


def prepare(operation: str, *arguments: Any) -> Callable[[], None]:
    """A call that runs "forward", "adjoint" or "fdk", with every conversion already done."""
    return _stage(operation, *arguments).Update


def _stage(
    operation: str,
    geometry: Geometry,
    grid: Grid,
    volume: np.ndarray,
    projections: np.ndarray,
    orbit: Any = None,
) -> Any:
    if orbit is None:
        distances = geometry.source_to_axis, geometry.source_to_detector
        orbit = posed(np.column_stack(np.broadcast_arrays(*distances, -geometry.angles)))
    (dz, dy, dx), (z, y, x) = grid.voxel_size, grid.start
    voxels = _image(volume.transpose(1, 0, 2), [dx, dz, dy], [x, z, y])
    pixels = _image(
        projections,
        [geometry.column_pitch, geometry.row_pitch, 1.0],
        [geometry.column_offsets()[0], geometry.row_offsets()[0], 0.0],
    )
    if operation == "forward":
        stage, inputs = rtk.JosephForwardProjectionImageFilter[IMAGE, IMAGE].New(), (pixels, voxels)
    elif operation == "adjoint":
        stage, inputs = rtk.JosephBackProjectionImageFilter[IMAGE, IMAGE].New(), (voxels, pixels)
    else:
        stage, inputs = rtk.FDKConeBeamReconstructionFilter[IMAGE].New(), (voxels, pixels)
    stage.SetGeometry(orbit)
    for index, image in enumerate(inputs):
        stage.SetInput(index, image)
    return stage
