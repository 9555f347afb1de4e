"""Simulates a box's Verilog in Verilator, and exchanges bytes with it at the UART's pins."""

import socket
from collections.abc import Callable
from dataclasses import replace
from select import select
from typing import Any

import numpy as np

from ...base import progress
from ...base.errors import InputError
from ...base.output import PathLike
from ...base.result_cache import load_or_compute
from ...boards.flow.box import check_description
from ...gen.box.build import DEFAULT_BOX_NAME, BoxDesign, ControlConfig
from ...hw.box.presets.layout import PRESET_STATUS_OFFSET, FlashLayout
from ...hw.box.uart import MIN_CYCLES_PER_BIT
from ...live.client import Box
from ...live.flash import FlashClient
from ...live.link import SerialLink
from .clock_gate import gate_core_clock
from .core import SimulatedCore
from .flash import create_blank_flash, create_box_simulator, open_flash_file

# The UART runs at its highest baud rate, because simulating a cycle is slow.
FAST_UART_CONTROL = ControlConfig(
    clock_mhz=12, baud=12_000_000 // MIN_CYCLES_PER_BIT, video_timeout_s=100e-6
)
BOX_NAME = "the simulated box"
POWER_UP_STEP_CYCLES = 1 << 15  # between polls, whose short runs are slower
UART_FRAME_BITS = 10  # a start bit, eight data bits and a stop bit
REPLY_TIMEOUT_BYTES = 4  # A reply starts, and continues, within this many byte periods.

VideoInputFunction = Callable[[int], dict[str, Any]]


class SimulatedBox:
    """A simulated box with the interface of a serial port.

    The box's clock runs only during reads and writes. Set `get_video_inputs` to a function that
    returns the other inputs for a number of cycles, and `on_outputs` to one that receives the
    outputs. A read runs in steps of `step_cycles`, until the UART has been idle for
    `reply_timeout_cycles`.
    """

    def __init__(
        self,
        design: BoxDesign,
        control: ControlConfig = FAST_UART_CONTROL,
        optimise: bool = True,
        has_output: bool = True,  # without it, the core is simulated only during loads
        flash: np.ndarray | None = None,  # the contents, for a box with presets
    ) -> None:
        design = design.without_wrappers
        self._latency, self.flash = design.contents.latency, flash
        key = design, control
        verilog = load_or_compute("box-verilog", key, lambda: design.generate_verilog(control))
        verilog = verilog if has_output else gate_core_clock(verilog)
        self.simulator = create_box_simulator(verilog, DEFAULT_BOX_NAME, flash, optimise)
        self.cycles_per_bit = control.clock_mhz * 1e6 / control.baud
        self.step_cycles = round(UART_FRAME_BITS * REPLY_TIMEOUT_BYTES * self.cycles_per_bit)
        self.reply_timeout_cycles, self._idle_cycle_count = self.step_cycles, 0
        self.get_video_inputs: VideoInputFunction = lambda _: {"in_valid": 0}
        self.on_outputs: Callable[[dict[str, np.ndarray]], None] = lambda _: None
        self._plan, self._received, self._pending_tx_levels = (
            design.contents.plan,
            b"",
            np.ones(1, np.uint8),
        )
        self.simulator.run(4, rst=1, uart_rx=1, in_valid=0)

    def connect(self, **options: Any) -> Box:
        """Return a client that is connected to this box. `options` go to its serial link."""
        return Box._from_link(SerialLink(self, BOX_NAME, **options), BOX_NAME)

    @property
    def core(self) -> SimulatedCore:
        """The box's pixel path, with the active look."""
        return SimulatedCore(self.simulator, self._plan, self._latency)

    def write(self, data: bytes, /) -> int:
        """Send `data` to the box's UART, and return the number of bytes."""
        self.drive_uart(self.encode_uart(data))
        return len(data)

    def encode_uart(self, data: bytes) -> np.ndarray:
        """Return the line level on each cycle while a UART sends `data`."""
        bits = np.unpackbits(np.frombuffer(data, np.uint8)[:, None], axis=1, bitorder="little")
        with_start = np.pad(bits, [(0, 0), (1, 0)], constant_values=0)
        framed = np.pad(with_start, [(0, 0), (0, 1)], constant_values=1).ravel()
        cycles = np.arange(round(len(framed) * self.cycles_per_bit))
        return framed[(cycles / self.cycles_per_bit).astype(int)]

    @property
    def in_waiting(self) -> int:
        """The number of received bytes that have not been read."""
        return len(self._received)

    def read(self, size: int, /) -> bytes:
        """Run until the box has sent a newline or is idle, and return up to `size` bytes."""
        self._idle_cycle_count = 0
        while b"\n" not in self._received and len(self._received) < 1 << 16 and self.run_step():
            pass
        return self.read_buffered(size)

    def run_step(self) -> bool:
        """Run `step_cycles` with the host silent. Return whether a reply may still follow."""
        self.drive_uart(np.ones(self.step_cycles, np.uint8))
        return self._idle_cycle_count < self.reply_timeout_cycles

    def read_buffered(self, size: int) -> bytes:
        """Return up to `size` bytes that have already been received, without running the box."""
        data, self._received = self._received[:size], self._received[size:]
        return data

    def drive_uart(self, levels: np.ndarray) -> None:
        """Drive `uart_rx` with `levels`, one per cycle, and buffer the bytes sent on `uart_tx`."""
        outputs = self.simulator.run(
            len(levels), rst=0, uart_rx=levels, **self.get_video_inputs(len(levels))
        )
        self.on_outputs(outputs)
        tx_levels = np.append(self._pending_tx_levels, outputs["uart_tx"])
        # From a falling edge, the cycles to the middle of each data bit and of the stop bit.
        sample_offsets = (np.arange(1.5, UART_FRAME_BITS) * self.cycles_per_bit).astype(int)
        starts, stop_cycle, stop_offset = [], 0, int(sample_offsets[-1])
        for edge in (np.flatnonzero(tx_levels[:-1] > tx_levels[1:]) + 1).tolist():
            if edge > stop_cycle:  # Other edges are inside the last byte.
                starts.append(edge)
                stop_cycle = edge + stop_offset
        # The rest of an incomplete byte comes with the next run.
        is_incomplete = stop_cycle >= len(tx_levels)
        self._pending_tx_levels = tx_levels[starts.pop() - 1 if is_incomplete else -1 :]
        bits = tx_levels[np.array(starts, int)[:, None] + sample_offsets[:-1]]
        self._received += np.packbits(bits, axis=1, bitorder="little").tobytes()
        is_idle = bool(tx_levels.all() and levels.all())
        self._idle_cycle_count = self._idle_cycle_count + len(levels) if is_idle else 0


