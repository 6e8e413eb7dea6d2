import gtsam
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.formats.g2o import read_g2o, relax_g2o
from catslam_ros.geometry.poses import from_planar

INFORMATION = "100 0 0 100 0 1000"
FEEBLE = "1e-25 0 0 1e-25 0 1e-25"
IDENTITY_6 = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))


def edge(first, second, x=1.0):
    return f"EDGE_SE2 {first} {second} {x} 0 0 {INFORMATION}"


def relaxed(tmp_path, *lines):
    source, out = tmp_path / "in.g2o", tmp_path / "new" / "out.g2o"
    source.write_text("\n".join(lines))
    figures = relax_g2o(source, out)
    graph = read_g2o(out)
    return figures, {graph.ids[i]: pose for i, pose in graph.vertices.items()}, out.read_text()


def test_any_ids_and_directions_without_vertices(tmp_path):
    big = 2**63 + 5
    figures, poses, _ = relaxed(
        tmp_path, "# a comment", edge(-4, 10), "", edge(big, 10, -1), edge(-4, big, 2.3) + " # too"
    )
    assert [pose[0, 3] for pose in poses.values()] == pytest.approx([0, 1.1, 2.2])
    assert list(poses) == [-4, 10, big]
    expected = {"poses": 3, "closures": 1, "left_out": 0, "error": 1.5}
    assert figures == pytest.approx(expected)


def test_fixed_vertices_stay(tmp_path):
    vertices = "VERTEX_SE2 0 9 9 1", "VERTEX_SE2 1 5 0 0", "VERTEX_SE2 3 7.2 0 0"
    _, poses, text = relaxed(tmp_path, *vertices, "FIX 1 3", edge(0, 1), edge(1, 2), edge(2, 3))
    assert [pose[0, 3] for pose in poses.values()] == pytest.approx([4, 5, 6.1, 7.2])
    assert "FIX 1\nFIX 3\n" in text


def test_separate_parts_stay_where_their_vertices_are(tmp_path, caplog):
    vertices = "VERTEX_SE2 0 0 0 0", "VERTEX_SE2 5 0 8 1", "VERTEX_SE2 9 3 3 3"
    _, poses, _ = relaxed(tmp_path, *vertices, edge(0, 1), edge(5, 6))
    assert "3 unconnected parts" in caplog.text
    np.testing.assert_allclose(poses[6], from_planar(0, 8, 1) @ from_planar(1, 0, 0), atol=1e-8)
    np.testing.assert_allclose(poses[9], from_planar(3, 3, 3), atol=1e-8)


def test_a_false_closure_becomes_a_comment(tmp_path):
    figures, poses, text = relaxed(tmp_path, *(edge(i, i + 1) for i in range(20)), edge(0, 20, 0))
    assert figures["left_out"] == 1
    assert poses[20][0, 3] == pytest.approx(20)
    assert f"# left out: {edge(0, 20, 0)}\n" in text
    assert relaxed(tmp_path, text)[2] == text


def test_a_file_can_be_relaxed_in_place(tmp_path):
    path = tmp_path / "graph.g2o"
    path.write_text(edge(0, 1, "1,5"), encoding="utf-16")
    relax_g2o(path, path)
    assert read_g2o(path).vertices[1][0, 3] == 1.5
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(CatslamError, match="cannot write"):
        relax_g2o(path, tmp_path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "no EDGE_SE2"),
        ([edge(0, 1), "EDGE_SE2 1 2 1 0"], "line 2: EDGE_SE2 takes 11 values, not 4"),
        ([edge(0, 1, "one")], "line 1: 'one' is not a number"),
        ([edge(0, 1), edge(1, 2, "nan")], "line 2: a number is not finite"),
        ([edge(0, 1), "EDGE_SE2 1 2 1 0 0 1,000 0 0 1,000 0 1"], "line 2: .* points and commas"),
        ([f"EDGE_SE2 0 1 1 0 0 {FEEBLE}", "EDGE_SE2 1 2 1 0 0 1 0 0 1 0 1"], "cannot be solved"),
        ([edge(0, 1).replace(" ", ",")], "with spaces between values"),
        ([edge(0.5, 1)], "whole number"),
        ([edge(1, 1)], "to itself"),
        ([edge(0, 1), "VERTEX_XY 2 0 0"], "line 2: cannot use 'VERTEX_XY'"),
        ([edge(0, 1), "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1"], "mixes 2D and 3D"),
        ([edge(0, 1), "VERTEX_SE2 0 0 0 0", "VERTEX_SE2 0 1 0 0"], "line 3: this vertex"),
        ([edge(0, 1), "FIX 7"], "no pose 7"),
        ([edge(0, 1), "FIX 0 1"], "without saying where"),
        ([edge(0, 1), edge(5, 6)], "from pose 0 to pose 5"),
        (["EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1"], "not positive definite"),
        (["EDGE_SE2 0 1 1 0 0 0 0 0 0 0 0"], "not positive definite"),
        ([f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 0 {IDENTITY_6}"], "quaternion"),
    ],
)
def test_bad_files_are_refused(tmp_path, lines, message):
    with pytest.raises(CatslamError, match=message):
        relaxed(tmp_path, *lines)


@pytest.mark.parametrize(("name", "is_3d"), [("kitti_00", False), ("sphere2500", True)])
def test_gtsam_reads_the_output_and_finds_the_same_error(data, tmp_path, name, is_3d):
    source, out = data / "pose-graphs" / f"{name}.g2o", tmp_path / "out.g2o"
    figures = relax_g2o(source, out)
    graph, values = gtsam.readG2o(str(out), is_3d)
    assert graph.size() == source.read_text().count("EDGE")
    assert graph.error(values) == pytest.approx(figures["error"], rel=1e-3)
