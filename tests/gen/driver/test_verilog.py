"""Runs the generated C driver against a box's Verilog in Verilator, while frames flow."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.load_file import HEADER_BYTES, decode_load_file, encode_load_file
from lutloom.hw.box import axi
from support import chains
from support.load_files import replace_header_field, write_manifest
from support.scripts import import_bench_script
from support.stream_box import StreamBoxRig

pytestmark = [pytest.mark.xdist_group("driver"), pytest.mark.slow]

c_driver = import_bench_script("c_driver")
CDL = lutloom.CDL((1.3, 0.9, 1.1), (-0.05, 0.02, 0), (0.5, 1, 1.8), 1.7)
OTHER_CDL = lutloom.CDL(0.9, 0.03, 0.8, 0.4)
CUBE = chains.create_random_cube(np.random.default_rng(0), [5], "tetrahedral")
SMALL_CUBE = lutloom.LUT3D(
    np.rint(np.random.default_rng(1).random((3, 3, 3, 3)) * 4095) / 4095, interpolation="trilinear"
)
FLUSH_CYCLES = 400
on_both_banks = pytest.mark.parametrize("bench", ["two banks", "single bank"], indirect=True)
on_single_bank = pytest.mark.parametrize("bench", ["single bank"], indirect=True)


class DriverBench:
    """A simulated box with its driver, and a load file for it. The bench is the driver's
    registers.
    """

    def __init__(self, design, library, file_data, file_model):
        self.file_data, self.file_model = file_data, file_model
        self.rig = StreamBoxRig(design, async_control=design.shape.single_bank)
        self.writes, self._pending_words, self.before_write = [], [], lambda *_: None
        self.driver = c_driver.CDriver(library, self)
        self.driver.state.poll_limit = 50

    def read(self, offset):
        self._flush_data()
        return self.rig.access(offset)

    def write(self, offset, value):
        self.before_write(offset, value)
        self.writes.append((offset, value))
        if offset == axi.DATA_REGISTER:
            self._pending_words.append(value)
        else:
            self._flush_data()
            self.rig.access(offset, value)

    def _flush_data(self):
        if self._pending_words:
            self.rig.write_burst(axi.DATA_REGISTER, self._pending_words)
            self._pending_words.clear()

    def take_look_names(self, **models):
        """Return the looks of the frames so far, among the identity, the file and `models`."""
        self.rig.run_cycles(FLUSH_CYCLES)
        return self.rig.take_look_names(identity=lambda x: x, file=self.file_model, **models)

    def measure_error(self, *nodes):
        """Return the largest error of new frames against the look of `nodes`, in codes."""
        for cycle_count in FLUSH_CYCLES, 5000:
            self.rig.run_cycles(cycle_count)
            inputs, outputs = map(np.array, zip(*self.rig.take_frames(), strict=True))
        return np.abs(outputs - 255 * lutloom.ProcessList(nodes)(inputs / 255).clip(0, 1)).max()

    def feed_file(self, begin_function, data, piece_bytes=7):
        """Make one pass over `data`, and return its status."""
        self.driver.call(begin_function)
        for offset in range(0, len(data), piece_bytes):
            self.driver.feed(data[offset : offset + piece_bytes])
        return self.driver.call("finish")


@pytest.fixture(scope="module")
def build_parts(tmp_path_factory):
    @cache
    def build_parts(single_bank):
        directory = tmp_path_factory.mktemp("driver")
        design = lutloom.compile_box(
            shape="curve,matrix,cube5,curve",
            in_bits=8,
            out_bits=8,
            video=lutloom.Video(interface="stream"),
            single_bank=single_bank,
        )
        vars(design)["generate_verilog"] = cache(design.generate_verilog)  # for each new rig
        look, path = lutloom.ProcessList([OTHER_CDL, CUBE]), directory / "look.bin"
        loaded = lutloom.write_load_file(look, path, manifest=write_manifest(design, directory))
        library = c_driver.compile_driver(design, directory)
        return design, library, path.read_bytes(), loaded.design.model

    return build_parts


@pytest.fixture
def bench(build_parts, request):
    return DriverBench(*build_parts(getattr(request, "param", None) == "single bank"))


def damage_last_table(data):
    return data[:-30] + bytes([data[-30] ^ 1]) + data[-29:]


@on_both_banks
def test_a_load_file_gives_exactly_the_codes_of_the_model(bench, tmp_path):
    assert bench.driver.init_status == "OK" and not bench.writes
    assert bench.driver.load(bench.file_data + b"\xff" * 5) == "OK"
    assert bench.take_look_names() == ["identity", "file"]
    stated = decode_load_file(bench.file_data)
    assert bench.driver.state.max_error_millicodes == np.ceil(1000 * stated.max_error)
    assert bench.driver.state.is_error_sampled == stated.sampled

    # Both the driver and another host then find every table in the directory.
    (tmp_path / "look.bin").write_bytes(bench.file_data)
    assert bench.rig.connect().load_file(tmp_path / "look.bin").tables_sent == 0
    bench.writes.clear()
    assert bench.driver.load(bench.file_data) == "OK"
    tables = {value >> 16 for offset, value in bench.writes if offset == axi.SELECT_REGISTER}
    assert tables == {len(stated.uploads)} and bench.take_look_names() == ["file"]


@on_single_bank
def test_a_rejected_file_writes_no_register(bench):
    data = bench.file_data
    other_shape = replace(stated := decode_load_file(data), description={"in_bits": 10})
    for content, status in [
        (damage_last_table(data), "ERROR_DAMAGED"),
        (b"?" + data[1:], "ERROR_DAMAGED"),
        (data[:-1], "ERROR_TRUNCATED"),
        (b"", "ERROR_TRUNCATED"),
        (replace_header_field(data, 8, 2), "ERROR_FORMAT"),
        (encode_load_file(other_shape), "ERROR_SHAPE"),
        (encode_load_file(replace(stated, uploads=stated.uploads[:-1])), "ERROR_SHAPE"),
    ]:
        assert bench.driver.load(content) == status
    for offset in range(len(data)):
        damaged = data[:offset] + bytes([data[offset] ^ (1 << offset % 8)]) + data[offset + 1 :]
        assert bench.driver.load(damaged) == "ERROR_DAMAGED"
    assert not bench.writes


def test_two_banks_take_a_file_in_one_pass(bench):
    assert bench.feed_file("begin_load", damage_last_table(bench.file_data)) == "ERROR_DAMAGED"
    assert bench.feed_file("begin_load", bench.file_data[:-1]) == "ERROR_TRUNCATED"
    assert bench.driver.feed(b"?") == bench.driver.call("finish") == "ERROR_SEQUENCE"
    assert bench.writes and bench.take_look_names() == ["identity"]
    assert bench.feed_file("begin_load", bench.file_data, piece_bytes=1) == "OK"
    assert bench.take_look_names() == ["identity", "file"]

    # A grade in the middle of a pass discards its writes, so the pass must not commit.
    bench.driver.call("begin_load")
    bench.driver.feed(bench.file_data[: HEADER_BYTES + 1000])
    assert bench.driver.set_cdl(CDL) == "OK"
    assert bench.driver.feed(bench.file_data[HEADER_BYTES + 1000 :]) == "ERROR_SEQUENCE"


@on_single_bank
def test_a_single_bank_takes_only_a_checked_file(bench):
    data = bench.file_data
    other_file = encode_load_file(replace(decode_load_file(data), title="other"))
    assert bench.feed_file("begin_load", data) == "ERROR_SEQUENCE"
    assert bench.feed_file("begin_check", data) == "OK"
    assert bench.feed_file("begin_load", other_file) == "ERROR_SEQUENCE"
    assert not bench.writes
    assert bench.feed_file("begin_load", damage_last_table(data)) == "ERROR_ABORTED"
    assert bench.read(axi.CONTROL_REGISTER) & axi.STATUS_BYPASS
    assert bench.feed_file("begin_load", data) == "OK"
    assert bench.take_look_names() == ["identity", "file"]


def test_a_cdl_and_a_cube_keep_each_other(bench, tmp_path):
    assert bench.driver.set_cdl(CDL) == "OK" and bench.measure_error(CDL) < 1
    assert bench.driver.set_cube(CUBE) == "OK" and bench.measure_error(CDL, CUBE) < 1
    assert bench.driver.set_cdl(OTHER_CDL) == "OK" and bench.measure_error(OTHER_CDL, CUBE) < 1
    assert bench.driver.set_cube(SMALL_CUBE, full_scale=4095) == "OK"
    assert bench.measure_error(OTHER_CDL, SMALL_CUBE) < 1

    # Another host relies on the driver's digests, and its look is then replaced whole.
    (tmp_path / "look.bin").write_bytes(bench.file_data)
    bench.rig.connect().load_file(tmp_path / "look.bin")
    assert bench.measure_error(OTHER_CDL, CUBE) < 1
    assert bench.driver.set_cdl(CDL) == "OK" and bench.measure_error(CDL) < 1


@on_single_bank
def test_the_interrupt_marks_only_the_end_of_a_load(bench):
    def assert_no_interrupt(*_):
        assert not bench.rig.pins["irq"]

    assert bench.driver.call("enable_interrupt", 1) == "OK"
    bench.before_write = assert_no_interrupt
    assert bench.driver.load(bench.file_data) == "PENDING"
    bench.before_write = lambda *_: None
    assert bench.take_look_names() == ["identity", "file"] and bench.rig.pins["irq"]
    bench.driver.call("clear_interrupt")
    assert bench.driver.call("poll") == "OK" and not bench.rig.pins["irq"]


@on_single_bank
def test_every_wait_ends_if_no_frame_starts(bench):
    assert bench.driver.set_cube(CUBE) == "OK"
    bench.rig.stall_rates = 0, 1  # The sink stalls, so video is present but does not move.
    bench.rig.run_cycles(FLUSH_CYCLES)
    bench.driver.state.poll_limit = 0
    assert bench.driver.set_cube(SMALL_CUBE) == "ERROR_BUSY"
    assert bench.read(axi.CONTROL_REGISTER) & (axi.STATUS_BYPASS | axi.STATUS_BUSY) == 0
    assert bench.driver.set_cdl(CDL) == "ERROR_TIMEOUT"  # A CDL needs no bypass.
    assert bench.driver.call("poll") == "PENDING"
    assert bench.driver.load(bench.file_data) == bench.driver.set_cdl(OTHER_CDL) == "ERROR_BUSY"
    bench.rig.stall_rates = 0.2, 0.2
    assert bench.measure_error(CDL, CUBE) < 1 and bench.driver.call("poll") == "OK"


def test_a_cancelled_switch_is_reported_and_keeps_the_cube(bench):
    assert bench.driver.set_cube(CUBE) == "OK"
    commit_counter = count()

    def cancel_first_commit(offset, value):
        """Discard the load's writes as another host's BEGIN would."""
        if (offset, value) == (axi.CONTROL_REGISTER, axi.CONTROL_COMMIT) and not next(
            commit_counter
        ):
            bench.rig.access(axi.CONTROL_REGISTER, axi.CONTROL_BEGIN)

    bench.before_write = cancel_first_commit
    assert bench.driver.set_cube(SMALL_CUBE) == "ERROR_ABORTED"
    assert bench.driver.set_cdl(CDL) == "OK" and bench.measure_error(CDL, CUBE) < 1
