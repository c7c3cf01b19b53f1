"""The `sakino` command. Its modules load the library only inside a command, so that `--help` answers at once.

`commands` and `study` hold the commands, and `options` the flags that they share. `inputs` turns flags into the
library's arguments, and `outputs` prints and saves results, and gives warnings, errors and the exit status.
"""

from .commands import app, main

__all__ = ["app", "main"]
