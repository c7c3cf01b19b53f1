"""The mean and variance of the stochastic model, from van Kampen's expansion in the size of the population.

`van_kampen` has the equations, `integrate` carries them through time, and `expansion` refines the mesh of ages.
`profile`, `mesh`, `layout` and `network`, in that order, turn a scenario into the equations' variables and events.
`validity` says when to doubt the result, `time_shift` allows for few initial cases, and `scaling` for other sizes.
The *bias* is the 1/N term of the mean. The *parts* of a result are the whole population, and then each group.
"""
