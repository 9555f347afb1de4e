"""Defines the intermediate representation of a look: its nodes, their steps, and the core's
ports.
"""
