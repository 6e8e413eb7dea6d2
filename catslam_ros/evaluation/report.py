"""report.html: one page about a run, which needs no other file and no network."""

from base64 import b64encode
from hashlib import sha256
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from scipy.special import expit

from catslam_ros.arrays import Array
from catslam_ros.evaluation import report_charts as charts
from catslam_ros.evaluation.chart import spread
from catslam_ros.evaluation.report_maps import map_sections, scans_image
from catslam_ros.evaluation.report_player import player
from catslam_ros.formats.drafts import write_text
from catslam_ros.geometry import poses
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.closures import Closure
from catslam_ros.records.refusals import Counts, advice
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.results import refusal_counts, unjoined_note

MAX_ACCEPTED_SHOWN = 24
MAX_REFUSED_SHOWN = 6
MAX_MASKS_SHOWN = 12


def write_report(
    path: Path,
    saved: RunReader,
    summary: dict[str, Any],
    title: str,
    wheels: OdometryTrack | None = None,
) -> None:
    """`summary` is the content of summary.json. `wheels` are drawn beside our own odometry."""
    accepted, refused = saved.closures(), saved.closures(accepted=False)
    guesses = saved.hypotheses()
    loops = charts.Loops(guesses, accepted, refused)
    found_by: dict[int, str] = {guess.query: guess.found_by for guess in guesses}
    sections = [
        _faults(summary.get("faults", {})),
        _paths(saved, loops, wheels) if saved.metric else _match_matrix(saved, loops),
        _section("Step through the drive", *player(saved, guesses, accepted, refused)),
        *(_section(*parts) for parts in map_sections(saved.map)),
        _masks(saved),
        _belief(saved, loops),
        _evidence(saved, accepted, found_by),
        _closures(saved, accepted, refused, found_by),
        _refusals(refusal_counts(saved)),
        _timing(summary["stages"]),
    ]
    assets = files("catslam_ros.evaluation")
    script = (assets / "report.js").read_text("utf-8")
    page = Template((assets / "report.html").read_text("utf-8")).substitute(
        title=escape(title),
        style=(assets / "report.css").read_text("utf-8"),
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        figures=_headline(saved, summary, len(refused)),
        sections="\n".join(sections),
    )
    write_text(path, page)


def _headline(saved: RunReader, summary: dict[str, Any], refused: int) -> str:
    figures = {
        "closures": f"{summary['closures']:,}",
        "refused or withdrawn": f"{refused:,}",
        "keyframes": f"{summary['keyframes']:,}",
        "frames": f"{summary['frames']:,}",
    }
    if saved.metric:
        before, after = saved.odom_from_keyframes[:, :3, 3], saved.map_from_keyframes[:, :3, 3]
        steps_m = np.linalg.norm(np.diff(after, axis=0), axis=1)[np.diff(saved.sessions) == 0]
        figures["travelled"] = _length(steps_m.sum())
        figures["largest correction"] = _length(np.linalg.norm(after - before, axis=1).max())
    return "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())


def _faults(faults: dict[str, str]) -> str:
    items = ""
    for key, text in faults.items():
        measured, _, fix = text.partition("; ")
        items += f"<li><code>{escape(key)}</code><b>{escape(measured)}</b>{escape(fix)}</li>"
    return items and _section(
        "Faults",
        "What is wrong with the robot's sensors or the recording, and how to mend it.",
        f'<ul class="faults">{items}</ul>',
    )


def _paths(saved: RunReader, loops: charts.Loops, wheels: OdometryTrack | None) -> str:
    positions = {
        "Before: odometry": saved.odom_from_keyframes[:, :2, 3],
        "After: loops closed": saved.map_from_keyframes[:, :2, 3],
    }
    if wheels and not np.isnan(alone := _wheel_positions(saved, wheels)).all():
        positions = {"Wheels alone": alone, **positions}
    bounds = np.vstack(list(positions.values()))
    width = 1080 // len(positions)
    panels = "".join(
        f"<figure><h3>{name}</h3>"
        f"{charts.path_chart(xy, bounds, saved.sessions, loops, name, width)}</figure>"
        for name, xy in positions.items()
    )
    return _section(
        "Path",
        "Seen from above. Each closure is a line between two visits to one place, so its length "
        f"before the loops are closed is the drift that it found. {escape(unjoined_note(saved))}",
        f'<div class="pair">{panels}</div>{loops.legend(start="start")}',
    )


