"""Chooses the widths, segments and tables with which each stage meets its error budget."""
