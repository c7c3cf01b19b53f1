"""The hybrid: individuals while the infected are few, the tau leap while they are many. `loop` gives the scheme."""
