"""What a scenario is. Internal: the public names are those of `sakino`."""
