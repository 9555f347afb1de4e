"""Simulates the presets of each board from pins to pins, with a model of its flash."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.boards.flow.box import adapt_box_to_board
from lutloom.boards.targets import find_board, load_boards
from lutloom.boards.tops.flash import FLASH_RESOURCE
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.box.build import ControlConfig
from lutloom.hw.box.presets.layout import SECTOR_BYTES, FlashLayout
from lutloom.hw.video.mode import AxisTiming
from lutloom.hw.video.viewer import LONG_PRESS_FRAMES
from lutloom.live.link import SerialLink
from lutloom.sim.run.flash import MIB, create_blank_flash
from support.ecp5_pin_settings import DATABASE
from support.monitor import extract_frames
from support.presets import LOOKS
from support.rig import SLOW_PINS, BoardRig, generate_test_pattern

WIDTH, HEIGHT = 32, 8
CYCLES_PER_BIT = 8  # the least that leaves the flash's clock at its usual rate on every board


class RigSerialPort:
    """A serial port on the UART pins of `rig`, which counts time in the rig's steps."""

    def __init__(self, rig, baud):
        rig.run(0.1e-3)
        start_seconds, self._rig, self._received = rig.seconds, rig, b""
        rig.run_steps(1 << 16)
        self._steps_per_bit = (1 << 16) / (rig.seconds - start_seconds) / baud
        self._levels = np.ones(1, np.uint8)

    @property
    def in_waiting(self):
        return len(self._received)

    def write(self, data):
        bits = np.unpackbits(np.frombuffer(data, np.uint8)[:, None], axis=1, bitorder="little")
        self._drive(np.pad(bits, [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)]).ravel())

    def read(self, size):
        while b"\n" not in self._received and self._drive(np.ones(60)):
            pass
        data, self._received = self._received[:size], self._received[size:]
        return data

    def _drive(self, bits):
        """Send `bits` and decode the box's bytes. Return whether the box sent anything."""
        steps = np.arange(int(len(bits) * self._steps_per_bit))
        pins = self._rig.run_steps(
            len(steps), uart_rx=bits[(steps / self._steps_per_bit).astype(int)]
        )
        levels = np.append(self._levels, (pins["slow"] >> SLOW_PINS.index("uart_tx")) & 1)
        offsets, stop_step = (np.arange(1.5, 10) * self._steps_per_bit).astype(int), -1
        self._levels = levels[-1:]
        for edge in np.flatnonzero(levels[:-1] > levels[1:]):
            if edge > stop_step:
                if (stop_step := edge + offsets[-1]) >= len(levels):
                    self._levels = levels[edge:]
                    break
                self._received += np.packbits(levels[edge + offsets[:-1]], bitorder="little").data
        return not levels.all()


def create_rig(board):
    """Return a rig of `board` with a box of one curve and a small raster, and the UART's rate."""
    mode = replace(
        board.find_mode(),
        horizontal=AxisTiming(WIDTH, 30, 10, 120),
        vertical=AxisTiming(HEIGHT, 1, 1, 2),
    )
    clock_mhz = board.plan_clocks(mode).steady_mhz
    control = ControlConfig(clock_mhz=clock_mhz, baud=int(clock_mhz * 1e6 / CYCLES_PER_BIT))
    box = lutloom.compile_box(board=board.name, shape="curve", in_bits=8, out_bits=8)
    box, io_config = adapt_box_to_board(box, board, VideoIoConfig(dvi=True), clock_mhz)
    rig = BoardRig(lambda cells, _: box.build_component(control, cells), board, mode, io_config)
    return rig, control.baud


def run_frames(rig, frame_count, **inputs):
    rig.set_inputs(**inputs)
    return rig.run(frame_count * rig.mode.frame_cycles / rig.mode.pixel_mhz / 1e6)


def capture_image(rig, wait_frames):
    run_frames(rig, wait_frames)
    return extract_frames(run_frames(rig, 2.1).decode_video())[-1].pixels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("board_name", "flash_mib"), [("ulx3s-85f", 4), ("ecpix5-85f", 32), ("nexys-video", 32)]
)
def test_a_board_shows_its_preset_after_a_power_cut_with_no_host(
    board_name, flash_mib, monkeypatch
):
    board, flash = find_board(board_name), create_blank_flash(flash_mib * MIB)
    bitstream_bytes = board.flash_layout.first_sector * SECTOR_BYTES
    flash[:bitstream_bytes] = 0x5A
    rig, baud = create_rig(board)
    rig, pattern = rig.copy_at_power_up(flash), generate_test_pattern(WIDTH, HEIGHT)
    # Each store reads every sector's header over the UART, so the host gets only those at each end.
    sectors = list(board.flash_layout.list_preset_sectors(len(flash) // SECTOR_BYTES))
    monkeypatch.setattr(FlashLayout, "list_preset_sectors", lambda *_: sectors[:3] + sectors[-3:])
    box = lutloom.Box._from_link(SerialLink(RigSerialPort(rig, baud), "rig"), "rig")
    images = {
        number: box.load(LOOKS[name], preset=number).design.model(pattern)
        for number, name in {9: "dark", 8: "pale"}.items()
    }
    rig = rig.copy_at_power_up()
    np.testing.assert_array_equal(capture_image(rig, 60), images[8])

    run_frames(rig, 2, pressed=1)
    rig.set_inputs(pressed=0)
    np.testing.assert_array_equal(capture_image(rig, 60), images[9])
    rig = rig.copy_at_power_up()
    np.testing.assert_array_equal(capture_image(rig, 60), images[9])
    assert (rig.flash[:bitstream_bytes] == 0x5A).all()

    if board_name != "ecpix5-85f":  # The views' logic is the same, and this board is the quickest.
        return
    split_image = np.where(np.arange(WIDTH)[:, None] < WIDTH // 2, pattern, images[9])
    for frame_count, image in (LONG_PRESS_FRAMES + 4, split_image), (70, None), (2, images[9]):
        run_frames(rig, frame_count, pressed=1)
        rig.set_inputs(pressed=0)
        np.testing.assert_array_equal(capture_image(rig, 2), pattern if image is None else image)


def test_the_reserved_sectors_hold_each_boards_largest_bitstream():
    # The uncompressed sizes in bits, from Lattice's FPGA-TN-02039 and AMD's UG470.
    max_bits = {"ulx3s": 18.35 * MIB, "ecpix5": 18.35 * MIB, "nexys": 77_845_216}
    for board in load_boards().values():
        if layout := board.flash_layout:
            assert 8 * SECTOR_BYTES * layout.first_sector > max_bits[board.name.split("-")[0]]
            assert layout.first_sector % 4 == 0
        else:
            assert board.name in ("arty-z7-20", "pynq-z2", "icebreaker")


@pytest.mark.parametrize("name", ["ulx3s-85f", "ulx3s-12f", "ecpix5-85f"])
def test_the_flash_is_on_the_pins_from_which_an_ecp5_configures(name):
    board = find_board(name)
    platform = board.platform()
    platform.add_resources(board.resources)
    ports = platform.request(FLASH_RESOURCE, dir="-")
    database = json.loads((DATABASE / platform.device / "iodb.json").read_text())
    sites = database["packages"][platform.package.replace("BG", "CABGA")]
    functions = {"cs": "CSSPIN", "copi": "MOSI", "cipo": "MISO", "wp": "IO2", "hold": "IO3"}
    for port_name, function in functions.items():
        site = sites[getattr(ports, port_name).io.metadata[0].name]
        (metadata,) = (x for x in database["pio_metadata"] if site.items() <= x.items())
        assert function in metadata["function"].split("/")
