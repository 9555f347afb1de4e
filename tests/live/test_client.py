"""Tests the errors and recovery of `Box.load` against the Verilog of a small box."""

import zlib
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.contents import TableUpload
from lutloom.hw.box.axi import WINDOW_BASE
from lutloom.hw.box.control import CHECKSUM_OFFSET, DESCRIPTION_BYTES
from lutloom.hw.box.serial import PacketCommand
from lutloom.live.link import SerialLink
from lutloom.live.packets import CRC_BYTES, encode_packet
from lutloom.sim.run.box import SimulatedBox

pytestmark = pytest.mark.xdist_group("box")

RAMP = np.repeat(np.arange(256)[:, None], 3, axis=1)
LOOK = lutloom.ProcessList([lutloom.Exponent(2)])
GRADED = np.rint(255 * LOOK(RAMP / 255))
INVERTING_TABLE = TableUpload(0, 1, bytes(range(255, -1, -1)))
DIRECTORY_INDEX, DIRECTORY_BYTES = 3, 24


@pytest.fixture(scope="module")
def design():
    return lutloom.compile_box(shape="curve", in_bits=8, out_bits=8)


@pytest.fixture
def box(design):
    return SimulatedBox(design)


class LossyCable:
    """A serial stream that calls `after_commit` once the box has the COMMIT, and drops the next
    `reads_to_drop` reads.
    """

    in_waiting = 0

    def __init__(self, box, after_commit=lambda: None):
        self.box, self.after_commit, self.reads_to_drop = box, after_commit, 0
        self.link = SerialLink(self, "box")
        self.host = lutloom.Box._from_link(self.link, "box")

    def write(self, data):
        self.box.write(data)
        if self.link.committed:
            self.after_commit, action = (lambda: None), self.after_commit
            action()

    def read(self, size):
        self.reads_to_drop -= 1
        if self.reads_to_drop < 0:
            return self.box.read(size)
        while self.box.read(1 << 16):
            pass
        return b""


def load_from_other_host(box, tables):
    """Commit `tables` over a new link, wait for the switch, and return the link."""
    link = SerialLink(box, "box")
    link.begin()
    link.commit(tables, lambda _: None)
    while link.is_busy():
        pass
    return link


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["reset", "begin"])
def test_an_aborted_switch_raises_an_error(box, cause):
    def abort_load():
        box.drive_uart(np.ones(2000, np.uint8))  # time for the replies to be sent
        if cause == "reset":
            box.simulator.run(4, rst=1)
        else:
            box.write(encode_packet(PacketCommand.BEGIN, 7))
        box.get_video_inputs = lambda _: {"in_valid": 0}

    # No frame starts, so the switch waits.
    box.get_video_inputs = lambda _: {"in_valid": 1, "in_user": 0}
    cable = LossyCable(box, abort_load)
    with pytest.raises(lutloom.LinkError, match="the old look remains active"):
        cable.host.load(LOOK)
    np.testing.assert_array_equal(box.core(RAMP), RAMP)
    cable.host.load(LOOK)
    np.testing.assert_array_equal(box.core(RAMP), GRADED)


@pytest.mark.slow
@pytest.mark.parametrize("drop_count", [1, 30, 10_000])
def test_replies_that_are_lost_after_the_commit(box, drop_count):
    cable = LossyCable(box, lambda: setattr(cable, "reads_to_drop", drop_count))
    if drop_count < 10_000:  # 30 exhausts the retries of the commit, but not those of the read-back
        assert cable.host.load(LOOK).tables_sent == 3
    else:
        with pytest.raises(lutloom.LinkError, match="the active look is unknown"):
            cable.host.load(LOOK)
    np.testing.assert_array_equal(box.core(RAMP), GRADED)


@pytest.mark.slow
@pytest.mark.parametrize("directory", [{}, {DIRECTORY_INDEX: TableUpload(0, 1, b"12345678")}])
def test_a_table_written_without_the_whole_directory_leaves_no_digest(box, directory):
    host = box.connect()
    host.load(LOOK)
    link = load_from_other_host(box, {0: INVERTING_TABLE} | directory)
    box.simulator.run(4, rst=1)
    assert link.read(DESCRIPTION_BYTES, DIRECTORY_BYTES) == bytes(DIRECTORY_BYTES)
    assert host.load(LOOK).tables_sent == 3
    np.testing.assert_array_equal(box.core(RAMP), GRADED)
    directory_data = link.read(DESCRIPTION_BYTES, DIRECTORY_BYTES)
    assert link.read(CHECKSUM_OFFSET, 4) == zlib.crc32(directory_data).to_bytes(4, "little")


