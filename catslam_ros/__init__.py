"""Loop closure and mapping for a camera and any odometry."""

import logging
import os
import sys
from pkgutil import extend_path

# `catslam_ros.msg` is generated into the colcon install space. This lets a checkout find it there.
__path__ = extend_path(__path__, __name__)


def _disable_telemetry() -> None:
    """ONNX Runtime and Hugging Face's client report their use unless these variables are set.

    Each reads its variable when it is imported. This file runs before any other of ours, in every
    process, and child processes inherit the variables.
    """
    is_runtime_quiet = os.environ.get("ORT_DISABLE_TELEMETRY") == "1"
    os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_TELEMETRY="1")
    if not is_runtime_quiet and (runtime := sys.modules.get("onnxruntime")):
        runtime.disable_telemetry_events()
        logging.getLogger(__name__).warning(
            "onnxruntime was imported with its telemetry on. Its further events are switched off, "
            "but it may still report its start to Microsoft; import catslam_ros first, or set "
            "ORT_DISABLE_TELEMETRY=1"
        )


_disable_telemetry()
