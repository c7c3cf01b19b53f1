"""The mean field: the limit of the stochastic model in a large population."""
