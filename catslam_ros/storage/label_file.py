"""The label model's file: a NumPy .npz archive of plain arrays, described in docs/labels.md."""

from functools import partial
from pathlib import Path

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.formats.drafts import user_path
from catslam_ros.mapping.labels.features import CUES, columns_of
from catslam_ros.mapping.labels.model import MAX_CLASSES, Bank, LabelModel
from catslam_ros.storage.archive import read_archive, take_array, write_archive

VERSION = 1
_SIDES = "other", "ground"


def write_label_model(path: Path, model: LabelModel) -> None:
    arrays = {
        f"{_SIDES[side]}_{cues}_{name}": values
        for (side, cues), bank in model.banks.items()
        for name, values in vars(bank).items()
    }
    write_archive(
        path,
        catlabels_version=np.int64(VERSION),
        names=np.array(model.names),
        colours=model.colours,
        ground_test=np.array([model.max_height_m, model.max_tilt]),
        reflectance=np.float64(model.reflectance),
        **arrays,
    )


def read_label_model(name: str | Path) -> LabelModel:
    path = user_path(name)
    fix = "make one with `catslam label train`"
    return read_archive(path, "label model", ("catlabels_version", VERSION), _checked, fix)


def _checked(arrays: dict[str, Array]) -> LabelModel:
    take = partial(take_array, arrays)

    def bank(prefix: str, width: int) -> Bank:
        labels = take(f"{prefix}_labels", np.uint8, -1)
        scale = take(f"{prefix}_scale", np.float32, width)
        vectors = take(f"{prefix}_vectors", np.float32, -1, width)
        if labels.min() < 1 or labels.max() > len(names) or scale.min() <= 0:
            raise ValueError("out of range")
        return Bank(
            labels,
            take(f"{prefix}_mean", np.float32, width),
            scale,
            vectors,
            take(f"{prefix}_weights", np.float32, len(vectors), len(labels)),
            take(f"{prefix}_biases", np.float32, len(labels)),
        )

    names = tuple(arrays["names"].tolist())
    if not (
        arrays["names"].dtype.kind == "U"
        and arrays["names"].ndim == 1
        and len(names) <= MAX_CLASSES
        and int(arrays["catlabels_version"]) > 0
    ):
        raise ValueError("inconsistent arrays")
    banks = {
        (bool(side), cues): bank(f"{word}_{cues}", int(columns_of(cues).sum()))
        for side, word in enumerate(_SIDES)
        for cues in range(1, 1 << len(CUES), 2)
        if cues == 1 or f"{word}_{cues}_labels" in arrays
    }
    max_height_m, max_tilt = take("ground_test", np.float64, 2).tolist()
    colours = take("colours", np.uint8, len(names), 3)
    reflectance = take("reflectance", np.float64).item()
    return LabelModel(names, colours, max_height_m, max_tilt, reflectance, banks)
