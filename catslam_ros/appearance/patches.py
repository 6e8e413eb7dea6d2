"""Patch features: what a pretrained vision transformer sees in each small square of an image.

They tell what kind of thing is where, and change little between day and night.
"""

from collections.abc import Sequence
from itertools import zip_longest

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.records.keyframes import Patches

REPOSITORY, REVISION = "facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
MODEL_IDENTITY = f"{REPOSITORY}@{REVISION}/1"
"""It ends with the version of our conversion."""
PATCH_SIDE_PX = 14
PATCHES = 192
"""For one camera. A rig's number grows with the square root of its cameras'."""
TOKEN_WIDTH = 64
BANDS, SUMMARY_WIDTH = 4, 128
"""A summary is the mean token of each horizontal band, so it does not depend on the heading."""
SUMMARY_SIZE = BANDS * SUMMARY_WIDTH
INT8_SCALE = 512
"""A token's values have a standard deviation of about 0.05."""


def shrink(images: Sequence[Image]) -> list[Image]:
    """Each image at the size at which the model sees it."""
    count = PATCHES / np.sqrt(len(images))
    shrunk = []
    for image in images:
        height, width = image.shape
        rows = int(np.clip(round(np.sqrt(count * height / width)), BANDS, count // BANDS))
        size = int(count // rows) * PATCH_SIDE_PX, rows * PATCH_SIDE_PX
        method = cv2.INTER_AREA if width > size[0] else cv2.INTER_CUBIC
        shrunk.append(cv2.resize(image, size, interpolation=method))
    return shrunk


class PatchExtractor:
    """The model, run on one thread by ONNX Runtime."""

    def __init__(self, graph: bytes) -> None:
        import onnxruntime  # Only one process of a robot needs it in memory.

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        # The session keeps the graph's 22 MB, only to fall back on another provider.
        self._session.disable_fallback()
        self._session._model_bytes = None

    def tokens(self, image: Image) -> Array:
        """Rows by columns by `SUMMARY_WIDTH`, for an image whose sides are whole patches."""
        (found,) = self._session.run(None, {"image": image[None, None].astype(np.float32)})
        return np.asarray(found).reshape(*_grid(image), SUMMARY_WIDTH)

    def extract(
        self, shrunk: Sequence[Image], masks: Sequence[Array | None] = ()
    ) -> Patches | None:
        """From the result of `shrink`. None if the masks hide everything."""
        tokens, brightness, bands = [], [], []
        for image, mask in zip_longest(shrunk, masks):
            rows, columns = _grid(image)
            hidden = np.zeros((rows, columns), bool)
            if mask is not None:
                hidden = _averaged(mask.astype(np.float32), rows, columns) > 0.5
            found = np.zeros((rows, columns, SUMMARY_WIDTH)) if hidden.all() else self.tokens(image)
            found[hidden] = 0
            tokens.append(found.reshape(-1, SUMMARY_WIDTH))
            brightness.append(_averaged(image, rows, columns).ravel())
            bands.append(np.where(hidden, -1, np.arange(rows)[:, None] * BANDS // rows).ravel())
        every = np.concatenate(tokens)
        members = np.concatenate(bands) == np.arange(BANDS)[:, None]
        if not members.any():
            return None
        summary = members @ every / np.maximum(members.sum(axis=1, keepdims=True), 1)
        return Patches(
            grids=tuple(map(_grid, shrunk)),
            tokens=_int8(every[:, :TOKEN_WIDTH]),
            brightness=np.concatenate(brightness),
            summary=_int8(summary.ravel()),
        )


def _grid(image: Image) -> tuple[int, int]:
    return image.shape[0] // PATCH_SIDE_PX, image.shape[1] // PATCH_SIDE_PX


def _averaged(image: Array, rows: int, columns: int) -> Array:
    return cv2.resize(image, (columns, rows), interpolation=cv2.INTER_AREA)


def _int8(values: Array) -> Array:
    return np.asarray(np.clip(np.rint(INT8_SCALE * values), -127, 127), np.int8)
