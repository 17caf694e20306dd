"""Crashes, outages and rebalances, simulated and real. `python -m benchmarks.faults --help` lists the parts."""
