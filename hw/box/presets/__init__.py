"""The presets of a box, in the configuration flash of its board."""
