"""Scenario files. Load one by name: `sakino.load("gamma-sir")`."""
