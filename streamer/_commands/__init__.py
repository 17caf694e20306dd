"""One module for each command. `streamer._cli` imports only the one that is run."""
