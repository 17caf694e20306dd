"""Several instances with one answer. `docs/cluster.md` gives the protocol, and why it counts each record once."""
