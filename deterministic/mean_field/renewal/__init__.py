"""The renewal solver, for models whose survival factorises into a curve of age and a curve of time.

renewal_equations  the Volterra equations, and their right-hand side on one panel of time: start here
collocation        their iteration, its error, and the length of each panel
level_events       the sides of the jumps in crowding, within a panel
history            convolutions with all past entries
kernels            survival times each curve of age, as piecewise polynomials
polynomials        the Gauss points, and polynomials held by their values there
assembly           a network as the equations' arrays
solver             a run at one precision, and its refinement
"""
