"""Writes the accuracy report: `report.json`, and an HTML page that presents it."""

from .write import Report, report

__all__ = ["Report", "report"]
