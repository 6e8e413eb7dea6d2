"""Fetches the published weights from Hugging Face. Only `catslam setup` does this."""

import hashlib
from pathlib import Path

from huggingface_hub import hf_hub_download
from safetensors.numpy import load

from catslam_ros.appearance.patches import REPOSITORY, REVISION
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError

WEIGHTS = "model.safetensors"
WEIGHTS_SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"


def fetch_weights() -> dict[str, Array]:
    """From the hub's cache on this machine, or else downloaded with the hub's progress bar."""
    for is_retry in False, True:  # A damaged copy in the cache is downloaded again.
        try:
            path = hf_hub_download(REPOSITORY, WEIGHTS, revision=REVISION, force_download=is_retry)
        except Exception as error:  # The hub's client raises the errors of several libraries.
            raise CatslamError(
                f"cannot download {REPOSITORY} from Hugging Face ({type(error).__name__}), so "
                "places are recognised by words alone; run `catslam setup` with a network"
            ) from None
        content = Path(path).read_bytes()
        if hashlib.sha256(content).hexdigest() == WEIGHTS_SHA256:
            return dict(load(content))
    raise CatslamError(f"{path} is not the published file; check the network's proxy")
