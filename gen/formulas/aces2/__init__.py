"""The ACES 2.0 output transform and its inverse."""

from .transform import Aces2Output

__all__ = ["Aces2Output"]
