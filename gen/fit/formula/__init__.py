"""Translates a formula into a program of integer operations."""