def power_up_box(
    design: BoxDesign,
    layout: FlashLayout | None,
    flash_file: PathLike | None = None,
    has_output: bool = True,
) -> SimulatedBox:
    """Return a simulated box with a flash of `layout`, if any, once it has loaded its preset.

    Without `flash_file`, the flash is blank, and lasts as long as the box.
    """
    if layout is None:
        return SimulatedBox(design, has_output=has_output)
    contents = check_description(design.contents.add_presets(layout))
    flash = open_flash_file(flash_file, layout) if flash_file else create_blank_flash()
    box = SimulatedBox(replace(design, contents=contents), has_output=has_output, flash=flash)
    client = FlashClient(SerialLink(box, BOX_NAME), PRESET_STATUS_OFFSET, BOX_NAME)
    with progress.track_task("Powering up"):
        while client.read_status().busy:
            box.drive_uart(np.ones(POWER_UP_STEP_CYCLES, np.uint8))
    return box


def open_listener(port: int = 0) -> socket.socket:
    """Return a socket that listens on `port` of the loopback address. Port 0 selects a free one."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise InputError(f"--listen {port}: cannot listen on that port: {error}") from None


def serve_box(box: SimulatedBox, server: socket.socket) -> None:
    """Relay bytes between `box` and one TCP client at a time, until `server` is shut down."""
    while True:
        try:
            connection, _ = server.accept()
        except OSError:
            return
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with connection:
            try:
                while data := connection.recv(256):
                    box.write(data)
                    connection.sendall(box.read_buffered(box.in_waiting))
                    may_reply = True
                    while may_reply and not select([connection], [], [], 0)[0]:
                        may_reply = box.run_step()
                        connection.sendall(box.read_buffered(box.in_waiting))
            except OSError:
                continue  # The client has disconnected, so accept the next one.
