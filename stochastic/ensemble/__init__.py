"""Many runs of any engine, reduced to statistics in the workers."""
