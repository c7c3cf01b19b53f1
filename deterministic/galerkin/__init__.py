"""A model of flows, discretised in age by a discontinuous Galerkin scheme of high order."""
