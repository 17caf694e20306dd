from enum import StrEnum


class Role(StrEnum):
    """An instance's job in a cluster."""

    BOTH = "both"
    WORKER = "worker"
    MERGER = "merger"
