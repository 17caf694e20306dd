"""Sketches with error bounds."""
