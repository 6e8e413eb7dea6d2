"""What the classifiers see of a cloud. A change here needs a new version of the model file."""

from dataclasses import dataclass

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.labels import segments
from catslam_ros.mapping.labels.voxels import LocalShape, Voxels, greatest, means, moments_of

VOXEL_M, WIDER_VOXELS_M = 0.2, (0.5, 1.2)
OBJECT_GAP_M = 0.7
HUE_BINS, SATURATION_BINS = 6, 4
CUES = {"shape": 22, "reflectance": 3, "colour": HUE_BINS + SATURATION_BINS}
"""The groups of features and their widths. A cloud may lack any but the first."""


@dataclass(frozen=True, eq=False)
class Description:
    """The per-voxel features of a cloud.

    But for `voxel_of_point`, each array has a row for each voxel.
    """

    voxel_of_point: Array
    centres: Array
    heights_m: Array
    tilts: Array
    superpixels: Array
    features: Array
    """The columns of all CUES in order, NaN where a cue is missing."""


def columns_of(cues: int) -> Array:
    """Which features belong to a set of cues, given as a bit for each."""
    return np.repeat([bool(cues >> bit & 1) for bit in range(len(CUES))], list(CUES.values()))


def cues_of(features: Array) -> Array:
    """The set of cues that each row has."""
    firsts = np.cumsum([0, *CUES.values()])[:-1]
    return np.asarray(np.isfinite(features[:, firsts]) @ (1 << np.arange(len(CUES))))


def describe(cloud: Cloud) -> Description:
    """z must point up."""
    points = cloud.points.astype(float)
    points -= points[0].round()  # Far from the origin, second moments lose their precision.
    voxels = Voxels.gather(moments_of(points), VOXEL_M)
    surface = LocalShape.fit(voxels)
    heights_m, columns = segments.heights(voxels.centres)
    plane_of = segments.planes(voxels, surface)
    plane_sizes = np.log1p(np.bincount(plane_of)[plane_of].clip(max=500) * (plane_of > 0))

    shape = [columns, surface.features(), plane_sizes]
    wider = [Voxels.gather(voxels.moments, side_m) for side_m in WIDER_VOXELS_M]
    shape += [LocalShape.fit(level).features()[level.of_point] for level in wider]

    def widely(values: Array) -> Array:
        return wider[0].around(means(wider[0].of_point, values))[wider[0].of_point]

    shape.append(widely(np.c_[np.log(surface.spreads_m[:, 0] + 0.005), plane_of > 0]))
    shape.append(_object_tops(voxels, heights_m))

    count = len(heights_m)
    reflectance, appearance = (np.full((count, n), np.nan) for n in [*CUES.values()][1:])
    colours = np.zeros((count, 0))
    if (known := np.isfinite(cloud.reflectance)).any():
        values = np.where(known, cloud.reflectance, 0).astype(float)
        sums = means(voxels.of_point, np.c_[known, values, values**2])
        mean, square = _per_known(voxels.around(sums)).T
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        # A laser's beams differ in gain, which only a mean over several of them hides.
        reflectance = np.c_[mean, spread, _per_known(widely(sums))[:, 0]]
        reflectance[np.isnan(reflectance).any(axis=1)] = np.nan
    # A grey camera has no hue or saturation to offer.
    if len(cloud.colours) and (cloud.colours[:, 0] != cloud.colours[:, 2]).any():
        colours, appearance = _appearance(voxels, cloud.colours)
    return Description(
        voxels.of_point,
        voxels.centres,
        heights_m,
        surface.tilts,
        segments.superpixels(voxels, plane_of, colours),
        np.column_stack([*shape, reflectance, appearance]).astype(np.float32),
    )


def _object_tops(voxels: Voxels, heights_m: Array) -> Array:
    """The height of whatever each voxel is part of, which tells a car's side from a wall."""
    raised = heights_m > segments.LOW_M
    linked = raised[:, None] & raised[voxels.neighbours] & (voxels.distances_m < OBJECT_GAP_M)
    objects = segments.components(voxels, linked)
    return np.asarray(greatest(objects, heights_m)[objects].clip(0, 3))


def _appearance(voxels: Voxels, rgba: Array) -> tuple[Array, Array]:
    """Each voxel's colour, and the histograms of hue and saturation around it."""
    seen = np.flatnonzero(rgba[:, 3])
    rgb = np.ascontiguousarray(rgba[None, :, :3])
    hues, saturations, _ = cv2.cvtColor(rgb, cv2.COLOR_RGB2HSV_FULL)[0, seen].T.astype(int)
    owners = voxels.of_point[seen]
    count = len(voxels.moments)
    sums = np.zeros((count, 4 + CUES["colour"]))
    for column, values in enumerate([np.ones(len(seen)), *(rgb[0, seen].T / 255)]):
        sums[:, column] = np.bincount(owners, values, count)
    # The hue of a near grey is noise, so it counts for little.
    np.add.at(sums, (owners, 4 + hues * HUE_BINS // 256), saturations / 255)
    np.add.at(sums, (owners, 4 + HUE_BINS + saturations * SATURATION_BINS // 256), 1.0)
    colours = _per_known(sums[:, :4])
    histograms = _per_known(voxels.around(sums))[:, 3:]
    histograms[sums[:, 0] == 0] = np.nan
    return colours, histograms


def _per_known(sums: Array) -> Array:
    """The other columns over the first, or NaN where that is 0."""
    return np.asarray(sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan))
