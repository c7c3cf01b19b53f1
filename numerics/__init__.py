"""Numerical routines that know nothing of epidemics. Internal: the public names are those of `sakino`."""
