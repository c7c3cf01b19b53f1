"""Exact laws for small populations, and Sakino's approximation to them.

`master` solves the master equation of a `chain`. `final_size` needs only the law of one case's total `infectivity`.
"""
