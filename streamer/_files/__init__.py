"""Reading files, for `replay`."""
