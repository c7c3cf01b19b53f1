"""The simulators and their ensembles. Internal: the public names are those of `sakino`.

`rates` has the force of infection. The Gillespie loop is `gillespie/loop.py`, and the tau-leap step `tau_leap/step.py`.
"""
