"""A Grafana dashboard for one config, built with Grafana's foundation SDK."""
