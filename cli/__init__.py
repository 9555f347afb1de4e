"""Implements the command line. Each command calls the Python API and prints the result.

To add a command, write a function and list it in `commands.py`. To add an option, annotate a
parameter, or a field of a shared dataclass, with `help.declare_option`. Both are public, so each
also needs a line in tests/public.txt.
"""

from .app import main

__all__ = ["main"]
