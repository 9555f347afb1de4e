"""Defines the inputs that a test bench sends to a design, the expected outputs, and their ports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...hw.datapath.fixed_point import Ints

TIMEOUT_CYCLES = 2000

PortColumns = dict[str, list[int]]
Handshake = tuple[str, str | None]  # the names of the valid port and of any ready port
VALID_ONLY_HANDSHAKES: tuple[Handshake, Handshake] = ("in_valid", None), ("out_valid", None)


@dataclass(frozen=True)
class BenchVectors:
    """Holds a list of values for each port, with one value per transfer. `setup` is written to
    `bench.json`.
    """

    inputs: PortColumns
    outputs: PortColumns
    setup: dict[str, Any] = field(default_factory=dict)


def build_bench_setup(
    input: Handshake, output: Handshake, short_run_counts: tuple[int, int]
) -> dict[str, Any]:
    """Return the default `bench.json` settings for a design with the handshakes `input` and
    `output`.

    `short_run_counts` is the number of input and output transfers in the short run.
    """
    return {
        "input": {"valid": input[0], "ready": input[1]},
        "output": {"valid": output[0], "ready": output[1]},
        "short": short_run_counts,  # the number of input and output transfers in the short run
        "patience": TIMEOUT_CYCLES,
        "constants": {},
        "latency": None,  # applies if a word arrives on every cycle and the sink is ready
        "user_bits": None,  # set if the user bits pass on every cycle, valid or not
        "line_ends": None,  # if set, valid must drop after exactly these words
    }


def pack_words(fields: Ints, bits: int) -> list[int]:
    """Pack each row of `fields` into one integer, with `bits` bits per field and the first field
    lowest.
    """
    columns = (fields & ((1 << bits) - 1)).T.astype(object)
    return np.sum([column << (k * bits) for k, column in enumerate(columns)], axis=0).tolist()
