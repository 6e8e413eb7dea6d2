"""Recordings made of files: public data sets, rig folders, image folders and videos."""
