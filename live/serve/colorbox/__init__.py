"""Implements the API of AJA's ColorBox, so that programs written for that device can drive a
box.
"""
