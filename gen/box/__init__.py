"""This package is the live box's compiler. It defines a box's shape, and fits looks to that
shape.
"""
