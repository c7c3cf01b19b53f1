"""The table of methods, and the calls that run them. Internal: the public names are those of `sakino`.

`settle` works out `r0` and a start from an equilibrium, `mean_field` picks a solver, and `arguments` checks what users
pass. A large result has its fields in `data`, which `figures` and `result` read; `result` has the public class.
"""
