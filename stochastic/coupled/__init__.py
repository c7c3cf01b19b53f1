"""Two scenarios run on common random numbers, on the Gillespie engine's structs. `loop` gives the method."""
