"""The initial cases as a branching process: their chance of dying out, and the time shift that they leave.

`backward` has the equations and `initial_phase` the population that the cases meet. `extinction` and `limit` give the
results, and `doubts` the warnings for a finite population. A chain *lasts* if it never dies out.
"""
