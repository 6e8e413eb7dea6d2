"""Readers and writers of file formats that other tools share: text, TUM, g2o, PLY and images."""
