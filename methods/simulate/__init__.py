"""`simulate`, its result, and the steps behind it that comparisons and studies share."""
