"""Thresholds, equilibria and stability of any flow model, from one high-order discretisation in age."""
