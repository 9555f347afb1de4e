"""Develops ARRIRAW in simulated hardware."""
