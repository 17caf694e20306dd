"""The engine: records in, windows out. Synchronous and deterministic, and told the time."""
