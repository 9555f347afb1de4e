"""The conversion of each source format for the processor, and the measurement of each raster."""

from dataclasses import astuple

import numpy as np
import pytest
from amaranth import Cat, Module
from amaranth.lib import wiring

from lutloom.boards.targets import find_board
from lutloom.boards.tops.signals import VideoIoConfig
from lutloom.gen.emit.verilog import to_verilog
from lutloom.gen.ir.signals import VideoSignal
from lutloom.hw.core.chroma import upsample_chroma
from lutloom.hw.datapath.cells import Cells
from lutloom.hw.video.convert import unpack_to_444
from lutloom.hw.video.meter import RasterMeter
from lutloom.hw.video.mode import MODES
from lutloom.sim.run.verilator import Simulator, unpack_fields
from support import hdmi

MATRICES = None, 601, 709, 2020


class InputConversion(wiring.Component):
    """The part of a `ComparisonViewer` that precedes its processor."""

    def __init__(self, converter, bits):
        self.converter = converter
        inputs = {"valid": 1, "lanes": 24, "de": 1, "format": 4}
        outputs = {"codes": wiring.Out(3 * bits), "active": wiring.Out(1)}
        super().__init__({name: wiring.In(width) for name, width in inputs.items()} | outputs)

    def elaborate(self, platform):
        m = Module()
        pixel_444 = unpack_to_444(
            m, self.valid, self.lanes, self.de, self.format[:2].any(), self.format[3]
        )
        codes = self.converter.instantiate(m, "matrix", pixel_444.channels, Cells(), self.format)
        m.d.comb += [self.codes.eq(Cat(codes)), self.active.eq(pixel_444.syncs)]
        return m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "bits", "multipliers", "input_range"),
    [("rgb", 8, 9, None), ("ycbcr2020-full-422", 12, 5, None), ("rgb-legal", 10, 0, "full")],
)
def test_every_format_is_converted_within_the_stated_error(signal, bits, multipliers, input_range):
    board, target = find_board("nexys-video"), VideoSignal.parse(signal)
    io_config = VideoIoConfig(input_range=input_range, core_signals=(target, target))
    converter = io_config.build_viewer_coding(
        board, board.find_mode(), bits, bits, multipliers
    ).input_converter
    verilog = to_verilog(InputConversion(converter, bits), "top", Cells())
    simulator, rng = Simulator({"top.v": verilog}, "top", optimise=False), np.random.default_rng(0)
    core_format = 2020 if "2020" in signal else None, not target.legal, target.subsampled
    # The inverse of decoding the core's own codes.
    origin, *axes = hdmi.decode_to_rgb(np.vstack([np.zeros(3), np.eye(3)]), *core_format[:2], bits)
    for format_code in {*range(16)} - {8, 12}:
        matrix, full_range, subsampled = (
            MATRICES[format_code & 3],
            input_range == "full" or not format_code & 4,
            format_code > 7,
        )
        depth = bits if subsampled else 8
        image = rng.integers(0, 1 << depth, (40, 50, 2 if subsampled else 3))
        image[:8] = rng.integers(0, 2, image[:8].shape) * ((1 << depth) - 1)
        if subsampled:
            lanes = hdmi.pack_422_lanes(image, depth)
            codes = np.array([upsample_chroma(line << (12 - depth)) for line in image]) / 2 ** (
                12 - depth
            )
        else:
            lanes, codes = np.roll(image, 1, axis=2) if matrix else image, image
        words = np.pad(lanes @ [1, 1 << 8, 1 << 16], [(1, 1), (0, 2)]).ravel()
        de = np.pad(np.ones((40, 50), bool), [(1, 1), (0, 2)]).ravel()
        word_indices = np.repeat(np.arange(len(de)), rng.choice([1, 1, 1, 3], len(de)))  # with gaps
        valid = np.diff(word_indices, prepend=-1) > 0
        outputs = simulator.run(
            len(word_indices),
            valid=valid,
            lanes=words[word_indices],
            de=de[word_indices],
            format=format_code,
        )
        output_cycles = np.flatnonzero(np.roll(valid, 1) & (outputs["active"] == 1))
        actual = unpack_fields(
            outputs["codes"][output_cycles + converter.latency], 3, bits
        ).reshape(codes.shape)
        rgb = hdmi.decode_to_rgb(codes, matrix, full_range, depth)
        expected = np.clip((rgb - origin) @ np.linalg.inv(axes - origin), 0, (1 << bits) - 1)
        assert np.abs(actual - expected).max() <= (
            1e-6 if (matrix, full_range, subsampled) == core_format else 0.69
        )


@pytest.mark.slow
def test_the_meter_identifies_each_raster_of_a_pixel_clock():
    modes = MODES["720p60"].compatible_modes
    assert [mode.vic for mode in modes] == [4, 19, 34, 33, 32, 5, 20]
    meter = Simulator({"top.v": to_verilog(RasterMeter(modes), "top", Cells())}, "top")
    for index, mode in enumerate(modes, 1):
        levels = hdmi.generate_raster(
            (astuple(mode.horizontal), astuple(mode.vertical)), mode.interlaced
        )
        video = sum(level.ravel().astype(np.uint32) << bit for bit, level in enumerate(levels, 24))
        for part in video, video, video[: 10 * mode.horizontal.total]:
            outputs = meter.run(len(part), valid=1, video=part)
        measured = [outputs[name][-1] for name in ("timing", "width", "lines", "interlaced")]
        assert measured == [index, mode.horizontal.active, mode.vertical.active, mode.interlaced]
        assert 74.25e6 / outputs["field_clocks"][-1] == int(mode.name[-2:])