def _wheel_positions(saved: RunReader, wheels: OdometryTrack) -> Array:
    """Each keyframe's x, y by the wheels, from the same start as the run's odometry, or NaN."""
    positions = np.full((len(saved.stamps_ns), 2), np.nan)
    odom_from_wheels = None
    for row in range(saved.first, len(positions)):
        if (wheels_from_base := wheels.at(int(saved.stamps_ns[row]))) is not None:
            if odom_from_wheels is None:
                odom_from_wheels = saved.odom_from_keyframes[row] @ poses.invert(wheels_from_base)
            positions[row] = (odom_from_wheels @ wheels_from_base)[:2, 3]
    return positions


def _match_matrix(saved: RunReader, loops: charts.Loops) -> str:
    return _section(
        "Match matrix",
        "This run had no odometry in metres, so it has no path. A stretch that is driven again "
        "shows as a line parallel to the diagonal.",
        _matches(saved, loops, height=520),
    )


def _matches(saved: RunReader, loops: charts.Loops, height: int) -> str:
    legend = loops.legend(faint="best guess, p &le; 0.5", likely="p &gt; 0.5")
    return charts.match_chart(len(saved.stamps_ns), loops, (1100, height)) + legend


def _masks(saved: RunReader) -> str:
    updates = saved.mask_updates()
    cards = ""
    for keyframe, update in (updates[row] for row in spread(len(updates), MAX_MASKS_SHOWN)):
        hidden = f"{max(update.share, 0.01):.0%}" if update.share else "nothing"
        label = escape(f"{update.camera}, from keyframe {keyframe:d}: {hidden} masked")
        cards += f"<figure>{charts.image_tag(update.picture, label)}<small>{label}</small></figure>"
    return cards and _section(
        "Fixed in the image",
        "The tinted parts move with the camera, or were given in <code>mask_images</code>. "
        "They were left out of place recognition, verification and odometry. A mask is shown "
        "when it appears, grows much, or goes.",
        f'<div class="cards">{cards}</div>',
    )


def _belief(saved: RunReader, loops: charts.Loops) -> str:
    if not len(loops.guesses):
        return _section("Belief", "The detector had no earlier place to propose.")
    chart = charts.belief_chart(len(saved.stamps_ns), loops)
    return _section(
        "Belief",
        "How sure the detector was, as the drive went on, of being back at an earlier keyframe. "
        "These are its odds before any geometric test.",
        chart + (_matches(saved, loops, 300) if saved.metric else loops.legend(likely="guess")),
    )


def _evidence(saved: RunReader, accepted: list[Closure], found_by: dict[int, str]) -> str:
    if not accepted:
        return ""
    shown = {closure.query: found_by.get(closure.query, "words") for closure in accepted}
    has_images = bool(saved.keyframe(accepted[0].query).thumbnail)
    return _section(
        "Evidence",
        "What put each closure's place above chance, from the first keyframe on the left to the "
        "last on the right." + " Words need much the same light, and patches do not." * has_images,
        charts.evidence_chart(len(saved.stamps_ns), shown),
    )


def _closures(
    saved: RunReader, accepted: list[Closure], refused: list[Closure], found_by: dict[int, str]
) -> str:
    reasons = {query: refusal.reason for query, refusal in saved.refusals().items()}

    def gallery(heading: str, closures: list[Closure], most: int, is_accepted: bool) -> str:
        shown = spread(len(closures), most)
        note = "The earlier visit is on the left."
        if not saved.keyframe(closures[0].query).thumbnail:
            note = "The earlier visit's scans are blue, and the closure places the orange ones."
        if len(shown) < len(closures):
            note = f"{len(shown)} of {len(closures):,}, spread over the run. {note}"
        cards = "".join(
            _card(saved, closure, is_accepted, found_by, reasons.get(closure.query, ""))
            for closure in (closures[index] for index in shown)
        )
        return _section(heading, note, f'<div class="cards">{cards}</div>')

    page = _section("Closures", "No loop was closed.")
    if accepted:
        page = gallery("Closures", accepted, MAX_ACCEPTED_SHOWN, is_accepted=True)
    if refused:
        page += gallery("Refused or withdrawn by the graph", refused, MAX_REFUSED_SHOWN, False)
    return page


