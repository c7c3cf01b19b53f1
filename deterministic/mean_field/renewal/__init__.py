"""The renewal equations, for models whose survival factorises into a curve of age and a curve of time.

With B(t) the rate of entry into a state, W its survival by age and Λ(t) the integral of its other hazards,

    Σ over its people of κ(age) = ∫ B(b) κ(t − b) W(t − b) exp(Λ(b) − Λ(t)) db + the same for the first cohorts.

Every flow is such a sum or is driven by some, and the flows make up the B's: a system of Volterra equations. It is
solved by collocation at the Gauss points of panels of time, so B is a polynomial on each and the order is the number
of points, `rule.POINTS`. Panels end at the known breaks and otherwise adapt their length, which grades them towards
singularities. The kernels κW are piecewise polynomials, and their products with B are integrated exactly.
"""
