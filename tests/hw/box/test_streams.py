"""Tests of a box with several lanes, a stream interface, a single bank or a control clock."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.base.errors import LinkError
from lutloom.gen.box.assemble import build_box_design
from lutloom.gen.box.contents import list_uploads
from lutloom.gen.box.video_path import BoxVideoPath
from lutloom.gen.compiler.request import CompileRequest
from lutloom.gen.ir.ports import create_port
from lutloom.hw.box import axi, crossing
from lutloom.hw.box.boundary import PARTIAL_FRAME_TIMEOUT_FACTOR
from lutloom.hw.core.chroma import downsample_chroma, upsample_chroma
from lutloom.hw.datapath.fabric import Fabric
from support import chains
from support.stream_box import FRAME_WORDS, IDLE_CYCLES, StreamBoxRig

pytestmark = pytest.mark.slow

# With such shallow block RAMs, a small cube has rows of every kind.
SMALL_BRAM_FABRIC = Fabric(bram_shapes=((64, 18), (128, 9), (256, 4)))


def build_rig(interface, pixels_per_clock, single_bank, async_control):
    ports = create_port("in", "int", 8), create_port("out", "int", 8)
    video = lutloom.Video(interface=interface)
    _, request = video.adapt(lutloom.ProcessList(), CompileRequest(*ports, 1))
    design = build_box_design(
        SMALL_BRAM_FABRIC,
        create_look(9),
        max_error=9,
        shape="curve,cube9,curve",
        in_bits=8,
        out_bits=8,
        single_bank=single_bank,
        path=BoxVideoPath(pixels_per_clock, request.user_bits, request.wrappers),
    )
    return StreamBoxRig(design, async_control)


def create_look(seed, slope=1.0):
    cube = chains.create_random_cube(np.random.default_rng(seed), [9], "tetrahedral")
    return lutloom.ProcessList([lutloom.CDL(slope), cube])


def load_look(rig, box, look):
    """Load `look`, let some frames pass, and return its model."""
    rig.active_design = box.load(look, max_error=9).design
    rig.run_cycles(400)
    return rig.active_design.model


@pytest.fixture(scope="module")
def single_bank_rig():
    rig = build_rig("axi", 4, single_bank=True, async_control=True)
    rig.active_design = rig.design.fit.design
    return rig, rig.connect()


@pytest.fixture
def single_bank(single_bank_rig):
    """A single-bank box, its client, and the model of the look that it shows."""
    rig, box = single_bank_rig
    rig.half_periods = 1, 1
    rig.run_cycles(200)
    rig.take_frames()
    return rig, box, rig.active_design.model


@pytest.fixture(scope="module")
def two_bank_rig():
    return build_rig("stream", 2, single_bank=False, async_control=False)


def test_two_lanes_switch_between_looks_at_frame_starts(two_bank_rig):
    rig, box = two_bank_rig, two_bank_rig.connect()
    models = {f"look{k}": load_look(rig, box, create_look(k, 1 - k / 10)) for k in range(2)}
    names = rig.take_look_names(first=rig.design.fit.design.model, **models)
    assert names == ["first", "look0", "look1"]


@pytest.mark.parametrize(
    ("stall", "timeout_factor"),
    [("sink", None), ("source", PARTIAL_FRAME_TIMEOUT_FACTOR), ("end", 1)],
)
def test_a_stalled_frame_is_not_idle(two_bank_rig, stall, timeout_factor):
    rig = two_bank_rig
    rig.stall_rates, rig.word_limit = (0, 0), 2**31
    rig.run_cycles(400)
    if stall == "sink":
        rig.stall_rates = 0, 1
    else:
        frame_count = int(rig.pins["sent"]) // FRAME_WORDS + 3
        rig.word_limit = frame_count * FRAME_WORDS - 5 * (stall == "source")
    rig.run_cycles(150)
    for command in axi.CONTROL_BEGIN, axi.CONTROL_COMMIT:
        rig.access(axi.CONTROL_REGISTER, command)
    for factor in 1, PARTIAL_FRAME_TIMEOUT_FACTOR:
        rig.run_cycles((factor + 2) * IDLE_CYCLES)
        is_pending = rig.access(axi.CONTROL_REGISTER) == axi.STATUS_BUSY
        assert is_pending == (timeout_factor is None or factor < timeout_factor)


def test_a_single_bank_is_bypassed_only_for_a_new_cube(single_bank):
    rig, box, old = single_bank
    new, graded = (load_look(rig, box, create_look(1, slope)) for slope in (1.0, 0.8))
    names = rig.take_look_names(old=old, bypass=np.copy, new=new, graded=graded)
    assert names == ["old", "bypass", "new", "graded"]


def test_an_interrupted_load_stays_in_bypass(single_bank):
    rig, box, old = single_bank
    data_counts = iter(range(300))

    def write_register(address, value):
        if address == axi.DATA_REGISTER and next(data_counts, None) is None:
            raise OSError("unplugged")
        rig.access(address, value)

    with pytest.raises(LinkError, match="may stay in bypass"):
        lutloom.Box.over_registers(rig.access, write_register).load(create_look(2), max_error=9)
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_COMMIT)  # some of the banks are written
    rig.run_cycles(1000)
    assert rig.take_look_names(old=old, bypass=np.copy) == ["old", "bypass"]
    rig.stall_rates = 1, 0
    rig.run_cycles(300)  # so that the reset drops no word
    rig.run_cycles(2, rst=1)
    rig.run_cycles(2, rst=0)
    rig.stall_rates = 0.2, 0.2
    assert rig.access(axi.CONTROL_REGISTER) == axi.STATUS_BYPASS
    new = load_look(rig, box, create_look(3))
    assert rig.take_look_names(new=new, bypass=np.copy) == ["bypass", "new"]


def test_a_single_bank_rejects_a_write_outside_bypass(single_bank):
    rig, box, old = single_bank
    uploads = list_uploads(rig.active_design.plan)
    uploads = [replace(x, data=bytes(len(x.data)), single_bank=False) for x in uploads]
    with pytest.raises(LinkError, match="SLVERR; the old look remains active"):
        box.send_uploads(uploads)
    assert rig.take_look_names(old=old) == ["old"]


def test_the_interrupt_follows_a_switch(single_bank):
    rig, *_ = single_bank
    rig.half_periods = 1, 3
    for command in axi.CONTROL_BEGIN, axi.CONTROL_COMMIT:
        rig.access(axi.CONTROL_REGISTER, command)
    rig.run_cycles(600)
    assert rig.access(axi.IRQ_STATUS_REGISTER) == 1 and not rig.pins["irq"]
    rig.access(axi.IRQ_STATUS_REGISTER, 1)
    rig.access(axi.IRQ_ENABLE_REGISTER, 1)
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_BEGIN)
    assert rig.access(axi.IRQ_ENABLE_REGISTER) == 1 and not rig.pins["irq"]
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_COMMIT)
    rig.run_cycles(600)
    rig.access(axi.IRQ_STATUS_REGISTER, 0)
    assert rig.pins["irq"] and rig.access(axi.CONTROL_REGISTER) == 0
    rig.access(axi.IRQ_STATUS_REGISTER, 1)
    assert not rig.pins["irq"]
    rig.access(axi.IRQ_ENABLE_REGISTER, 0)


@pytest.mark.parametrize("half_periods", [(2, 3), (1, 7), (7, 1)])
def test_either_reset_alone_leaves_the_crossing_usable(single_bank_rig, half_periods):
    rig, _ = single_bank_rig
    rig.half_periods, rig.stall_rates = half_periods, (1, 0)
    rig.run_cycles(300)
    rig.access(axi.IRQ_STATUS_REGISTER, 1)
    for delay_cycles in range(1, 24, 2):
        for side, (name, level) in enumerate([("rst", 1), ("aresetn", 0)]):
            rig.start_access(axi.WINDOW_BASE)
            rig.run_cycles(delay_cycles)
            rig.run(2 * half_periods[side], **{name: level})
            rig.run(1, **{name: 1 - level})
            with suppress(OSError):
                assert rig.finish_access() == ord("{") or name == "aresetn"
            assert rig.access(axi.WINDOW_BASE + 8) == ord("l")
    rig.run(1, rst=1)
    with pytest.raises(OSError, match="SLVERR"):
        rig.access(axi.WINDOW_BASE)
    rig.run(1, rst=0)
    assert not rig.access(axi.IRQ_STATUS_REGISTER)
    rig.stall_rates = 0.2, 0.2


def test_the_bypass_converts_the_signal_and_the_width():
    video = lutloom.Video(in_signal="ycbcr709-422", out_signal="ycbcr2020-422", interface="axi")
    options = {"in_bits": 8, "out_bits": 10, "video": video}
    design = lutloom.compile_box(
        lutloom.ProcessList([lutloom.CDL(0.5)]),
        shape="matrix,cube3,curve,matrix",
        single_bank=True,
        max_error=999,
        **options,
    )
    rig = StreamBoxRig(design)
    for register, value in (0x0, 1), (0x4, 255 << 16), (0xC, 1), (0x0, 2):
        rig.access(register, value)
    rig.run_cycles(600)

    def add_filters(model):
        return np.vectorize(
            lambda line: downsample_chroma(model(upsample_chroma(line))), signature="(w,c)->(w,c)"
        )

    converter = design.contents.bypass.converter
    models = {"look": design.fit.design.model, "bypass": converter.model}
    assert rig.take_look_names(**{k: add_filters(x) for k, x in models.items()}) == list(models)
    core = lutloom.compile(lutloom.ProcessList(), **options)
    codes = np.random.default_rng(0).integers(0, 256, (1000, 3))
    assert np.abs(converter.model(codes) - 1023 * core.reference(codes)).max() <= 1


def test_a_stopped_video_clock_does_not_hang_the_bus(monkeypatch):
    monkeypatch.setattr(crossing, "ACCESS_TIMEOUT_BITS", 8)
    design = lutloom.compile_box(shape="curve", video=lutloom.Video(interface="axi"))
    rig = StreamBoxRig(design, async_control=True)
    rig.start_access(axi.WINDOW_BASE)
    rig.run_cycles(300, clk=0)
    assert rig.pins["error"]
    assert rig.access(axi.WINDOW_BASE + 8) == ord("l")

    # A load that has lost a write in this way cannot be committed, but the next load can.
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_BEGIN)
    for _ in range(2):
        rig.start_access(axi.DATA_REGISTER, 0)
        rig.run_cycles(300, clk=0)
    assert not rig.access(axi.CONTROL_REGISTER) & axi.STATUS_OPEN
    with pytest.raises(OSError, match="SLVERR"):
        rig.access(axi.CONTROL_REGISTER, axi.CONTROL_COMMIT)
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_BEGIN)
    rig.access(axi.CONTROL_REGISTER, axi.CONTROL_COMMIT)
