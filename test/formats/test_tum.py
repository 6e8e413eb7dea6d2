import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.formats.tum import read_odometry, write_tum
from catslam_ros.geometry.poses import from_planar


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odometry.tum"


def test_round_trip(path):
    stamps_ns = [-1, 0, 1403715273262142977]
    write_tum(path, stamps_ns, [from_planar(1, 2, np.pi / 3)] * 3)
    assert path.read_text().startswith("-0.000000001 1.0")
    read_ns, rows = map(list, zip(*read_odometry(path).samples(), strict=True))
    assert read_ns == stamps_ns
    assert rows[2] == pytest.approx([1, 2, 0, 0, 0, 0.5, 0.75**0.5], abs=1e-9)
    write_tum(path, [], [])
    assert path.read_text() == ""


def test_the_header_gives_the_order(path):
    path.write_text("#timestamp,p_x,p_y,p_z,q_w,q_x,q_y,q_z\ns,m,m,m,-,-,-,-\n5,1,2,3,0.8,0,0,0.6")
    assert [row for _, row in read_odometry(path).samples()] == [(1, 2, 3, 0, 0, 0.6, 0.8)]


def test_unusable_rows_are_counted(path, caplog):
    rows = ["0 0 0 0 0 0 0 1", "1 nan 0 0 0 0 0 1", "2 0 0 0 0 0 0 0", *["4 8 0 0 0 0 0 1"] * 2]
    path.write_text("\n".join(rows))
    assert read_odometry(path).at(10**9)[0, 3] == 2
    assert "skipped 3 of 5 rows" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 0 0 0 0 0 0 1\n1 0 0 0 0 0 0 1", "line 2: time goes back"),
        ("1 0 0 0 0 0 0 0", "no usable pose"),
        ("1 0 0 0 1 5 6 7", "quaternions have length"),
        ("1 0 0 0 0 1 0 0 0 0 1 0", "12 values, not 8"),
    ],
)
def test_bad_odometry(path, text, message):
    path.write_text(text)
    with pytest.raises(CatslamError, match=message):
        read_odometry(path)


@pytest.mark.parametrize(
    "text",
    [
        "time,x,y,z,qx,qy,qz,qw,speed\n5,1,2,3,0,0,0.6,0.8,9",
        "index;t;vx;x;y;z;qx;qy;qz;qw;note\n0;5;9;1;2;3;0;0;0,6;0,8;",
        "# timestamp tx ty tz qx qy qz qw quality\n5 1 2 3 0 0 0.6 0.8 good",
        "#timestamp,p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z [],"
        "v_RS_R_x [m s^-1]\n5,1,2,3,0.8,0,0,0.6,9",
        "%time,field.header.stamp,field.header.frame_id,"
        + ",".join(f"field.pose.pose.position.{axis}" for axis in "xyz")
        + "".join(f",field.pose.pose.orientation.{axis}" for axis in "xyzw")
        + ",field.twist.twist.linear.x\n6,5,odom,1,2,3,0,0,0.6,0.8,9",
    ],
    ids=["speed", "spreadsheet", "comment", "euroc", "rostopic"],
)
def test_other_named_columns_are_left_out(path, text):
    path.write_text(text)
    assert list(read_odometry(path).samples()) == [(5 * 10**9, (1, 2, 3, 0, 0, 0.6, 0.8))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y,z,qx,qy,qz,qw,pos_x\n5,1,2,3,0,0,0,1,9", "'x' and 'pos_x' could each be x"),
        ("t,x,y,z,qx,qy,qz,qw,v\nsoon,1,2,3,0,0,0,1,9\n6,1,2,3,0,0,0,1,9", "line 2: 'soon' is not"),
        ("t,x,y,z,qx,qy,qz,qw\nca. 5,1,2,3,0,0,0,1\n6,1,2,3,0,0,0,1", "line 2 has 2 values"),
        ("n/a,1,2,3,0,,,\n6,1,2,3,0,0,0,1", "line 1 has 5 values"),
        ("t,x,y,z,qx,qy,qz,qw,v\n5,1,2,3,0,0,0,1,9,9", "line 2 has 10 values"),
    ],
)
def test_a_doubtful_column_or_first_row_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(CatslamError, match=message):
        read_odometry(path)
