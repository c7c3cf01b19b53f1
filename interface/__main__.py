"""`python -m sakino` is the `sakino` command."""

from ._cli import main

raise SystemExit(main())
