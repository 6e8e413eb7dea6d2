import numpy as np
import pytest
from support.made_streets import street, street_model

from catslam_ros.errors import CatslamError
from catslam_ros.storage.label_file import read_label_model, write_label_model


@pytest.fixture
def path(tmp_path):
    write_label_model(tmp_path / "m.catlabels", street_model())
    return tmp_path / "m.catlabels"


def test_a_model_read_back_labels_alike(path):
    model, cloud = read_label_model(path), street(1)[0]
    assert model.names == ("grass", "paved", "smooth wall", "foliage")
    assert model.banks.keys() == street_model().banks.keys()
    np.testing.assert_array_equal(model.label(cloud), street_model().label(cloud))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("catlabels_version", lambda a: a + 1, "upgrade"),
        ("names", lambda a: a.astype(object), "damaged"),
        ("colours", lambda a: a[1:], "damaged"),
        ("ground_1_labels", lambda a: a + 4, "damaged"),
        ("ground_1_scale", lambda a: a * 0, "damaged"),
        ("other_1_weights", lambda a: a * np.nan, "damaged"),
        ("other_7_vectors", lambda a: a[1:], "damaged"),
    ],
)
def test_wrong_arrays_are_refused(path, name, change, message):
    with np.load(path) as archive:
        arrays = {**archive, name: change(archive[name])}
    with path.open("wb") as file:
        np.savez(file, **arrays)
    with pytest.raises(CatslamError, match=message):
        read_label_model(path)


def test_short_and_missing_files_are_refused(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(CatslamError, match="damaged"):
        read_label_model(path)
    with pytest.raises(CatslamError, match="no label model"):
        read_label_model(path.with_name("other"))
