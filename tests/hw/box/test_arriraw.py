"""Tests one ARRIRAW box with clips that it was not built for."""

import json

import numpy as np
import pytest

import lutloom
from lutloom import RawHeader
from lutloom.gen.box.clip import prepend_clip_conversion
from lutloom.gen.box.shape import MAX_STAGES, BoxShape
from lutloom.hw.box.top import RawInput
from lutloom.hw.raw.settings import FrontEndSettings
from lutloom.live.packets import MIN_PACKET_BYTES
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.verilator import unpack_fields
from support.ari import build_ari_file, pack_alexa
from support.cached_design import CachedDesign

CLIPS = [
    {"white_balance": (1.128195, 1, 2.068762), "kelvin": 3200, "exposure_index": 1600},
    {"white_balance": (1.745829, 1, 1.25282), "exposure_index": 200, "bayer": b"BGGR"},
]


class SimulatedCamera:
    """Sends frames back to back, one cycle at a time, and records the output pixels."""

    def __init__(self, box, uart_levels=()):
        self.simulator, self.pixels = box.simulator, []
        self.uart_levels = iter(uart_levels)  # one level of `uart_rx` per call of `run_cycles`

    def send_frame(self, codes):
        for index, word in enumerate(pack_alexa(codes)):
            while not self.run_cycles(1, in_valid=1, in_data=word, in_user=index == 0)["in_ready"][
                0
            ]:
                pass

    def run_cycles(self, cycle_count, **inputs):
        outputs = self.simulator.run(cycle_count, uart_rx=next(self.uart_levels, 1), **inputs)
        self.pixels.append(outputs["out_data"][outputs["out_valid"] == 1])
        return outputs

    def drain_pixels(self):
        """Run until the pipeline is empty, and return the pixels recorded since the last call."""
        self.run_cycles(2000, in_valid=0)
        pixels, self.pixels = unpack_fields(np.concatenate(self.pixels), 3, 12), []
        return pixels


@pytest.fixture(scope="module")
def design():
    shape = "matrix,curve,matrix,curve"
    return CachedDesign(lutloom.compile_box(shape=shape, out_bits=12, max_width=64))


def write_clip(directory, index, shape):
    """Write a frame of random codes with the settings `CLIPS[index]`, and return its codes and its
    header.
    """
    codes = np.random.default_rng(index).integers(0, 4096 >> index, shape)
    (directory / f"{index}.ari").write_bytes(build_ari_file(codes, **CLIPS[index]))
    return codes, lutloom.read_header(directory / f"{index}.ari")


def measure_max_error(pixels, header, look):
    """Return the largest difference, in 12-bit codes, between `pixels` and the reference for
    `header` and `look`.
    """
    sensor = lutloom.read_sensor_rgb(header).reshape(-1, 3) / 65535
    return np.abs(pixels - np.clip((lutloom.log_c(header) + look)(sensor), 0, 1) * 4095).max()


@pytest.mark.slow
def test_two_clips_are_each_within_one_code(design, tmp_path):
    box = SimulatedBox(design)
    for index, name in enumerate(["identity", "logc-rec709"]):
        codes, header = write_clip(tmp_path, index, (24 - 8 * index, 64 - 16 * index))
        look = lutloom.load(f"builtin:{name}")
        assert box.connect().load(look, clip=header).max_error <= 1
        camera = SimulatedCamera(box)
        camera.send_frame(codes)
        assert measure_max_error(camera.drain_pixels(), header, look) <= 1
    with pytest.raises(lutloom.InputError, match="`clip`"):
        box.connect().load(look)
    with pytest.raises(lutloom.FitError, match="max_width=80"):
        box.connect().load(look, clip=header.overridden(size=(80, 16)))


@pytest.mark.slow
def test_the_packing_is_part_of_the_box(cli, design, tmp_path):
    """The description omits the default packing, as in boxes of the first release."""
    mini_header = RawHeader(size=(16, 8), white_balance=(1, 1, 1), kelvin=5600, exposure_index=800)
    mini_header = mini_header.overridden(family="A-MINI")
    assert b"packing" not in design.shape.encode_description()
    with pytest.raises(lutloom.FitError, match='packing="mini" would work'):
        prepend_clip_conversion(
            BoxShape.from_description(design.shape.encode_description()),
            lutloom.ProcessList(),
            mini_header,
        )
    for slot_names in (
        "matrix,curve",
        ",".join(["curve,cube17", *["curve,matrix"] * (MAX_STAGES // 2 - 1)]),
    ):
        shape = BoxShape.parse(slot_names, 16, 16, RawInput(6560, "mini"))
        assert BoxShape.from_description(shape.encode_description()) == shape
        assert prepend_clip_conversion(shape, lutloom.ProcessList(), mini_header)[
            1
        ] == FrontEndSettings(16, 8, bayer=3)

    options = "--in-format arriraw --max-width 16 --shape matrix,curve --packing mini"
    assert cli("box", *options.split(), "-o", tmp_path).status == 0
    assert json.loads((tmp_path / "manifest.json").read_text())["box"]["packing"] == "mini"


@pytest.mark.slow
def test_settings_and_tables_switch_on_the_same_frame(design, tmp_path, monkeypatch):
    box, look = SimulatedBox(design), lutloom.ProcessList()
    codes, old_header = write_clip(tmp_path, 0, (16, 32))
    new_header = old_header.overridden(white_balance=(2, 1, 1.1), exposure_index=200)
    box.connect().load(look, clip=old_header)

    # Record a load on a second box, and send its commit later, while frames run back to back.
    second_box, writes = SimulatedBox(design), []
    second_box.connect().load(look, clip=old_header)
    connected, write = second_box.connect(), second_box.write
    monkeypatch.setattr(
        second_box,
        "write",
        lambda data: writes.append((data, connected._link.committed)) or write(data),
    )
    connected.load(look, clip=new_header)
    commit_index = [committed for _, committed in writes].index(True)
    sent_bytes = b"".join(data for data, _ in writes[: commit_index + 1])
    box.write(sent_bytes[:-MIN_PACKET_BYTES])
    camera = SimulatedCamera(box, box.encode_uart(sent_bytes[-MIN_PACKET_BYTES:]))
    for _ in range(5):
        camera.send_frame(codes)
    frames = camera.drain_pixels().reshape(5, -1, 3)
    matches = [
        [measure_max_error(frame, header, look) <= 1 for header in (old_header, new_header)]
        for frame in frames
    ]
    assert all(sum(pair) == 1 for pair in matches) and matches == sorted(matches, reverse=True)
    assert matches[0] != matches[-1]
