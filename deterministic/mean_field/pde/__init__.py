"""The PDE solver: the McKendrick-von Foerster equations, along their characteristics.

mckendrick_von_foerster  the equations, and the compiled step: start here
level_search             the side of each jump in crowding, within a step
transits                 what one step does to each cell of age, from exact integrals of survival
cells                    the cells, and the fewer particles that stand for them
program                  a network as the step's instructions
grid                     the first step, and values between grid points
residual                 the check of an answer against the equations
solver                   a run at one step, and its refinement
"""
