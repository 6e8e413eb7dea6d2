"""`catslam check`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from catslam_ros.cli import options
from catslam_ros.records.findings import Findings, collected

if TYPE_CHECKING:
    from catslam_ros.sources.timing import Timing

FAULT_STATUS = 1
_HEADINGS = "sensor", "messages", "rate", "gaps", "longest", "recorded after"


def check(
    path: options.Input,
    odometry: options.OdometryFile = None,
    imu: options.ImuFile = None,
    gnss: options.GnssFile = None,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
) -> None:
    """Check a recording's sensors against each other. Exits with 1 if it finds a fault."""
    from catslam_ros.sources.recording import open_recording

    config = options.load_config(config_file, settings, seed).updated({"detector.model": "off"})
    with collected(is_quiet=True) as findings, _noted() as notes:
        try:
            recording = open_recording(path, odometry, config, imu, gnss)
            typer.echo(_table(recording.timings()))

            from catslam_ros.offline.playback import describe
            from catslam_ros.runtime.resources import use_one_thread
            from catslam_ros.storage.vocabulary_file import vocabulary_for

            use_one_thread()
            vocabulary = vocabulary_for(config.words.vocabulary, bool(recording.rig))
            frames = describe(recording, config, vocabulary)
            for _ in options.with_progress(frames, len(recording), "Checking"):
                pass
        finally:  # A fault may be why the recording is refused.
            _show(findings, notes)
    if findings.faults:
        raise typer.Exit(FAULT_STATUS)
    typer.echo("\nNo fault found.")


@contextmanager
def _noted() -> Iterator[list[str]]:
    """The warnings of the input that are no faults, in place of the log."""
    notes: list[str] = []

    def is_logged(record: logging.LogRecord) -> bool:
        if record.name.startswith("catslam_ros.runtime."):  # Of this computer, or with a traceback
            return True
        if record.getMessage() not in notes:
            notes.append(record.getMessage())
        return False

    handlers = logging.root.handlers.copy()
    for handler in handlers:
        handler.addFilter(is_logged)
    try:
        yield notes
    finally:
        for handler in handlers:
            handler.removeFilter(is_logged)


def _table(timings: Sequence["Timing"]) -> str:
    rows = [_HEADINGS, *map(_row, timings)]
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in zip(*columns, strict=True)
    )


def _row(timing: "Timing") -> tuple[str, ...]:
    return (
        timing.name,
        str(timing.count),
        "" if timing.rate_hz is None else f"{timing.rate_hz:.1f} Hz",
        str(len(timing.gaps_s)),
        f"{max(timing.gaps_s):.2f} s" if timing.gaps_s else "",
        "" if timing.latency_s is None else f"{timing.latency_s:.3f} s",
    )


def _show(findings: Findings, notes: list[str]) -> None:
    faults = findings.faults
    sections = {
        "Measured": [it.text for key, it in sorted(findings.latest.items()) if key not in faults],
        "Notes": notes,
        "Faults": [f"{key}: {fault.text}" for key, fault in faults.items()],
    }
    for heading, lines in sections.items():
        if lines:
            typer.echo("\n  ".join([f"\n{heading}:", *lines]))