def _refusals(counts: Counts) -> str:
    rows = "".join(
        f"<tr><th>{escape(reason)}</th><td>{standing}</td><td>{count:,}</td></tr>"
        for standing, reasons in counts.items()
        for reason, count in reasons.items()
    )
    head = "<tr><th>reason</th><td>hypothesis</td><td>keyframes</td></tr>"
    return rows and _section(
        "Why hypotheses were not accepted",
        "A verified one passed the geometric test, and a probable one only looked right. "
        f"Improbable ones are usual on new ground. {escape(advice(counts))}",
        f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>",
    )


def _card(
    saved: RunReader, closure: Closure, is_accepted: bool, found_by: dict[int, str], reason: str
) -> str:
    facts = [
        f"found by {charts.EVIDENCE_NAMES.get(found_by.get(closure.query, ''), 'words')}",
        escape(charts.METHOD_NAMES.get(closure.method, closure.method)),
        f"{closure.inliers:d} inliers",
        escape(charts.probability_text(expit(closure.log_odds))),
    ]
    if closure.metric:
        facts.append(f"{_length(poses.distance_m(closure.match_from_query))} apart")
    if closure.reversed:
        facts.append("facing the other way")
    if reason:
        facts.insert(0, f"<b>{escape(reason)}</b>")
    return (
        f'<figure class="card {escape(closure.method) if is_accepted else "refused"}">'
        f"{_scans(saved, closure)}{_view(saved, closure.match)}{_view(saved, closure.query)}"
        f"<figcaption>{' &middot; '.join(facts)}</figcaption></figure>"
    )


def _scans(saved: RunReader, closure: Closure) -> str:
    """They stand in for the images of a robot that has no camera."""
    match, query = saved.keyframe(closure.match), saved.keyframe(closure.query)
    if query.thumbnail or not (closure.metric and match.cloud and query.cloud):
        return ""
    placed = poses.transform(closure.match_from_query, query.cloud.points)
    return scans_image(match.cloud.points, placed)


def _view(saved: RunReader, index: int) -> str:
    keyframe = saved.keyframe(index)
    start_ns = saved.stamps_ns[np.argmax(saved.sessions == keyframe.session)]
    label = f"keyframe {index}, {(keyframe.stamp_ns - start_ns) / 1e9:.1f} s"
    if saved.sessions.any():
        label += f" into session {keyframe.session:d}"
    image = charts.image_tag(keyframe.thumbnail, label, "view") if keyframe.thumbnail else ""
    return f"<div>{image}<small>{label}</small></div>"


def _timing(stages: dict[str, dict[str, float]]) -> str:
    ran = {name: cost for name, cost in stages.items() if cost["wall_ms"] > 0}
    if not ran:
        return ""
    longest_ms = max(cost["wall_ms"] for cost in ran.values())
    rows = "".join(
        f"<tr><th>{escape(name)}</th>"
        + "".join(f"<td>{cost[key]:,.2f}</td>" for key in ("cpu_ms", "wall_ms", "p99_ms"))
        + f'<td class="bar"><div style="width:{cost["wall_ms"] / longest_ms:.1%}"></div></td></tr>'
        for name, cost in ran.items()
    )
    head = "<tr><th>stage</th><td>mean CPU</td><td>mean wall</td><td>99th percentile</td><td></td>"
    return _section(
        "Timing",
        "Milliseconds for one call of each stage. Bars show the mean wall time.",
        f"<table><thead>{head}</tr></thead><tbody>{rows}</tbody></table>",
    )


def _section(heading: str, note: str, body: str = "") -> str:
    return f"<section><h2>{heading}</h2><p>{note}</p>{body}</section>"


def _length(metres: float) -> str:
    return f"{metres / 1000:.2f} km" if metres >= 1000 else f"{metres:.1f} m"
