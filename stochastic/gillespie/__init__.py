"""The exact simulator of flow models: Gillespie's method, with ages. `loop` is its kernel, which `engine` runs.

`plan` says whose ages matter, `builder` turns flows into structs, and `layout` defines those and their terms.
"""
