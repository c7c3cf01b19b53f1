"""R0, the growth rate, the generation time and the final size."""
