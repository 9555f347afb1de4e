"""Runs a function of pixel planes in numpy, and switches to native code once that pays."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import ClassVar

import numpy as np

from ...base.errors import ToolError
from ...hw.datapath.fixed_point import Span
from .graph import PlanarFunction, Planes, UntraceableError

BLOCK_PIXELS = 1 << 14  # This keeps numpy's temporaries in the processor's cache.
# Tracing a function takes about as long as numpy takes for this many pixels.
MIN_TRACED_PIXELS = 1 << 17
# Compiling the runtime library takes about this long, once on a machine.
RUNTIME_COMPILE_S = 0.5
# Fusing takes less time than numpy would have taken for this many pixels.
MIN_FUSED_PIXELS = 1 << 23
AUDIT_PIXELS = 256


class AdaptiveFunction:
    """Evaluates `function`, with the same result whichever implementation runs.

    It starts in numpy. As pixels accumulate, it becomes an interpreted kernel and then a fused one.
    It stays in numpy if it cannot be traced, or if there is no C++ compiler. `input_spans` is as
    in `Trace`, and `table_size` is the number of entries that tracing would have to copy.
    """

    # The CPU time that all instances have spent in numpy while the runtime was not in the cache.
    _uncached_s: ClassVar[float] = 0.0

    def __init__(
        self,
        function: PlanarFunction,
        input_spans: Sequence[Span | None],
        table_size: int = 0,
    ) -> None:
        self._function, self._input_spans = function, input_spans
        self._dtypes = [np.int64 if span else np.float64 for span in input_spans]
        self._min_traced_pixels = MIN_TRACED_PIXELS + table_size // 2
        self._pixel_count, self._is_final = 0, False
        self._numpy_pixel_s: float | None = None  # It is measured if the runtime is not cached.
        self.kernel: Callable[[Planes], np.ndarray] | None = None

    def __call__(self, planes: Planes) -> np.ndarray:
        """Return one row for each result."""
        results = self.run_native(planes)
        return self.run_numpy(planes) if results is None else results

    def run_native(self, planes: Planes) -> np.ndarray | None:
        """Return the results, or None if there is no kernel or an input is outside its span."""
        pixel_count = len(planes[0])
        self._pixel_count += pixel_count
        if pixel_count and not self._is_final and self._pixel_count >= self._min_traced_pixels:
            self._upgrade_kernel(planes)
        with suppress(ValueError):
            return self.kernel(planes) if self.kernel else None

    def run_numpy(self, planes: Planes) -> np.ndarray:
        """Return the results of `function` itself."""
        pixel_count, results = len(planes[0]), None
        for start in range(0, max(pixel_count, 1), BLOCK_PIXELS):
            block = slice(start, start + BLOCK_PIXELS)
            pairs = zip(planes, self._dtypes, strict=True)
            outputs = self._function([np.ascontiguousarray(x[block], dtype) for x, dtype in pairs])
            if results is None:
                results = np.empty((len(outputs), pixel_count), np.result_type(*outputs))
            for result, output in zip(results, outputs, strict=True):
                result[block] = output
        assert results is not None
        return results

    def _upgrade_kernel(self, planes: Planes) -> None:
        """Create the kernel that the accumulated work justifies, for a call on `planes`."""
        # Small inputs never reach this method, and do not wait for these imports.
        from .kernel import Kernel, Trace
        from .library import NotCachedError

        is_fused = self._pixel_count >= MIN_FUSED_PIXELS
        if self.kernel and not is_fused:
            return
        try:
            if not is_fused:
                self._load_runtime(planes)
            kernel = Kernel(Trace(self._function, self._input_spans), is_fused)
            # This detects a faulty compiler, or a numpy build that rounds differently.
            sample = [x[:: max(len(x) // AUDIT_PIXELS, 1)] for x in planes]
            if np.array_equal(kernel(sample), self.run_numpy(sample), equal_nan=True):
                self.kernel, self._is_final = kernel, is_fused
                return
        except (NotCachedError, ValueError):
            return
        except (ToolError, UntraceableError):
            pass
        self._is_final = True

    def _load_runtime(self, planes: Planes) -> None:
        """Load the runtime library, or raise `NotCachedError` if it is not yet worth compiling."""
        from .library import NotCachedError, load_runtime

        if self._numpy_pixel_s is None:
            with suppress(NotCachedError):
                load_runtime(may_compile=False)
                return
            sample, start_s = [x[: BLOCK_PIXELS // 4] for x in planes], time.thread_time()
            self.run_numpy(sample)
            self._numpy_pixel_s = (time.thread_time() - start_s) / len(sample[0])
        AdaptiveFunction._uncached_s += self._numpy_pixel_s * len(planes[0])
        if AdaptiveFunction._uncached_s < RUNTIME_COMPILE_S:
            raise NotCachedError
        load_runtime()
