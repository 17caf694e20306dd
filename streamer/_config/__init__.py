"""The config file: read, typed and checked."""
