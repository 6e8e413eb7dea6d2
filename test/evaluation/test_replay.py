import numpy as np

from catslam_ros.config import Config
from catslam_ros.evaluation.scoring import replay
from catslam_ros.offline import playback
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import read_vocabulary


def test_a_replay_repeats_the_run(data, tmp_path):
    folder, words = tmp_path / "images", read_vocabulary()
    folder.mkdir()
    walks = sorted(path for path in (data / "gardens-point").iterdir() if path.is_dir())
    images = [image for walk in walks for image in sorted(walk.glob("*.jpg"))[:40]]
    for number, image in enumerate(images):
        (folder / f"{number}.jpg").symlink_to(image)
    recording = open_recording(folder, None)
    list(playback.run(recording, Config(), words, tmp_path / "map.catslam"))
    saved = RunReader(tmp_path / "map.catslam")
    result = replay(map(saved.keyframe, range(len(saved.stamps_ns))), Config(), words)
    assert result.hypotheses == saved.hypotheses()
    assert result.closures
    assert [c.query for c in result.closures] == [c.query for c in saved.closures()]
    np.testing.assert_allclose(result.map_from_keyframes, saved.map_from_keyframes, atol=1e-6)
