"""The failures that end a command with a message instead of a traceback."""


class RunError(Exception):
    """Something failed while running."""

    exit_status = 1


class UsageError(RunError):
    """The command line or the config is wrong."""

    exit_status = 2
