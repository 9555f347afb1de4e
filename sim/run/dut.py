"""Runs a design under test in Verilator, as a function from input codes to output codes.

The simulation has its own process, because the design may print, abort, or never return.
"""

import ctypes
import os
import pickle
import re
import resource
import signal
import subprocess
import sys
import tempfile
import warnings
import weakref
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError, LutloomWarning, ToolError
from ...base.option_names import format_option
from ...base.plural import format_count
from ...base.printable import sanitise_text
from ...base.tool import describe_exit
from .dut_sources import DutSources, make_compile_error
from .verilator import Simulator, build_simulator, pack_fields, unpack_fields

TIMEOUT_S = 20  # for each run of up to `MAX_RUN_CYCLES`
MAX_RUN_CYCLES = 1 << 14
MAX_LATENCY_CYCLES = 1 << 16
RESET_CYCLES = 32
STARTUP_CYCLES = 1 << 16  # After its reset, a design may still be filling its tables.
MAX_LOG_BYTES = 64 << 20
_RESET_NAME = re.compile(r"(?i)(?:i_)?(n_?)?[as]?(?:rst|reset)(_?[nb]|_l)?(?:_?i)?")
_LOG_FAILURE = re.compile(rb"(?m)^.*(?:%Error|%Fatal|Verilog \$finish|\$readmem file not found).*$")
_FAILURE_HINTS = {
    "converge": "; it has a combinational loop",
    "file not found": "; a computed file name is relative to the working directory",
}


class SimulatedDut:
    """The module `sources.top`, which has a core's plain ports, with `lanes` pixels in a word.

    `latency_range` has the lowest and the highest latency so far, in cycles. A pickled copy starts
    its own simulation.
    """

    def __init__(self, sources: DutSources, in_bits: int, out_bits: int, lanes: int) -> None:
        self.sources, self.in_bits, self.out_bits, self.lanes = sources, in_bits, out_bits, lanes
        self.latency_range: tuple[int, int] | None = None
        self._undriven_inputs: list[str] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return SimulatedDut, (self.sources, self.in_bits, self.out_bits, self.lanes)

    @cached_property
    def _process(self) -> "_SimulatorProcess":
        """The simulation, after the design's ports have been checked and it has been reset."""
        process = _start_process(self.sources)
        self._check_ports(process.inputs, process.outputs)
        resets = {
            name: int(not any(match.groups()))
            for name in process.inputs
            if (match := _RESET_NAME.fullmatch(name))
        }
        driven = {"in_valid", "in_data", "in_user", *resets}
        self._undriven_inputs = [name for name in process.inputs if name not in driven]
        process.run(RESET_CYCLES, **dict.fromkeys(process.inputs, 0) | resets)
        process.run(STARTUP_CYCLES, **{name: 1 - level for name, level in resets.items()})
        return process

    def _check_ports(self, inputs: dict[str, int], outputs: dict[str, int]) -> None:
        """Raise `InputError` unless the valid and data ports exist, with the expected widths."""
        for side, ports, bits in ("in", inputs, self.in_bits), ("out", outputs, self.out_bits):
            expected_widths = {f"{side}_valid": 1, f"{side}_data": 3 * self.lanes * bits}
            for name, width in expected_widths.items():
                if name not in ports:
                    raise self._make_error(
                        f"has no {side}put {name}, only {', '.join(ports) or 'none'}; wrap it in "
                        "a module with the ports clk, rst, in_valid, in_data, out_valid and "
                        "out_data"
                    )
                if ports[name] != width:
                    options = (
                        f", which is 3 channels at {format_option(f'--{side}-bits', bits)} and "
                        f"{format_option('--pixels-per-clock', self.lanes)}"
                    )
                    raise self._make_error(
                        f"has {format_count(ports[name], 'bits')} in {name}, but {width} are "
                        f"expected{options if width > 1 else ''}"
                    )

    def _make_error(self, predicate: str) -> InputError:
        return InputError(f"the module {self.sources.top} {predicate}")

    def warn_of_undriven_inputs(self) -> None:
        """Start the simulation, and warn if the design has inputs that a core does not have."""
        if self._process and self._undriven_inputs:
            names = ", ".join(self._undriven_inputs)
            message = f"these inputs of {self.sources.top} are held at 0: {names}"
            warnings.warn(message, LutloomWarning, stacklevel=1)

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        """Return the output codes for `codes` of shape `(..., 3)`, sent on consecutive cycles."""
        pixels, lanes = codes.reshape(-1, 3), self.lanes
        padded = np.pad(pixels.astype(np.int64), [(0, -len(pixels) % lanes), (0, 0)])
        words = self._stream_words(pack_fields(padded.reshape(-1, 3 * lanes), self.in_bits))
        outputs = unpack_fields(words, 3 * lanes, self.out_bits).reshape(-1, 3)
        return outputs[: len(pixels)].reshape(codes.shape)

    def _stream_words(self, words: np.ndarray) -> np.ndarray:
        """Send `words`, and return the output word for each. Outputs must keep the input order."""
        runs = [self._process.run(len(words), in_valid=1, in_data=words)]
        output_count, idle_count = np.count_nonzero(runs[0]["out_valid"]), 0
        while not idle_count or (output_count < len(words) and idle_count < MAX_LATENCY_CYCLES):
            runs.append(self._process.run(cycle_count := max(idle_count, 256), in_valid=0))
            output_count += np.count_nonzero(runs[-1]["out_valid"])
            idle_count += cycle_count
        cycles = np.flatnonzero(np.concatenate([run["out_valid"] for run in runs]))
        if not output_count:
            raise self._make_error(
                f"did not raise out_valid within {MAX_LATENCY_CYCLES:,} cycles of its input; the "
                "clock must be named clk, and an active-low reset rst_n"
            )
        if output_count != len(words):
            raise self._make_error(
                f"raised out_valid in {format_count(int(output_count), 'cycles')} for "
                f"{format_count(len(words), 'input words')}; it must accept a word in every "
                "cycle, and give one output for each without waiting for further input"
            )
        latencies = np.append(cycles - np.arange(len(words)), self.latency_range or []).astype(int)
        if latencies.min() < 0:
            raise self._make_error("raised out_valid before the input that it belongs to")
        self.latency_range = int(latencies.min()), int(latencies.max())
        return np.concatenate([run["out_data"] for run in runs])[cycles]


