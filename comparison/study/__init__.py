"""The four studies, each with its call and its result in one module. `common` has what they share."""
