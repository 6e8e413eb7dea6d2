"""Joins Python's logging to a node's."""

import logging
from typing import TYPE_CHECKING

from catslam_ros.nodes.base import health

if TYPE_CHECKING:
    from catslam_ros.nodes.base.stage_node import StageNode


class RosLog(logging.Handler):
    """A handler that sends the core's logging to /rosout, and its faults to /diagnostics too."""

    def __init__(self, node: "StageNode") -> None:
        super().__init__()
        self.setFormatter(logging.Formatter())
        self._node, self._logger = node, node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        if self._node.is_interrupted:
            return
        if record.levelno >= logging.WARNING and record.name != health.log.name:
            # Health logs it in turn, at a limited rate.
            cause = record.exc_info[1] if record.exc_info else None
            if record.levelno == logging.WARNING:
                self._node.health.warn(str(record.msg), record.getMessage(), cause)
            else:
                self._node.health.fail(record.getMessage(), cause)
        # rclpy allows one severity for each line of source that logs.
        elif record.levelno >= logging.ERROR:
            self._logger.error(self.format(record))
        elif record.levelno >= logging.WARNING:
            self._logger.warning(self.format(record))
        else:
            self._logger.info(self.format(record))
