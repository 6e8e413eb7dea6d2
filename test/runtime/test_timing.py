from types import SimpleNamespace

from catslam_ros.runtime import timing


def test_wall_and_cpu_are_recorded_in_milliseconds(monkeypatch):
    wall, cpu, costs = iter([1.0, 1.5]), iter([7.0, 7.25]), {}
    clocks = SimpleNamespace(perf_counter=wall.__next__, process_time=cpu.__next__)
    monkeypatch.setattr(timing, "time", clocks)
    with timing.timed(costs, "words"):
        pass
    assert costs == {"words": (500, 250)}


def test_a_stage_is_averaged_over_its_own_calls():
    summary = timing.summarise([{"words": (wall, 2.0)} for wall in range(101)] + [{}] * 50)
    assert summary["words"] == {"wall_ms": 50, "p99_ms": 99, "cpu_ms": 2}
    assert summary["graph"] == {"wall_ms": 0, "p99_ms": 0, "cpu_ms": 0}
