"""A model of flows, discretised in age by a discontinuous Galerkin scheme of high order, for the analysis.

`coupling` lays out the *drivers* (numbers made of weighted counts, which multiply rates) and the *channels* (the parts
of flows that share a multiplier). `mesh` and `grid` discretise age. `dynamics` linearises the result and
finds its steady states, `stepping` takes it through time, and `pencil` is the sparse linear algebra.
"""
