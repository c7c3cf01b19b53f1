"""The table of methods, and the calls that run them. Internal: the public names are those of `sakino`."""
