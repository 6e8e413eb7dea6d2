"""From sensor messages to synchronised frames, for bags and live topics alike. Needs no ROS."""
