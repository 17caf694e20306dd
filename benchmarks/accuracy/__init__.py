"""The accuracy study: how often the bounds hold, how wide they are, and how the error falls with size."""
