"""From what a user wrote, in a file or in Python, to a system. Start at `scenario.read_scenario`.

A `Node` is one value with its *place*, such as infection[1].by.I. A curve's *reach* is the most that its argument gets.
"""
