import re
import shutil
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support.browser import Browser
from support.made_maps import laps
from support.made_reports import SECOND_LAP, report

from catslam_ros.evaluation import report_player
from catslam_ros.pipeline.loop_detector import sample_belief
from catslam_ros.records.closures import Belief

DRAWN = """(() => {
  const pose = (mark) => {
    if (mark.style.display) return null;
    const {a, b, e, f} = mark.transform.baseVal.consolidate().matrix;
    return [e, f, a, b];
  };
  const trail = part("trail"), end = trail.getPointAtLength(trail.getTotalLength());
  return {
    caption: part("caption").textContent, robot: pose(part("robot")), guess: pose(part("guess")),
    trail: [end.x, end.y],
    closure: part("closure").getTotalLength() && part("closure").classList[1],
    particles: [...part("particles").children].map((mark) => [...pose(mark), mark.getBBox().width]),
  };
})()"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as opened:
        yield opened


@contextmanager
def opened(browser, folder, odometry, **options):
    report(folder, odometry, **options)
    browser.open(folder / "report.html")
    yield browser.value(DRAWN)
    assert browser.complaints() == []
    assert browser.requests() == [(folder / "report.html").as_uri()]


def click(browser, button):
    browser.value(f'part("{button}").click()')
    return browser.value(DRAWN)


def press(browser, key):
    browser.press(key)
    return browser.value(DRAWN)


def test_steps_through_the_drive(browser, tmp_path):
    options = {"title": "<img src=x>", "matches": SECOND_LAP, "refused": {101}}
    with opened(browser, tmp_path, laps(), **options) as first:
        assert browser.value("document.images.length") == 2 * (24 + 1)
        assert first["caption"] == (
            "Keyframe 100 · best hypothesis: keyframe 0, p > 0.999 · closed with keyframe 0 by PnP"
        )
        heavy, light = first["particles"]
        assert heavy[:4] == first["robot"] == first["guess"]
        assert heavy[2:4] == pytest.approx([1, 0])
        # A quarter lap on, the path runs up the page, and this particle is flipped.
        assert light[0] - heavy[0] == pytest.approx(heavy[1] - light[1], abs=0.2)
        assert light[2:4] == pytest.approx([0, 1], abs=1e-3)
        assert heavy[4] / light[4] == pytest.approx(24.5 / 8.7, rel=0.01)
        assert first["closure"] == "pnp"

        second = press(browser, "ArrowRight")
        assert (second["closure"], second["caption"][:12]) == ("refused", "Keyframe 101")
        assert second["robot"][0] > first["robot"][0] + 10
        assert second["trail"] == pytest.approx(second["robot"][:2], abs=0.5)
        assert click(browser, "back") == first
        before = press(browser, "ArrowLeft")
        assert (before["particles"], before["guess"], before["closure"]) == ([], None, 0)
        assert click(browser, "next") == first

        browser.value("slider.focus()")
        assert press(browser, "ArrowRight") == second
        end = press(browser, "End")
        assert end["caption"].startswith("Keyframe 199")
        assert press(browser, "ArrowRight") == end
        for _ in range(3):
            browser.press("ArrowLeft")
        click(browser, "play")
        browser.value("""new Promise((done) =>
            setInterval(() => part("play").textContent === "Play" && done(), 20))""")
        assert browser.value(DRAWN) == end


def test_without_a_path_the_particles_stand_on_an_axis(browser, tmp_path):
    with opened(browser, tmp_path, laps(), matches=SECOND_LAP, motion="steps") as drawn:
        (x, y, *_), (heavy, light) = drawn["robot"], drawn["particles"]
        assert (light[0] - heavy[0]) / (x - heavy[0]) == pytest.approx(25 / 100, abs=0.01)
        assert (y - light[1]) / (y - heavy[1]) == pytest.approx(0.01 / 0.81, abs=0.002)
        assert (heavy[2], light[2]) == (1, -1)


def test_without_a_belief_there_is_only_the_robot(browser, tmp_path):
    with opened(browser, tmp_path, laps(5)) as drawn:
        assert (drawn["caption"], drawn["particles"], drawn["guess"]) == ("Keyframe 4", [], None)


def test_a_long_run_is_thinned_but_keeps_closures(tmp_path, monkeypatch):
    monkeypatch.setattr(report_player, "MAX_EVEN_STOPS", 3)
    page = report(tmp_path, laps(201), matches={107: 7, 133: 33})
    assert re.findall(r'"Keyframe (\d+)', page) == ["0", "100", "107", "133", "200"]
    assert "5 of the 201 keyframes" in page


def test_opens_at_a_sure_closure(tmp_path):
    assert '"opening":50,' in report(tmp_path, laps(60), matches={40: 0, 50: 10, 55: 15})


@pytest.mark.parametrize("count", [1, 100, 101, 1000])
def test_the_sample_keeps_the_weight_where_it_was(count):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(count, 0.3))
    particles = Belief(rng.uniform(0, 500, count), weights, rng.random(count) < 0.5)
    belief = sample_belief(particles)
    assert min(count, 50) <= len(belief.weights) <= 100
    assert belief.weights.sum() == pytest.approx(1)
    assert belief.weights @ belief.positions == pytest.approx(weights @ particles.positions, abs=2)
    best = weights.argmax()
    assert belief.flipped[belief.positions == particles.positions[best]] == [
        particles.flipped[best]
    ]
