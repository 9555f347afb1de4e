"""Defines the public functions that combine the compiler, the simulators and the devices."""
