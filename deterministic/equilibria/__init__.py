"""Equilibria and their stability. `Equilibria` is the way in.

`balance` has their equations, which `continuation` solves. `stability` finds their roots.
"""
