"""Publishes a recording on topics, at its own pace or in lockstep with the nodes."""
