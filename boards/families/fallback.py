"""Detects the cases in which vendor primitives would silently give wrong results.

Amaranth's simulator skips an `Instance`, and its `EnableInserter` leaves one running. Neither
notifies the component, so this module searches the call stack for them.
"""

import inspect
import warnings

from amaranth.hdl import EnableInserter
from amaranth.sim import Simulator

from ...base.errors import LutloomWarning


def needs_generic_cells() -> bool:
    """Return whether the design is being elaborated for Amaranth's simulator or a clock enable.

    Under an `EnableInserter`, it also issues a `LutloomWarning`.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is Simulator.__init__.__code__:
            return True
        if frame.f_globals.get("__name__") == EnableInserter.__module__:
            transforms = getattr(frame.f_locals.get("self"), "_transforms_", ())
            if any(isinstance(transform, EnableInserter) for transform in transforms):
                message = (
                    "EnableInserter cannot stop a vendor's primitives, so this core has generic "
                    "cells and a lower clock rate; to keep the primitives, drive in_valid instead"
                )
                warnings.warn(message, LutloomWarning, stacklevel=1)
                return True
    return False
