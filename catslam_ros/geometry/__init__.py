"""Poses, cameras and rigs."""
