"""The four studies. Each has a module for its call, and one for its result and report."""
