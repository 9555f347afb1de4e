"""Provides the seven nodes of CLF, and further nodes for the curves and inverses of other formats.

Values are normalised: 1.0 is full scale, whatever bit depth a file used.
"""

from .base import Node
from .cdl import CDL
from .exponent import Exponent
from .inverse import InverseLUT1D
from .inverse_cube import InverseLUT3D
from .linear import Matrix, Range
from .log import Log
from .piecewise import Piecewise
from .spline import Spline
from .tables import LUT1D, LUT3D

__all__ = [
    "CDL",
    "LUT1D",
    "LUT3D",
    "Exponent",
    "InverseLUT1D",
    "InverseLUT3D",
    "Log",
    "Matrix",
    "Node",
    "Piecewise",
    "Range",
    "Spline",
]
