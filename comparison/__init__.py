"""The verbs, their results, studies and reports. Internal: the public names are those of `sakino`."""
