"""The daemon. Its interface is the `streamer` command; nothing in this package is public."""

__all__: list[str] = []
