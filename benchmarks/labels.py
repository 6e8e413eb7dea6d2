"""Precision, recall and cost of the labels, on SemanticKITTI (Behley et al. 2019).

    CATSLAM_DATA=FOLDER ./run python benchmarks/labels.py [--within]

It trains on 00/000000 and tests on the other scans. With --within it looks at no other scan, and
tests on the front half of that one after training on the rear, and the other way round.
"""

import time
from dataclasses import replace

import numpy as np
from common import argument_parser, data_folder

from catslam_ros.geometry import clouds
from catslam_ros.mapping.labels.model import BUILT_IN, labels_of
from catslam_ros.mapping.labels.training import train
from catslam_ros.mapping.live_cloud import every
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sources.datasets.labelled import read_example

CLASSES = BUILT_IN["semantickitti"]


def example(path, stride):
    """Every `stride`th point of a scan, and their labels."""
    cloud, ids = read_example(path)
    return every(cloud, stride), labels_of(ids[::stride], CLASSES)


def right(truth, found):
    return f"{np.mean(found[truth > 0] == truth[truth > 0]):.1%}"


def table(truths, founds):
    truth, found = np.concatenate(truths), np.concatenate(founds)
    for label, item in enumerate(CLASSES, 1):
        precision = np.mean(truth[(found == label) & (truth > 0)] == label)
        recall, count = np.mean(found[truth == label] == label), np.sum(truth == label)
        print(f"| {item.name} | {count:,} | {precision:.1%} | {recall:.1%} |")
    print(f"right: {right(truth, found)} of {np.count_nonzero(truth):,} of {len(truth):,} points")


def within(cloud, truth):
    x, y = (cloud.points[:, :2] // 4).T
    white, seen = (x + y) % 2 == 0, cloud.colours[:, 3] > 0
    grey = replace(cloud, colours=cloud.colours[:0])
    halves = x >= 0, x < 0
    founds = [train([(grey, truth * ~half)], CLASSES).label(grey)[half] for half in halves]
    table([truth[half] for half in halves], founds)
    # The camera sees only the front, so colour is judged on a chequerboard of 4 m squares.
    models = [train([(cloud, truth * half)], CLASSES) for half in (~white, white)]
    for name, shown in ("with colour", cloud), ("without", grey):
        found = np.where(white, *(model.label(shown) for model in models))
        print(f"in the camera's view, {name}: {right(truth[seen], found[seen])}")


def across(model, paths, stride):
    truths, founds, bares = [], [], []
    for path in paths:
        cloud, truth = example(path, stride)
        started_s, found = time.process_time(), model.label(cloud)
        spent_s = time.process_time() - started_s
        rows = clouds.thin(cloud.points, clouds.FINEST_VOXEL_M, clouds.MAX_POINTS)[0]
        kept = clouds.Cloud(cloud.points[rows], cloud.reflectance[rows])
        bares.append(model.label(clouds.Cloud(cloud.points)))
        print(
            f"{path.parts[-3]}/{path.stem}: {right(truth, found)} in {spent_s:.2f} s;",
            f"shape alone {right(truth, bares[-1])};",
            f"as a keyframe {right(truth[rows], model.label(kept))}",
        )
        truths.append(truth)
        founds.append(found)
    table(truths, founds)
    print("shape alone:")
    table(truths, bares)


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--within", action="store_true")
    options = parser.parse_args()
    use_one_thread()
    stride = 100 if options.quick else 1
    first, *others = sorted(data_folder().glob("semantickitti/*/velodyne/*.bin"))
    if options.within:
        within(*example(first, stride))
        return
    started_s = time.process_time()
    model = train([example(first, stride)], CLASSES)
    print(f"training: {time.process_time() - started_s:.0f} s")
    across(model, others, stride)


if __name__ == "__main__":
    main()
