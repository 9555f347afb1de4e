"""This package groups a look's steps into sections, each of which becomes one hardware stage."""
