from dataclasses import replace

import numpy as np
import pytest
from support.made_streets import street

from catslam_ros.errors import CatslamError
from catslam_ros.formats.ply import write_ply
from catslam_ros.mapping.map_cloud import place
from catslam_ros.sources.datasets.labelled import cloud_files, read_classes, read_example

HEADER = (
    "ply\nformat {} 1.0\ncomment made up\nelement vertex 2\nproperty float x\nproperty float32 y\n"
    "property float z\nproperty float scalar_Label\nelement face 0\n"
    "property list uchar int vertex_indices\nend_header\n"
)
ROWS = np.array([[1, 2, 3, 7], [4, 5, 6, 9]])
BODIES = {
    "ascii": b"1 2 3 7\n4 5 6 9\n",
    "binary_little_endian": ROWS.astype("<f4").tobytes(),
    "binary_big_endian": ROWS.astype(">f4").tobytes(),
}


@pytest.mark.parametrize("encoding", BODIES)
def test_every_encoding_of_ply(tmp_path, encoding):
    (path := tmp_path / "a.ply").write_bytes(HEADER.format(encoding).encode() + BODIES[encoding])
    cloud, ids = read_example(*cloud_files(tmp_path))
    np.testing.assert_array_equal(np.c_[cloud.points, ids], ROWS)
    for length in 0, 40, -8:
        path.write_bytes((HEADER.format(encoding).encode() + BODIES[encoding])[:length])
        with pytest.raises(CatslamError, match="cut short"):
            read_example(path)


def test_suffixes_may_be_upper_case_and_stray_files_are_passed_over(tmp_path):
    for name in "a.PLY", "b.ply", "._b.ply", "notes.txt":
        (tmp_path / name).touch()
    assert [path.name for path in cloud_files(tmp_path)] == ["a.PLY", "b.ply"]
    for folder in "velodyne", "labels":
        (tmp_path / folder).mkdir()
    ROWS.astype("<f4").tofile(tmp_path / "velodyne/0.BIN")
    np.uint32([40, 10]).tofile(tmp_path / "labels/0.LABEL")
    assert read_example(*cloud_files(tmp_path))[1].tolist() == [40, 10]


def test_the_colours_of_classes_are_not_taken_for_a_cameras(tmp_path, caplog):
    cloud, labels = street(0)
    seen, path = replace(place(np.eye(4), cloud), labels=labels), tmp_path / "a.ply"
    write_ply(path, seen)
    np.testing.assert_array_equal(read_example(path)[0].colours[:, :3], seen.colours)
    write_ply(path, replace(seen, colours=np.outer(labels, [50, 20, 0]).astype(np.uint8)))
    assert len(read_example(path)[0].colours) == 0
    assert "coloured by class" in caplog.text


def test_a_scan_needs_a_label_for_each_point(tmp_path):
    for folder in "velodyne", "labels":
        (tmp_path / folder).mkdir()
    ROWS.astype("<f4").tofile(scan := tmp_path / "velodyne/0.bin")
    np.uint32([40, 3 << 16 | 10]).tofile(tmp_path / "labels/0.label")
    assert read_example(scan)[1].tolist() == [40, 10]
    np.uint32([40]).tofile(tmp_path / "labels/0.label")
    with pytest.raises(CatslamError, match="does not have 2 labels"):
        read_example(scan)


def test_a_real_scan_is_coloured_ahead_and_its_plants_are_greener(data):
    cloud, ids = read_example(data / "semantickitti/00/velodyne/000000.bin")
    seen = cloud.colours[:, 3] > 0
    assert seen.sum() > 10_000
    assert cloud.points[seen, 0].min() > 0
    green_over_blue = cloud.colours[:, 1].astype(int) - cloud.colours[:, 2]
    assert green_over_blue[seen & (ids == 70)].mean() > green_over_blue[seen & (ids == 40)].mean()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: {ids: [1]}\nb: {ids: [1, 2]}", "id 1 is in two classes"),
        ("a: {ids: [1], color: [0, 0, 0]}", "'a' is malformed"),
        ("a: {ids: [1]}", "has 1 classes"),
    ],
)
def test_bad_classes(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(CatslamError, match=message):
        read_classes(str(tmp_path / "c.yaml"))
