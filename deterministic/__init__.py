"""All that needs no random numbers. Internal: the public names are those of `sakino`."""
