"""Provides the simulators, image file I/O and accuracy measurement."""
