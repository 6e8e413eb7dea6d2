"""A depth camera's stored depth images."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import OnCorrupt, check_any_exist, read_depth
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera, registered_lens
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.depth_units import MILLIMETRE_M, DepthUnits, no_depth, once

_SAMPLES = 8
_SHORT_RANGE_M = 1.0
"""A room in millimetres stays under this when it is read as TUM's fifths of a millimetre."""


class DepthFiles:
    """For each image, its depth file if it has one, and that file's stamp less the image's."""

    def __init__(
        self,
        root: Path,
        image: Camera,
        lens: Camera | None,
        files: Sequence[tuple[Path | None, int]],
        unit_m: float,
        usual_unit_m: float = MILLIMETRE_M,
    ) -> None:
        """With no `lens`, the depth is registered to the `image`. `unit_m` is the setting."""
        self._root = root
        self._files = files
        paths = [path for path, _ in files if path]
        read = map(read_depth, paths[:: max(len(paths) // _SAMPLES, 1)])
        if not (samples := [values for values in read if values is not None]):
            check_any_exist(paths)
            raise CatslamError(
                f"the depth images in {root}, such as {paths[0].name}, cannot be read as depth; "
                "save them as 16-bit grey PNG, or copy them again"
            )
        height, width = samples[0].shape
        try:
            self.camera = DepthCamera(image, lens or registered_lens(image, width, height))
        except CatslamError as error:
            raise CatslamError(f"{root}: {error}") from None
        for values in samples:
            self._check_size(values, "a depth image")
        if not unit_m and samples[0].dtype.kind != "f":
            unit_m = usual_unit_m
            self._check_range(samples, unit_m)
        self._units = DepthUnits(str(root), unit_m, once(partial(name_fault, "depth_values")))

    def read(self, index: int, on_corrupt: OnCorrupt) -> tuple[Array, int]:
        """The depth in metres, and its lag. It is all unknown if its file is missing or corrupt."""
        path, lag_ns = self._files[index]
        if path and (values := read_depth(path)) is not None:
            self._check_size(values, path.name)
            return self._units.in_metres(values), lag_ns
        if path:
            on_corrupt(path)
        return no_depth(self.camera.right), 0

    def _check_size(self, values: Array, name: str) -> None:
        lens = self.camera.right
        if values.shape != (lens.height, lens.width):
            raise CatslamError(
                f"{name} in {self._root} is {values.shape[1]}x{values.shape[0]}, but the depth's "
                f"calibration is for {lens.width}x{lens.height}; give depth images of that size"
            )

    def _check_range(self, samples: list[Array], unit_m: float) -> None:
        known = np.concatenate([values[values > 0][::16] for values in samples])
        if unit_m >= MILLIMETRE_M or not len(known):
            return
        if (range_m := unit_m * np.percentile(known, 95)) < _SHORT_RANGE_M:
            name_fault(
                "depth_values",
                f"at {1 / unit_m:.0f} units a metre, the depth in {self._root} reaches only "
                f"{range_m:.2f} m; if its unit is millimetres, add --set depth_unit_m=0.001",
            )
