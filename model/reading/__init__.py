"""From what a user wrote, in a file or in Python, to the resolved form."""
