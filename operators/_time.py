"""Time is whole milliseconds since the Unix epoch, in 64 bits."""

NO_TIME = -(2**62)
"""Stands for a missing time, and is before every real one, with room to subtract from it."""
END_OF_TIME = 2**62

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
