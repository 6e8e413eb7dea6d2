"""`catslam label`, and the labels in `catslam export` and on `cloud_map`."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_clouds import cloud_of, read_ply, write_corridor
from support.made_streets import CLASSES, PAVED, WALL, street, street_model
from support.runs import catslam, refusal

from catslam_ros.formats.ply import write_ply
from catslam_ros.mapping.map_cloud import place
from catslam_ros.storage.label_file import write_label_model


@pytest.fixture
def model(tmp_path):
    write_label_model(tmp_path / "m.catlabels", street_model())
    return tmp_path / "m.catlabels"


@pytest.fixture
def saved(tmp_path):
    cloud = street(1)[0]
    return write_corridor(
        tmp_path / "m.catslam", (2, 1), cloud_of(cloud.points, colours=cloud.colours)
    )


def assert_street(y, z, labels):
    assert np.mean(labels[z > 2] == WALL) > 0.95
    assert np.mean(labels[(y > 1) & (y < 3)] == PAVED) > 0.95


def test_it_learns_a_users_classes_from_ply_and_labels_a_folder(tmp_path):
    pytest.importorskip("sklearn")
    for name, seed in ("learn", 0), ("new", 1):
        cloud, labels = street(seed)
        (tmp_path / name).mkdir()
        write_ply(tmp_path / name / "a.ply", replace(place(np.eye(4), cloud), labels=labels))
    (tmp_path / "c.yaml").write_text(
        "wall: {ids: [3], colour: [9, 8, 7]}\nfloor: {ids: [1, 2], ground: true}\nbush: {ids: [4]}"
    )
    catslam("label", "train", "learn", "--classes", "c.yaml", "--out", "m.catlabels", cwd=tmp_path)
    catslam("label", "apply", "new", "--model", "m.catlabels", "--out", "out", cwd=tmp_path)
    rows = read_ply(tmp_path / "out/a.ply")
    assert np.mean(rows["label"] == np.array([0, 2, 2, 1, 3])[labels]) > 0.95
    assert set(rows[rows["label"] == 1][["red", "green", "blue"]].tolist()) == {(9, 8, 7)}


def test_a_map_is_labelled_alike_by_apply_and_export(tmp_path, model, saved):
    saved = saved.rename(tmp_path / "any name")
    done = catslam("label", "apply", saved, "--model", model, "--out", tmp_path / "a.ply")
    assert "left out 1 of 3" in done.stderr
    catslam("export", saved, "--cloud", tmp_path / "e.ply", "--set", f"mapping.label_model={model}")
    applied, exported = read_ply(tmp_path / "a.ply"), read_ply(tmp_path / "e.ply")
    assert_street(exported["y"], exported["z"], exported["label"])
    np.testing.assert_array_equal(applied["label"], exported["label"])
    assert set(applied["red"]) == {item.colour[0] for item in CLASSES}
    assert len(set(exported["red"])) > len(CLASSES)


def test_it_never_writes_over_its_input(tmp_path, model):
    assert "input itself" in refusal(
        "label", "apply", tmp_path, "--model", model, "--out", tmp_path
    )
    assert "exists" in refusal("label", "train", tmp_path, "--classes", "paper", "--out", model)


def test_cloud_map_carries_labels(ros, model, saved):
    from sensor_msgs.msg import PointCloud2

    from catslam_ros.nodes.base import topics

    settings = {"ros.map_file": str(saved), "mapping.label_model": str(model)}
    ros.start("pose_graph", "mapper", settings=settings)
    clouds = ros.record(PointCloud2, "cloud_map", topics.latched())
    ros.wait_for(lambda: clouds and clouds[-1].width, 60)
    assert clouds[-1].fields[-1].name == "label"
    assert_street(*np.frombuffer(clouds[-1].data, "<f4").reshape(-1, 6).T[[1, 2, 5]])
