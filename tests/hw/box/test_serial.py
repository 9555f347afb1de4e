"""Tests the box's Verilog, loaded through its UART while video runs."""

import json
import re
import socket
import threading
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.contents import TableUpload, encode_table
from lutloom.hw.box.serial import PacketCommand
from lutloom.hw.datapath.table import Table
from lutloom.live.link import SerialLink
from lutloom.live.packets import encode_packet
from lutloom.sim.run.box import FAST_UART_CONTROL, SimulatedBox, open_listener, serve_box
from lutloom.sim.run.simulate import simulate_search
from lutloom.sim.run.verilator import pack_fields, unpack_fields
from support import chains
from support.cached_design import CachedDesign
from support.looks import CASES

pytestmark = pytest.mark.xdist_group("box")

SHAPE = "curve,matrix,curve,matrix,cube9,curve"
IMAGE = np.random.default_rng(0).integers(0, 256, (97, 3))


def make_look(seed):
    """Return a random look that uses every stage, so that a partial switch changes the output."""
    rng = np.random.default_rng(seed)
    cube = chains.create_random_cube(
        rng, [[9], [5], [4]][seed % 3], ["tetrahedral", "trilinear"][seed % 2]
    )
    gamma = lutloom.Exponent(rng.uniform(1.5, 2.4))
    grade = lutloom.CDL(rng.uniform(0.8, 1.2, 3), 0.02, rng.uniform(0.8, 1.2, 3), 1.2)
    return lutloom.ProcessList(
        [gamma, chains.create_random_matrix(rng), grade, cube, lutloom.Exponent(1.2)]
    )


class FrameMonitor:
    """Sends frames with no blanking, and records the output frames."""

    def __init__(self, box):
        self.rng, self.pixel_index, self.recorded = np.random.default_rng(1), 0, []
        box.get_video_inputs, box.on_outputs = self.generate_video, self.record_outputs

    def generate_video(self, cycle_count):
        valid = self.rng.random(cycle_count) < 0.97
        index = (self.pixel_index + valid.cumsum() - 1) % len(IMAGE)
        self.pixel_index += int(valid.sum())
        return {
            "in_valid": valid,
            "in_data": pack_fields(IMAGE, 8)[index],
            "in_user": 4 * (index == 0),
        }

    def record_outputs(self, outputs):
        valid = outputs["out_valid"] == 1
        self.recorded.append(np.stack([outputs["out_data"][valid], outputs["out_user"][valid]]))

    def list_active_designs(self, *designs):
        """Return the indices in `designs` that the recorded frames match, without consecutive
        repeats, and clear the record.

        Every frame must match exactly one design.
        """
        data, user = np.hstack(self.recorded)
        starts = np.flatnonzero(user)
        frames = unpack_fields(data[starts[0] : starts[-1]], 3, 8).reshape(-1, len(IMAGE), 3)
        matches = np.array([(frames == design.model(IMAGE)).all(axis=(1, 2)) for design in designs])
        assert (matches.sum(axis=0) == 1).all(), "a frame is torn"
        design_indices = matches.argmax(axis=0)
        self.recorded = []
        return design_indices[np.diff(design_indices, prepend=-1) != 0].tolist()


class FaultyCable:
    """A cable that passes the host's writes through `inject_fault(data, offset)`."""

    def __init__(self, box, inject_fault):
        self.box, self.inject_fault, self.offset, self.read = box, inject_fault, 0, box.read

    in_waiting = 0

    def write(self, data):
        self.box.write(self.inject_fault(data, self.offset))
        self.offset += len(data)


@pytest.fixture(scope="module")
def design():
    return CachedDesign(lutloom.compile_box(make_look(0), shape=SHAPE, in_bits=8, out_bits=8))


@pytest.fixture
def box(design):
    return SimulatedBox(design)


def connect_host(stream, **options):
    return SimulatedBox.connect(stream, **options)


def run_idle_cycles(box):
    """Run `box` for 1000 cycles with its UART idle."""
    box.drive_uart(np.ones(1000, np.uint8))


@pytest.mark.slow
def test_successive_looks_load_without_video(design, box):
    assert simulate_search(design.fit.design, 10_000, hardware=box.core).passed
    connected = box.connect()
    assert connected.shape.startswith(SHAPE)
    for seed in 1, 2, 1:
        loaded = connected.load(make_look(seed))
        result = simulate_search(loaded.design, 30_000, hardware=box.core)
        assert result.max_error <= loaded.max_error <= 1
    assert box.connect().load(make_look(1)).bytes_sent == 0  # a new host detects the loaded tables
    graded = make_look(1) + lutloom.ProcessList([lutloom.Exponent(1.1)])
    assert 0 < connected.load(graded).bytes_sent < loaded.bytes_sent / 3