class _SimulatorProcess:
    """A `Simulator` in a child process. Its failures raise `InputError`."""

    def __init__(self, sources: DutSources) -> None:
        self._top, arguments = sources.top, ({"dut.sv": sources.text}, sources.top)
        # Building it here reports progress and errors. The child finds it in the cache.
        build_simulator(*arguments, "clk", optimise=True)
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m.run_child()"
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._child = subprocess.Popen(
            [sys.executable, "-c", code, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,  # Only the parent receives Ctrl-C.
        )
        weakref.finalize(self, _stop_child, self._child, self._log)
        self.inputs, self.outputs = self._send_request((*arguments, TIMEOUT_S))

    def run(self, cycle_count: int, **inputs: Any) -> dict[str, np.ndarray]:
        """Simulate `cycle_count` cycles as `Simulator.run` does, and return the pixel outputs."""
        return self._send_request((cycle_count, inputs))

    def _send_request(self, request: object) -> Any:
        child, reply = self._child, None
        assert child.stdin and child.stdout
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            reply = pickle.load(child.stdout)
        self._log.seek(0)
        log = self._log.read()
        self._log.truncate(0)
        if failure := _LOG_FAILURE.search(log):
            reason = sanitise_text(failure[0].decode(errors="replace").removeprefix("- "))
            hint = "".join(text for key, text in _FAILURE_HINTS.items() if key in reason)
            raise InputError(f"the simulation of {self._top} stopped: {reason}{hint}")
        if reply is not None:
            return reply
        if child.wait() == -signal.SIGALRM:
            raise InputError(
                f"the simulation of {self._top} did not finish {MAX_RUN_CYCLES:,} cycles in "
                f"{TIMEOUT_S} s; it may have an endless loop"
            )
        last_line = sanitise_text(log.strip().rpartition(b"\n")[2].decode(errors="replace"))
        raise ToolError(
            f"the simulation of {self._top} {describe_exit(child.returncode)}: {last_line}"
        )


def _start_process(sources: DutSources) -> _SimulatorProcess:
    """Build and start `sources` as SystemVerilog, or else with its `.v` files as Verilog-2005."""
    logs = []
    for variant in dict.fromkeys([sources, sources.restrict_keywords()]):
        try:
            return _SimulatorProcess(variant)
        except ToolError as error:
            if not (log_path := re.match(r"verilator failed: .*its log is (.*)", str(error))):
                raise
            logs.append(Path(log_path[1]).read_text(errors="replace"))
    raise make_compile_error(logs[0])


def _stop_child(child: subprocess.Popen[bytes], log: Any) -> None:
    child.kill()
    with suppress(OSError), log, child:  # This closes the pipes and waits.
        pass


def run_child() -> None:
    """Serve the requests of a `_SimulatorProcess`, until its pipe closes or a run times out."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # The design's $display goes to the log.
    sources, top, timeout_s = pickle.load(requests)
    simulator, c_library = Simulator(sources, top), ctypes.CDLL(None)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # The limit is already lower.
        resource.setrlimit(resource.RLIMIT_FSIZE, (MAX_LOG_BYTES, MAX_LOG_BYTES))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    reply: object = simulator.inputs, simulator.outputs
    with suppress(EOFError, BrokenPipeError):
        while True:
            c_library.fflush(None)
            pickle.dump(reply, replies)
            replies.flush()
            (cycle_count, inputs), runs = pickle.load(requests), []
            for start in range(0, cycle_count, MAX_RUN_CYCLES):
                stop = min(start + MAX_RUN_CYCLES, cycle_count)
                values = {name: x[start:stop] if np.ndim(x) else x for name, x in inputs.items()}
                signal.alarm(timeout_s)
                runs.append(simulator.run(stop - start, **values))
            signal.alarm(0)
            reply = {
                name: np.concatenate([run[name] for run in runs])
                for name in ("out_valid", "out_data")
            }