def test_a_box_without_a_checksum_is_rejected(design):
    description = design.contents.description.replace(b',"checksum":4092', b"")

    def read_register(offset):
        return description.ljust(DESCRIPTION_BYTES, b"\0")[(offset - WINDOW_BASE) // 4]

    with pytest.raises(lutloom.LinkError, match=r"no checksum.*rebuild it"):
        lutloom.Box.over_registers(read_register, lambda *_: pytest.fail("it was written to"))


@pytest.mark.slow
def test_force_repairs_a_wrong_directory(box):
    host = box.connect()
    host.load(LOOK)
    directory_data = host._link.read(DESCRIPTION_BYTES, DIRECTORY_BYTES)
    load_from_other_host(
        box, {0: INVERTING_TABLE, DIRECTORY_INDEX: TableUpload(0, 1, directory_data)}
    )
    assert host.load(LOOK).tables_sent == 0 and (box.core(RAMP) != GRADED).any()
    assert host.load(LOOK, force=True).tables_sent == 3
    np.testing.assert_array_equal(box.core(RAMP), GRADED)


@pytest.mark.slow
def test_a_forced_load_that_stalls_does_not_promise_the_look(box, monkeypatch):
    monkeypatch.setattr("lutloom.live.loader.SWITCH_TIMEOUT_S", 0)
    box.get_video_inputs = lambda _: {"in_valid": 1, "in_user": 0}
    host = box.connect()
    with pytest.raises(lutloom.LinkError, match="no frame start; the look was not sent"):
        host.load(LOOK, force=True)
    with pytest.raises(lutloom.LinkError, match="no frame start; a look is loaded"):
        host.load(LOOK)


@pytest.mark.slow
@pytest.mark.parametrize("run_length", [253, 254, 255])
@pytest.mark.parametrize("is_last_run", [False, True])
def test_the_box_decodes_a_run_of_about_one_cobs_block(box, run_length, is_last_run):
    """A full block has 254 nonzero bytes. A packet's last run includes the payload's CRC."""
    table = np.zeros(256, np.uint8)
    if is_last_run:
        table[CRC_BYTES - run_length :] = 7
        assert 0 not in zlib.crc32(table.tobytes()).to_bytes(CRC_BYTES, "little")
    else:
        table[-1 - run_length : -1] = 7
    load_from_other_host(box, {0: TableUpload(0, 1, table.tobytes())})
    np.testing.assert_array_equal(box.core(RAMP)[:, 0], table)


@pytest.mark.slow
def test_a_write_out_of_range_reaches_no_other_table(box):
    load_from_other_host(box, {0: TableUpload(256, 1, INVERTING_TABLE.data), 200: INVERTING_TABLE})
    np.testing.assert_array_equal(box.core(RAMP), RAMP * [-1, 1, 1] + [255, 0, 0])


@pytest.mark.slow
def test_delayed_replies_are_accepted(box):
    class DelayedStream:
        """Each reply comes eight timeouts after its request."""

        in_waiting, now, due = 0, 0, []

        def write(self, data):
            box.write(data)
            while text := box.read(1 << 16):
                self.due.append((self.now + 8, text))

        def read(self, size):
            if self.due and self.due[0][0] <= self.now:
                return self.due.pop(0)[1]
            self.now += 1
            return b""

    SimulatedBox.connect(DelayedStream()).load(LOOK)
    np.testing.assert_array_equal(box.core(RAMP), GRADED)


@pytest.mark.slow
def test_a_reply_may_take_any_time_once_it_has_begun(box, monkeypatch):
    monkeypatch.setattr("lutloom.live.link.monotonic", count(step=100).__next__)
    assert LossyCable(box).host.load(LOOK).tables_sent == 3


@pytest.mark.parametrize("text", [b"$GPGGA,123519,4807.038,N\r\n", b"12\n", b"\xfe", b"0" * 999])
def test_a_port_that_streams_other_data_times_out(text, monkeypatch):
    class ForeignDevice:
        """Each read advances the simulated clock by a hundredth of the timeout."""

        in_waiting, read_count = 0, 0

        def write(self, data):
            pass

        def read(self, size):
            self.read_count += 1
            assert self.read_count < 800  # six timeouts, plus the reads that detect invalid data
            return text

    device = ForeignDevice()
    monkeypatch.setattr("lutloom.live.link.monotonic", lambda: device.read_count / 100)
    with pytest.raises(lutloom.LinkError, match="unrecognised data"):
        SimulatedBox.connect(device, timeout_s=1)


def simulate_board_box(design):
    """Return a simulated box that reports its input and has a legal-range output signal."""
    contents = design.contents.add_source_status(80).replace_signals(None, "rgb-legal")
    return SimulatedBox(replace(design, contents=contents), optimise=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("record", "expected_text"),
    [
        ("fe07 d90e 8007 1c02 8b5d1400", "HDMI, 1920x1080i59.94, ycbcr709-legal-422, audio"),
        ("3003 da0e 0005 d002 006a1800", "DVI, 1280x720p50, rgb-full"),
        ("300b da0e 0005 d002 006a1800", "parallel, 1280x720p50"),
        ("fe00 0000 8007 1c02 8b5d1400", "no signal"),
        ("0000 b31d 0000 0000 00000000", "a pixel clock of 148.5 MHz, which this box was not"),
        ("0001 da0e 0000 0000 00000000", "a clock, but the lanes cannot be read"),
        ("5001 da0e 0005 d002 006a1800", "a format that the box cannot read"),
        ("3001 da0e 0005 d002 006a1800", "a clock, but no picture"),
    ],
)
def test_a_box_on_a_board_reports_its_input(design, record, expected_text):
    """The records are written out from docs/protocol.md."""
    box = simulate_board_box(design)
    box.get_video_inputs = lambda _: {
        "in_valid": 0,
        "source": np.frombuffer(bytes.fromhex(record), "<u4"),
    }
    assert str(box.connect().source()).startswith(expected_text)


@pytest.mark.slow
def test_a_box_without_a_board_reports_no_input(box):
    assert box.connect().source() is None


@pytest.mark.slow
def test_a_look_gets_the_signals_that_the_box_was_built_with(design):
    box = simulate_board_box(design)
    host = box.connect()
    host.load(LOOK)
    assert np.abs(box.core(RAMP) - (16 + 219 * LOOK(RAMP / 255))).max() <= 1
    host.load(LOOK, video=lutloom.Video(in_signal="rgb-legal", out_signal="RGB-legal"))
    assert box.core(RAMP)[[16, 235], 0].tolist() == [16, 235]
    with pytest.raises(lutloom.InputError, match='built with out_signal="rgb-legal"'):
        host.load(LOOK, video=lutloom.Video(out_signal="ycbcr709"))
