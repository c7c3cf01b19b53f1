"""Any result as text, figures, a page and a saved folder. Internal: the public names are those of `sakino`."""
