"""Measurements of the product. Each is one command, `python -m benchmarks.NAME`, run from the repository's root."""
