"""Tests that a repeated load takes one round trip, and still notices a change of the box."""

import numpy as np
import pytest

import lutloom
from lutloom.live.fitting import fit_look
from lutloom.live.link import SerialLink
from lutloom.live.port import open_serial_link
from lutloom.sim.run.box import SimulatedBox

pytestmark = pytest.mark.xdist_group("box")

RAMP = np.repeat(np.arange(256)[:, None], 3, axis=1)


def make_grade(*slope):
    return lutloom.ProcessList([lutloom.CDL(slope)])


def make_gamma(*exponents):
    return lutloom.ProcessList([lutloom.Exponent(exponents)])


@pytest.fixture(scope="module")
def design():
    return lutloom.compile_box(shape="curve", in_bits=8, out_bits=8)


class FtdiCable:
    """Holds the replies of `box` until `transfer_bytes` are ready, or until the host waits for the
    latency timer. `timer_count` counts those waits.
    """

    def __init__(self, box, transfer_bytes=1 << 20, **options):
        self.box, self.transfer_bytes, self.timer_count = box, transfer_bytes, 0
        self.held = self.received = b""
        self.host = lutloom.Box._from_link(SerialLink(self, "box", retries=0, **options), "box")

    @property
    def in_waiting(self):
        return len(self.received)

    def write(self, data):
        self.box.write(data)

    def collect_replies(self):
        while data := self.box.read(1 << 16):
            self.held += data

    def expire_timer(self):
        self.collect_replies()
        self.received, self.held = self.received + self.held, b""

    def read(self, size):
        self.collect_replies()
        count = len(self.held) - len(self.held) % self.transfer_bytes
        self.received, self.held = self.received + self.held[:count], self.held[count:]
        if not self.received:
            self.timer_count += 1
            self.expire_timer()
        data, self.received = self.received[:size], self.received[size:]
        return data


@pytest.fixture
def after_fit(monkeypatch):
    """Return a list of functions, of which one is removed and called after each fit."""
    actions = []

    def fit_and_act(*arguments, **options):
        result = fit_look(*arguments, **options)
        if actions:
            actions.pop()()
        return result

    monkeypatch.setattr("lutloom.live.client.fit_look", fit_and_act)
    monkeypatch.setattr("lutloom.live.link.monotonic", lambda: 0)  # so no batch goes stale
    return actions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "timer_count"), [({}, 1), ({"transfer_bytes": 510, "has_latency_timer": True}, 0)]
)
def test_a_grade_waits_for_the_timer_at_most_once(design, after_fit, options, timer_count):
    cable = FtdiCable(SimulatedBox(design), **options)
    cable.host.load(make_grade(1, 0.5, 1))
    for slope in 0.9, 0.8, 0.7:
        cable.timer_count = 0
        after_fit.append(cable.expire_timer if timer_count else cable.collect_replies)
        loaded = cable.host.load(make_grade(slope, 0.5, 1))
        assert (cable.timer_count, loaded.tables_sent) == (timer_count, 1)
    np.testing.assert_array_equal(cable.box.core(RAMP), loaded.design.model(RAMP))


@pytest.mark.slow
@pytest.mark.parametrize("is_during_fit", [False, True])
@pytest.mark.parametrize("event", ["power cycle", "other host"])
def test_a_grade_is_never_mixed_with_another_look(design, after_fit, event, is_during_fit):
    """The second grade differs from the first only in red, but the box no longer has the first."""

    def change_box():
        cable.collect_replies()
        if event == "power cycle":
            cable.box = SimulatedBox(design)
        else:
            cable.box.connect().load(make_grade(1, 0.25, 1))
        pixels.append(cable.box.core(RAMP))

    cable, pixels, grade = FtdiCable(SimulatedBox(design)), [], make_grade(0.5, 0.5, 1)
    cable.host.load(make_grade(1, 0.5, 1))
    if is_during_fit:
        after_fit.append(change_box)
        with pytest.raises(lutloom.LinkError, match="reset, or another host"):
            cable.host.load(grade)
        np.testing.assert_array_equal(cable.box.core(RAMP), pixels[0])
    else:
        change_box()
    loaded = cable.host.load(grade)
    np.testing.assert_array_equal(cable.box.core(RAMP), loaded.design.model(RAMP))


@pytest.mark.slow
def test_a_rejected_grade_and_a_new_bitstream_follow_a_load(design, after_fit):
    cable = FtdiCable(SimulatedBox(design))
    mixer = lutloom.ProcessList([lutloom.Matrix(np.full((3, 3), 1 / 3))])
    pixels = cable.host.load(make_grade(1, 0.5, 1)).design.model(RAMP)
    with pytest.raises(lutloom.FitError):
        cable.host.load(mixer)
    np.testing.assert_array_equal(cable.box.core(RAMP), pixels)
    other_design = lutloom.compile_box(shape="matrix", in_bits=8, out_bits=8)
    for new_design, look in (other_design, mixer), (design, make_grade(1, 0.5, 0.5)):
        cable.host.load(make_grade(0.5, 1, 1))
        cable.box = SimulatedBox(new_design, optimise=new_design is design)
        loaded = cable.host.load(look)
        np.testing.assert_array_equal(cable.box.core(RAMP), loaded.design.model(RAMP))


@pytest.mark.slow
def test_tables_are_written_during_the_fit_and_only_once(design, after_fit):
    cable = FtdiCable(SimulatedBox(design))
    link, byte_counts = cable.host._link, []
    cable.host.load(make_grade(1, 0.5, 1))
    after_fit.append(lambda: byte_counts.append(link.bytes_sent))
    start_count = link.bytes_sent
    loaded = cable.host.load(make_gamma(1.1, 1.2, 1.3))
    assert byte_counts[0] - start_count > 3 * 256 > 256 > link.bytes_sent - byte_counts[0]
    np.testing.assert_array_equal(cable.box.core(RAMP), loaded.design.model(RAMP))


@pytest.mark.slow
@pytest.mark.parametrize("is_rejected", [False, True])
def test_tables_of_a_discarded_fit_never_become_active(design, after_fit, is_rejected):
    """The discarded fit has a new blue table, which the last look does not write."""

    def fit_other_grade():
        fit_look(make_gamma(1, 1, 1.4 + is_rejected), design.shape, 1, None)
        if is_rejected:
            raise lutloom.FitError("rejected")

    cable = FtdiCable(SimulatedBox(design))
    pixels = cable.host.load(make_grade(1, 0.5, 1)).design.model(RAMP)
    after_fit.append(fit_other_grade)
    if is_rejected:
        with pytest.raises(lutloom.FitError):
            cable.host.load(make_grade(1, 0.5, 1))
        cable.collect_replies()
        np.testing.assert_array_equal(cable.box.core(RAMP), pixels)
    loaded = cable.host.load(make_grade(0.5, 0.5, 1))
    np.testing.assert_array_equal(cable.box.core(RAMP), loaded.design.model(RAMP))


@pytest.mark.parametrize("error", [None, ValueError, NotImplementedError])
def test_low_latency_mode_is_set_where_the_port_allows_it(monkeypatch, error):
    class SerialDevice:
        is_low_latency, close = False, None

        def set_low_latency_mode(self, is_enabled):
            if error:
                raise error
            self.is_low_latency = is_enabled

    device = SerialDevice()
    monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: device)
    link, _ = open_serial_link("/dev/ttyUSB0", 3_000_000, 1)
    assert device.is_low_latency == (not error) == (not link._has_latency_timer)
