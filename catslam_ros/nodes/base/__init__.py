"""What every node is built on: life cycle, parameters, diagnostics, topic names and QoS."""
