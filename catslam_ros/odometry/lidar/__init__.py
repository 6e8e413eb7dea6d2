"""Odometry from 3D lidars."""
