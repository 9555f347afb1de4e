"""Runs the command line for `python -m lutloom`."""

import sys

from .cli import main

sys.exit(main())
