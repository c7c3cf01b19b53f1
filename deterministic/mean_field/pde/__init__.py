"""The McKendrick-von Foerster equations, along their characteristics.

    (∂t + ∂a) n_s = −(hazards out of s) n_s + (flows into s that keep the age),    n_s(t, 0) = flows that restart it.

Time and age share one step h, and a cell holds those born within one step. In a step a cell suffers half of its
moves, then its exits, then the other half of its moves in reverse order. Exits, and all sums over age, use exact
integrals over the cell, so that jumps, atoms and singularities may lie anywhere. The drivers are those of the
step's mean exposures, found by iteration. The scheme is of order 2, conserves heads, and is symmetric in time, so
its error holds only even powers of h while the curves are smooth between grid points.
"""
