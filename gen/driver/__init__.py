"""Generates the C driver of a live box. The C files here are the templates of its parts."""
