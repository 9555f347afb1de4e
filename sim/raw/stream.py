"""Streams packed words into a simulated front end, at the rate that its `in_ready` allows."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...hw.raw.settings import FrontEndSettings
from ..run.core import MismatchError
from ..run.verilator import Simulator

QUEUE_ADDRESS_BITS = 16
# Half the queue, so that it cannot underflow in one run.
CYCLES_PER_RUN = 1 << (QUEUE_ADDRESS_BITS - 1)
STALL_TIMEOUT_CYCLES = 1 << 17  # `in_ready` is low for far fewer cycles at the end of a frame.
# Flags above a queue entry's word. A pause holds `in_valid` low for a cycle.
FIRST_WORD_FLAG, PAUSE_FLAG = 1 << 32, 1 << 33


def to_queue_entries(words: ArrayLike) -> NDArray[np.uint64]:
    """Return a frame's `words` as entries for `RawStream.send`, with the first one flagged."""
    entries = np.array(words, np.uint64)
    entries[:1] |= FIRST_WORD_FLAG
    return entries


class RawStream:
    """A simulation of the module `top`, which has a front end's ports, behind an input queue.

    The inputs of a simulator run are fixed in advance and cannot react to `in_ready`, so the queue
    implements the handshake.
    """

    def __init__(self, verilog: str, top: str, out_bits: int, optimise: bool = True) -> None:
        macros = {"TOP": top, "OUT_BITS": out_bits, "QUEUE_BITS": QUEUE_ADDRESS_BITS}
        bench = "".join(f"`define {name} {value}\n" for name, value in macros.items())
        bench += Path(__file__).with_suffix(".v").read_text()
        sources = {"design.v": verilog, "bench.v": bench}
        self.simulator = Simulator(sources, "raw_stream", optimise=optimise)
        self._queue_level = self._stalled_cycles = 0
        self.reset()

    def reset(self) -> None:
        self.simulator.run(1, rst=1, push=0)
        self._queue_level = 0

    def send(
        self, words: NDArray[np.uint64], settings: FrontEndSettings
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Enqueue `words`, and yield the valid `out_data` and `out_user` of each simulator run.

        The settings ports carry `settings` during a first word, and their complement at all other
        times.
        """
        while len(words):
            free_entries = (1 << QUEUE_ADDRESS_BITS) - 1 - self._queue_level
            chunk, words = np.split(words, [min(free_entries, CYCLES_PER_RUN)])
            cycle_count = CYCLES_PER_RUN if len(words) else len(chunk)
            pushes = np.arange(cycle_count) < len(chunk)
            yield self._run_cycles(
                cycle_count, push=pushes, entry=np.resize(chunk, cycle_count), **asdict(settings)
            )

    def drain(self, cycle_count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Run until the queue is empty and then for `cycle_count` cycles, yielding as `send`
        does.
        """
        while self._queue_level:
            yield self._run_cycles(min(CYCLES_PER_RUN, self._queue_level + 256), push=0)
        yield self._run_cycles(cycle_count, push=0)

    def _run_cycles(self, cycle_count: int, **inputs: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Simulate `cycle_count` cycles, and return the valid `out_data` and `out_user`.

        Raise `MismatchError` if the queue has been stalled for more than `STALL_TIMEOUT_CYCLES`.
        """
        outputs = self.simulator.run(cycle_count, rst=0, **inputs)
        queue_levels = outputs["queued"]
        is_stalled = 0 < self._queue_level == queue_levels.min() == queue_levels.max()
        self._queue_level = int(queue_levels[-1])
        self._stalled_cycles = self._stalled_cycles + cycle_count if is_stalled else 0
        if self._stalled_cycles > STALL_TIMEOUT_CYCLES:
            raise MismatchError(
                "the front end has stopped accepting words; this is a bug in lutloom"
            )
        valid = outputs["out_valid"] == 1
        return outputs["out_data"][valid], outputs["out_user"][valid]
