"""Readers and writers of look files, and the built-in looks."""
