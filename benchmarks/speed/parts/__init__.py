"""The parts of the benchmark. Each has `CHOICES`, `measure(bench)` and `tables(results)`."""
