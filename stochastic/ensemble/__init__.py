"""Many runs of any engine, reduced to statistics in the workers.

A reducer (`reducers`, `counts`, `outcomes`, `controls`) turns a batch of runs into a state, which is some arrays that
can be merged. `runner` and `workers` make the runs, `summary` and `intervals` read the states, and `checkpoint` and
`resuming` keep them. A cell is one column at one output time.
"""
