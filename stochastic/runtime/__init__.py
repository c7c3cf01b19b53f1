"""Compiled pieces that several simulators share."""
