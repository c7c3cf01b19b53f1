"""The hybrid: individuals while the infected are few, the leap while they are many. `kernel` gives the scheme."""
