"""The running daemon: the tasks around the engine."""
