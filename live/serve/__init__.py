"""Implements `lutloom serve`: a grading page and the ColorBox API, for a box or its model."""
