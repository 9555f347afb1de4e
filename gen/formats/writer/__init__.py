"""Writes looks as CLF v3 or as a `.cube`, and grades as ASC CDL."""

from .clf import save

__all__ = ["save"]
