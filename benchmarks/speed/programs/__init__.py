"""The peers. Each runs in an environment of its own, and imports nothing of ours but `protocol`."""
