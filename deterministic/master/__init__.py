"""Exact laws for small populations, and Sakino's approximation to them."""
