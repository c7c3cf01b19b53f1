"""The simulators and their ensembles. Internal: the public names are those of `sakino`."""
