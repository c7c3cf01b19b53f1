"""Runs beside the mean field: `compare` and the studies. Internal: the public names are those of `sakino`."""
