"""A complete core: its plan, its component, and the interfaces that wrap it."""
