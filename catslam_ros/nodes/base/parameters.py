"""The settings as ROS parameters. Every node takes them all, so one file serves a whole robot."""

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from catslam_ros.config import Config, descriptions
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import qos

BUILT_IN = ("use_sim_time", "start_type_description_service", qos.PREFIX)


def declare(node: Node, may_change: Callable[[], bool]) -> None:
    defaults = Config().flat()
    for name, description in descriptions():
        # Dynamic typing lets `1` stand for `1.0`; the config model checks the types.
        descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
        if node.has_parameter(name):
            node.set_descriptor(name, descriptor)
        else:
            node.declare_parameter(name, defaults[name], descriptor)

    def check(changes: list[Parameter]) -> SetParametersResult:
        try:
            settings = _settings({change.name: change for change in changes})
            Config().updated(settings)
            given = [change for change in changes if change.value is not None]
            overrides = [qos.parse(c.name, c.value) for c in given if c.name.startswith(qos.PREFIX)]
        except CatslamError as error:
            return SetParametersResult(successful=False, reason=str(error))
        if (settings or overrides) and not may_change():
            reason = "settings are read on configure; deactivate and clean up the node first"
            return SetParametersResult(successful=False, reason=reason)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(check)


def read(node: Node) -> Config:
    return Config().updated(_settings(node.get_parameters_by_prefix("")))


def _settings(parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        name: parameter.value
        for name, parameter in parameters.items()
        if not name.startswith(BUILT_IN) and parameter.value is not None
    }
