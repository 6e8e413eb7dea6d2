"""The `catslam` command."""
