from support.factories import make_keyframe

from catslam_ros.verification.keyframe_cache import RECENT, KeyframeCache, walk


def test_only_old_keyframes_are_fetched_and_each_only_once():
    keyframes, asked = [make_keyframe(index) for index in range(RECENT + 2)], []
    cache = KeyframeCache(lambda index: asked.append(index) or keyframes[index])
    for keyframe in keyframes:
        cache.add(keyframe)
    for _ in range(2):
        assert [cache.get(index) for index in range(-1, RECENT + 3)] == [None, *keyframes, None]
    assert asked == [0, 1]


def test_a_walk_stops_at_a_gap_and_at_another_session():
    known = {i: make_keyframe(i, session=int(i > 6)) for i in (0, 2, 3, 4, 5, 6, 7)}
    for direction, most, reached in (-1, 9, [3, 2]), (1, 9, [5, 6]), (1, 1, [5]):
        assert [other.index for other in walk(known[4], direction, most, known.get)] == reached
