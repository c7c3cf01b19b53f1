"""What a scenario is. Internal: the public names are those of `sakino`.

load and parts (the Python classes) give a *description*: the dicts and lists of a scenario file. reading/ checks it and
resolves it into a *system* (system, flows, pairs), the frozen form that every method reads. A `Scenario` holds both.
A *curve* is a function of age, time or population size, and a *law* is a distribution of an age or a duration.
structure, instants, features and variants derive facts from a system, and description puts it in words.
"""
