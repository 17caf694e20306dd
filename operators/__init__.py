"""Stages, windows and sketches. Only `operators.sketches` is public."""

__all__: list[str] = []
