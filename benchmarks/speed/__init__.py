"""The speed benchmark: the daemon beside its peers, on other workloads, as a service and as a cluster."""
