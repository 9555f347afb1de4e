"""Traces a function of pixel planes into a kernel, and runs that kernel."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ...hw.datapath.fixed_point import Span
from . import integers
from .graph import Graph, Node, PlanarFunction, Planes, UntraceableError
from .library import load_runtime
from .program import allocate_aligned, assemble_program
from .tracing import TracedArray, to_term

# `load_plane` reads these without a converted copy. Format 0 is int64 or float64.
PLANE_FORMATS = {np.dtype(np.uint8): 1, np.dtype(np.uint16): 2, np.dtype(np.int32): 3}


class Trace:
    """The operations of `function`, which maps a list of planes to planes of one dtype.

    Each of `input_spans` is the range of an integer plane, or None for a plane of floats. Raise
    `UntraceableError` if `function` uses an operation that has no native equivalent.
    """

    def __init__(
        self,
        function: PlanarFunction,
        input_spans: Sequence[Span | None],
        is_approximate: bool = False,
    ) -> None:
        self.graph = graph = Graph(is_approximate)
        self.input_dtypes = [np.int64 if span else np.float64 for span in input_spans]
        inputs = []
        for index, span in enumerate(input_spans):
            node = graph.add_node("input", "Long" if span else "Real", data=(index, span))
            term = integers.create_integer(graph, node, span.low, span.high) if span else node
            inputs.append(TracedArray(graph, term))
        try:
            with np.errstate(all="ignore"):
                terms = [to_term(graph, x) for x in function(inputs)]
        # These are what code raises when it uses a feature of arrays that the proxy lacks.
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise UntraceableError(str(error)) from error
        self.results = [
            x if isinstance(x, Node) else integers.convert_node(graph, x.node, "Long")
            for x in terms
        ]
        if len({node.type for node in self.results}) > 1:
            raise UntraceableError("the results mix integers and floats")


class Kernel:
    """The native code for `trace`. With `is_fused` it is faster, but takes seconds to compile.

    Raise `ToolError` if there is no C++ compiler, or if it fails.
    """

    def __init__(self, trace: Trace, is_fused: bool = False) -> None:
        self._input_dtypes = trace.input_dtypes
        self._result_dtype = np.float64 if trace.results[0].type == "Real" else np.int64
        self._result_count = len(trace.results)
        self._constant_results = {
            index: np.int64(node.data).view(self._result_dtype)
            for index, node in enumerate(trace.results)
            if node.operation == "constant"
        }
        self._program = assemble_program(
            trace.graph, trace.results, len(trace.input_dtypes), is_fused
        )
        prototype = ctypes.CFUNCTYPE(
            ctypes.c_bool, *[ctypes.c_void_p] * 3, *[ctypes.c_longlong] * 3
        )
        self._run_program = prototype(("run_program", load_runtime()))

    def __call__(self, planes: Planes) -> np.ndarray:
        """Return one row for each result.

        Raise `ValueError` if `planes` differ in length, or an integer lies outside its span.
        """
        inputs = [
            x if dtype is np.int64 and x.dtype in PLANE_FORMATS else np.asarray(x, dtype)
            for x, dtype in zip(planes, self._input_dtypes, strict=True)
        ]
        program, pixel_count = self._program, len(inputs[0])
        if any(x.shape != (pixel_count,) for x in inputs):
            raise ValueError(f"the planes have the shapes {[x.shape for x in inputs]}")
        results = np.empty((self._result_count, pixel_count), self._result_dtype)
        descriptors = np.array(
            [
                (x.ctypes.data, x.strides[0], PLANE_FORMATS.get(x.dtype, 0))
                for x in (*inputs, *results)
            ]
        )
        # Each call has its own arena, so that threads can share a kernel.
        arena = allocate_aligned(len(program.constants) + program.buffer_bytes)
        arena[: len(program.constants)] = program.constants
        origin = arena.ctypes.data + len(program.constants)
        counts = len(inputs), len(descriptors), pixel_count
        if not self._run_program(
            program.code.ctypes.data, origin, descriptors.ctypes.data, *counts
        ):
            raise ValueError("an input lies outside the span for which the kernel was traced")
        for index, value in self._constant_results.items():
            results[index] = value
        return results
