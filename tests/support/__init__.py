"""Provides the helpers that several test files share."""