@pytest.mark.slow
def test_every_frame_uses_exactly_one_look(design, box):
    monitor, connected = FrameMonitor(box), box.connect()
    designs = [design.fit.design, *(connected.load(make_look(seed)).design for seed in (3, 4, 5))]
    run_idle_cycles(box)
    assert monitor.list_active_designs(*designs) == [0, 1, 2, 3]


@pytest.mark.slow
def test_valid_may_be_the_data_enable(design, box):
    """With `in_valid` as the data enable, vsync rises only between valid words."""
    cycle = 0

    def generate_video(cycle_count):
        nonlocal cycle
        phase = np.arange(cycle, cycle := cycle + cycle_count) % 120
        data = pack_fields(IMAGE, 8)[phase % len(IMAGE)]
        return {
            "in_valid": phase < len(IMAGE),
            "in_data": data,
            "in_user": (phase == 0) + 4 * (phase > 110),
        }

    monitor = FrameMonitor(box)
    box.get_video_inputs = generate_video
    new_design = box.connect().load(make_look(1)).design
    run_idle_cycles(box)
    assert monitor.list_active_designs(design.fit.design, new_design) == [0, 1]


@pytest.mark.slow
def test_video_that_starts_as_the_box_arms_is_not_torn():
    design = lutloom.compile_box(shape="curve", in_bits=8, out_bits=8)
    box = SimulatedBox(design, replace(FAST_UART_CONTROL, video_timeout_s=1e-6))
    link, tables = SerialLink(box, "box"), design.contents.tables
    black = Table.from_columns(0 * tables[0].columns, tables[0].spans)
    results = set()
    for delay_cycles in range(60, 110):
        link.begin()
        link.commit({0: TableUpload.from_table(tables[0])}, lambda _: None)
        link.begin()
        data, sequence = encode_table(black), link._next_sequence
        box.write(encode_packet(PacketCommand.WRITE, sequence, 0, 0, len(data), data))
        box.write(encode_packet(PacketCommand.COMMIT, sequence + 1))
        box.simulator.run(delay_cycles, uart_rx=1)
        valid = np.arange(100) < 30
        outputs = box.simulator.run(100, in_valid=valid, in_data=255, in_user=0)
        results.add(frozenset(outputs["out_data"][outputs["out_valid"] == 1].tolist()))
        run_idle_cycles(box)
    assert results == {frozenset([255]), frozenset([0])}


@pytest.mark.slow
def test_host_detects_a_different_bitstream(box):
    cable = FaultyCable(box, lambda data, _: data)
    connected = connect_host(cable)
    cable.box = other_box = SimulatedBox(lutloom.compile_box(shape="curve", in_bits=8, out_bits=8))
    cable.read = other_box.read
    loaded = connected.load(lutloom.ProcessList([lutloom.Exponent(2)]))
    np.testing.assert_array_equal(other_box.core(IMAGE), loaded.design.model(IMAGE))


def corrupt_byte(byte_offset):
    """Return a fault injector that flips one bit of the byte at `byte_offset` in the stream."""

    def flip_bit(data, offset):
        corrupted = bytearray(data)
        if 0 <= byte_offset - offset < len(data):
            corrupted[byte_offset - offset] ^= 0x10
        return bytes(corrupted)

    return flip_bit


def truncate_stream(data, offset):
    """Drop every byte of the stream from offset 3000 onwards."""
    return data[: max(3000 - offset, 0)]


def add_noise(data, offset):
    """Corrupt about 2% of the bytes of each write that starts after stream offset 60."""
    rng = np.random.default_rng(offset)
    error_masks = (rng.random(len(data)) < 0.02) * rng.integers(1, 256, len(data)) * (offset > 60)
    return (np.frombuffer(data, np.uint8) ^ error_masks.astype(np.uint8)).tobytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    "inject_fault",
    [corrupt_byte(126), corrupt_byte(500), corrupt_byte(6001), truncate_stream, add_noise],
    ids=["header", "payload", "later", "cut", "noise"],
)
def test_a_fault_leaves_the_old_look_and_the_next_load_works(design, box, inject_fault):
    monitor = FrameMonitor(box)
    with pytest.raises(lutloom.LinkError):
        connect_host(FaultyCable(box, inject_fault), retries=0).load(make_look(1))
    box.drive_uart(np.zeros(300, np.uint8))  # as an unplugged cable may read
    box.drive_uart(np.random.default_rng(0).integers(0, 2, 3000).repeat(3).astype(np.uint8))
    run_idle_cycles(box)
    assert monitor.list_active_designs(design.fit.design) == [0]
    # This look changes different tables from those that the failed load changed.
    new_design = (
        box.connect().load(make_look(0) + lutloom.ProcessList([lutloom.Exponent(2)])).design
    )
    run_idle_cycles(box)
    assert monitor.list_active_designs(design.fit.design, new_design) == [0, 1]


