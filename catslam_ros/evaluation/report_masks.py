"""The report's section on what was masked."""

from base64 import b64encode
from collections.abc import Iterator
from html import escape

from catslam_ros.evaluation.svg import spread
from catslam_ros.records.events import MaskUpdate
from catslam_ros.storage.drive_log import RunReader

MAX_SHOWN = 12


def mask_sections(saved: RunReader) -> Iterator[tuple[str, str, str]]:
    """Its heading, note and body, unless nothing was masked."""
    if updates := saved.mask_updates():
        cards = "".join(_card(*updates[index]) for index in spread(len(updates), MAX_SHOWN))
        yield (
            "Fixed in the image",
            "The tinted parts move with the camera, or were given in <code>mask_images</code>. "
            "They were left out of place recognition, verification and odometry. A mask is shown "
            "when it appears, grows much, or goes.",
            f'<div class="cards">{cards}</div>',
        )


def _card(keyframe: int, update: MaskUpdate) -> str:
    hidden = f"{max(update.share, 0.01):.0%}" if update.share else "nothing"
    label = escape(f"{update.camera}, from keyframe {keyframe:d}: {hidden} masked")
    source = f"data:image/jpeg;base64,{b64encode(update.picture).decode()}"
    return f'<figure><img class="map" alt="{label}" src="{source}"><small>{label}</small></figure>'
