"""Compiles colour transforms into fixed-point FPGA pipelines that stay within one code.

The names in `__init__.pyi` are the public API, which docs/python.md lists. All else may change.
Each is imported when it is first used, so that `lutloom --help` does not wait for the compiler.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