@pytest.mark.slow
def test_load_interrupted_in_mid_packet_leaves_the_old_look(design, box):
    def abort_write(data, offset):
        if offset + len(data) > 5000:
            box.write(data[: 5000 - offset])
            raise KeyboardInterrupt
        return data

    monitor = FrameMonitor(box)
    with pytest.raises(KeyboardInterrupt):
        connect_host(FaultyCable(box, abort_write)).load(make_look(1))
    assert monitor.list_active_designs(design.fit.design) == [0]
    new_design = box.connect().load(make_look(2)).design
    run_idle_cycles(box)
    assert monitor.list_active_designs(design.fit.design, new_design) == [0, 1]


@pytest.mark.slow
def test_corrupted_packet_is_retransmitted(design, box):
    monitor = FrameMonitor(box)
    new_design = connect_host(FaultyCable(box, corrupt_byte(4000))).load(make_look(1)).design
    run_idle_cycles(box)
    assert monitor.list_active_designs(design.fit.design, new_design) == [0, 1]


@pytest.mark.slow
def test_a_look_over_the_bound_is_not_sent(design, box):
    monitor, inaccurate_look = FrameMonitor(box), lutloom.load("builtin:demo")
    with pytest.raises(lutloom.FitError, match=r"max_error=([\d.]+) accepts") as raised:
        box.connect().load(inaccurate_look)
    assert monitor.list_active_designs(design.fit.design) == [0]
    suggested_bound = float(re.search(r"max_error=([\d.]+) accepts", str(raised.value))[1])
    loaded = box.connect().load(inaccurate_look, max_error=suggested_bound)
    assert loaded.sampled and loaded.design.notes and loaded.max_error > 1


@pytest.mark.slow
def test_load_command_connects_through_a_socket(box, cli):
    with open_listener() as server:
        thread = threading.Thread(target=serve_box, args=(box, server))
        thread.start()
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        outcomes = [cli("load", CASES / "shaper.csp", "--port", url, "--json") for _ in range(2)]
        server.shutdown(socket.SHUT_RDWR)
        thread.join()
    assert [outcome.status for outcome in outcomes] == [0, 0], outcomes
    first, second = (json.loads(outcome.out) for outcome in outcomes)
    assert first["max_error"] <= 1 and first["tables_sent"] > second["tables_sent"] == 0
    expected = lutloom.load(CASES / "shaper.csp")(IMAGE / 255) * 255
    assert np.abs(box.core(IMAGE) - expected).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("bit_period_ratio", [0.97, 1.03])
def test_real_baud_rate_tolerates_host_clock_error(bit_period_ratio):
    design = lutloom.compile_box(shape="curve", in_bits=8, out_bits=8)
    box = SimulatedBox(design, replace(FAST_UART_CONTROL, clock_mhz=76.6, video_timeout_s=1e-5))
    box.cycles_per_bit *= bit_period_ratio
    loaded = box.connect(retries=0).load(lutloom.ProcessList([lutloom.Exponent(2)]))
    np.testing.assert_array_equal(box.core(IMAGE), loaded.design.model(IMAGE))


@pytest.mark.slow
def test_sim_measures_a_box(cli):
    options = [
        "--box",
        "--shape",
        "curve,matrix",
        "--in-bits",
        "8",
        "--out-bits",
        "8",
        "--pixels",
        "9000",
        "--json",
    ]
    outcome = cli("sim", f"{CASES / 'commas.edl'}#001", *options)
    assert outcome.status == 0 and 0.4 < json.loads(outcome.out)["max_error"] <= 1
    outcome = cli("sim", "builtin:demo", *options)
    assert outcome.status == 1 and json.loads(outcome.out)["max_error"] > 1


def test_missing_or_unresponsive_port_is_reported(cli, tmp_path):
    outcome = cli("load", "builtin:identity", "--port", tmp_path / "ttyUSB9")
    assert outcome.status == 2 and "ttyUSB9" in outcome.err
    with pytest.raises(lutloom.LinkError, match="no box answers"):
        lutloom.Box("loop://", timeout_s=0.01)
