"""Provides a small simulated box with presets, in the ULX3S's smallest flash."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np

import lutloom
from lutloom.boards.tops.flash import DEFAULT_FLASH_LAYOUT
from lutloom.hw.box.presets.layout import PRESET_STATUS_OFFSET, SECTOR_BYTES
from lutloom.live.fitting import fit_look
from lutloom.live.flash import FlashClient
from lutloom.live.link import SerialLink
from lutloom.live.preset_store import PresetStore
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.flash import MIB, create_blank_flash
from lutloom.sim.run.verilator import pack_fields, unpack_fields
from support.cached_design import CachedDesign

BITSTREAM_BYTES = DEFAULT_FLASH_LAYOUT.first_sector * SECTOR_BYTES
BITSTREAM = np.random.default_rng(0).integers(0, 256, BITSTREAM_BYTES, np.uint8)
LOOKS = {
    name: lutloom.ProcessList([lutloom.Exponent(exponent)], title=name)
    for name, exponent in {"none": 1, "dark": 2.2, "dim": 1.4, "light": 0.7, "pale": 0.5}.items()
}
STEP_CYCLES = 22_000  # about the time that a preset of one curve takes
RAMP = np.arange(256).repeat(3).reshape(-1, 3)


@cache
def compile_small_box(**options):
    """Return an 8-bit box with presets, by default of one curve."""
    design = lutloom.compile_box(**{"shape": "curve", "in_bits": 8, "out_bits": 8} | options)
    return CachedDesign(replace(design, contents=design.contents.add_presets(DEFAULT_FLASH_LAYOUT)))


def create_flash(mib=4):
    """Return the contents of a flash that holds `BITSTREAM` and is otherwise blank."""
    flash = create_blank_flash(mib * MIB)
    flash[:BITSTREAM_BYTES] = BITSTREAM
    return flash


def connect_flash(box):
    return FlashClient(SerialLink(box, "box"), PRESET_STATUS_OFFSET, "box")


def run_until_idle(box):
    """Run `box` until it has finished with its flash, in steps that are quicker than polls."""
    for step_count in count(1):
        box.drive_uart(np.ones(min(step_count, 8) * STEP_CYCLES, np.uint8))
        if not connect_flash(box).read_status().busy:
            return


def power_up(flash, design=None):
    """Return a simulated box with `flash`, once it has started."""
    box = SimulatedBox(design or compile_small_box(), flash=flash)
    run_until_idle(box)
    return box


def open_store(box):
    """Return the presets of `box`, which is quicker than to connect and read its description."""
    return PresetStore(SerialLink(box, "box"), PRESET_STATUS_OFFSET, "box", "")


@cache
def compute_expected_ramp(name, shape):
    return fit_look(LOOKS[name], shape, 1.0, None, None)[0].design.model(RAMP)


def run_box(box, cycle_count, **inputs):
    """Run `box` with `inputs` and return its outputs, without losing a byte from its UART."""
    callbacks, runs = (box.get_video_inputs, box.on_outputs), []
    box.get_video_inputs, box.on_outputs = lambda _: inputs, runs.append
    box.drive_uart(np.ones(cycle_count, np.uint8))
    box.get_video_inputs, box.on_outputs = callbacks
    return runs[0]


def identify_look(box, design=None):
    """Return the name in `LOOKS` of the look that `box` applies to every grey, or None."""
    shape, pixels = (design or compile_small_box()).shape, pack_fields(RAMP, 8)
    runs = [run_box(box, len(RAMP), in_valid=valid, in_data=pixels) for valid in (1, 0)]
    words = np.concatenate([run["out_data"][run["out_valid"] == 1] for run in runs])
    codes = unpack_fields(words, 3, 8)
    return next((x for x in LOOKS if np.array_equal(codes, compute_expected_ramp(x, shape))), None)


def press_button(box):
    """Request the next preset. Return whether the box answered that it has none."""
    pulses = []
    box.on_outputs = lambda outputs: pulses.append(outputs["no_preset"].any())
    box.simulator.run(2, next_preset=[1, 0])
    run_until_idle(box)
    return any(pulses)
