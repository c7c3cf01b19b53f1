"""What the simulators share: the `driver` that calls a kernel, its `structs`, tables, queue and random numbers.

A clock is a cumulative rate by age together with its inverse. An envelope is a step function above a curve.
"""
