"""Reads LUTs and grades, in any of the supported formats, into a ProcessList."""

from .entries import SelectionRequiredError
from .looks import list_corrections, load
from .pixels import parse_pixels

__all__ = ["SelectionRequiredError", "list_corrections", "load", "parse_pixels"]
