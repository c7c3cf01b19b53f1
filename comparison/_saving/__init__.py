"""Results on disk, in open formats."""
