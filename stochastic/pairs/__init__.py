"""The exact simulator of models of pairs. `loop` is its kernel, and `engine` its Python side."""
