"""The mean field and the thresholds of models of pairs."""
