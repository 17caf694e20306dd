"""The stages, one a file. A new one is registered in `registry.py`."""
