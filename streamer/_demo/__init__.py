"""The demo: an embedded broker, made-up web traffic, and a live table."""
