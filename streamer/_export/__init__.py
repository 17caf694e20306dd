"""Windows as Prometheus series, as JSON rows and over HTTP."""
