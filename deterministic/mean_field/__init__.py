"""The mean field: the limit of the stochastic model in a large population.

`solve` chooses among three solvers: `pde` (McKendrick-von Foerster), `renewal` (Volterra) and `markov` (ODEs).
They share how a model is read, and each of these files defines its own terms:

network         each state's exits and moves, the families of states that keep an age, and the record of results
schedules       survival, and the windows of age that are summed over survivors
coupling        the drivers that multiply rates, such as the force of infection
drivers         their values, the levels at which crowding jumps, and the watched counts that may be held there
cohorts         the initial people, as segments and age densities; and the inflows that later people enter by
"""
