"""Checks too heavy for the tests: `python -m validation [topic ...]`."""
