"""Equilibria and their stability. `Equilibria` is the way in.

`balance` has their equations, which `continuation` solves. `stability` has their roots, which `spectrum` finds.
"""
