"""Any result as text, figures, a page and a saved folder. Internal: the public names are those of `sakino`.

`content` is what a result holds and has to say. `text`, `page`, `folder` (with `codec`) and `labelled` lay that out,
and `result` joins them in the base class of all results. `style` is for figures, and `words` for numbers in sentences.
"""
