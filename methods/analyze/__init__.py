"""`analyze`: what a scenario's equations say of it without following it in time."""
