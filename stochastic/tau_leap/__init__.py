"""The tau leap: cohorts of like age, thinned by binomial draws. `step` gives the scheme."""
