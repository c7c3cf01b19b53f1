"""The mean and variance of the stochastic model, from its expansion in the size of the population."""
