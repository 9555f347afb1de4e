"""Provides errors, progress reporting, the cache, external tools and atomic output."""
