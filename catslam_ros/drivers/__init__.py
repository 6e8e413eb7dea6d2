"""FireWire cameras: the library, capture and byte decoding. The nodes add ROS."""
