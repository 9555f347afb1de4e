"""Runs the real tools on small designs, and checks the boards against docs/boards.md."""

import json
import re
from pathlib import Path

import pytest
from amaranth import Cat, Signal

import lutloom
from lutloom.boards import targets
from lutloom.boards.flow import tools
from lutloom.boards.flow.bitstream import bitstream
from lutloom.boards.flow.implement import implement_board
from lutloom.boards.tops.top import generate_top_sources
from lutloom.gen.ir.nodes import Matrix
from lutloom.hw.core.core import Core
from support.ecp5_pin_settings import read_pin_settings
from support.rig import WIRINGS

pytestmark = pytest.mark.xdist_group("bitstream")

DOCS = (Path(__file__).parents[3] / "docs/boards.md").read_text()
SWAP = lutloom.ProcessList([Matrix([[0, 1, 0], [0, 0, 1], [1, 0, 0]])])


def compile_for_device(device):
    return lutloom.compile(SWAP, in_bits=8, out_bits=8, device=device)


@pytest.fixture(scope="module")
def ulx3s(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ulx3s")
    with pytest.warns(lutloom.LutloomWarning, match="ODDRX1F.*data sheet"):
        return bitstream(compile_for_device("ecp5-12f"), directory, board="ulx3s-12f"), directory


@pytest.fixture(scope="module")
def pins(ulx3s):
    return read_pin_settings(ulx3s[1] / ulx3s[0].file, "LFE5U-12F", "CABGA381")


@pytest.mark.slow
def test_both_legs_of_each_dvi_pair_are_alike_in_the_bitstream(pins):
    for true, complement in ("A16", "B16"), ("A14", "C14"), ("A12", "A13"), ("A17", "B18"):
        assert pins[true] == pins[complement]
        assert pins[true]["SLEWRATE"] == "FAST" and pins[true]["MODE"] == "IDDRX1_ODDRX1"


def test_the_esp32s_gpio0_is_driven_on_both_revisions(pins):
    driven = [pins[ball].get("BASE_TYPE", "").startswith("OUTPUT") for ball in ("L2", "F1", "J5")]
    assert driven == [True, True, False]  # J5 is the enable on v3.1


def test_every_input_pin_has_the_delay_in_the_bitstream(pins):
    *data, clock = WIRINGS["ulx3s"].source.split()
    assert {int(pins[ball]["DELAY.DEL_VALUE"], 2) for ball in data} == {71}
    assert "DELAY.DEL_VALUE" not in pins[clock]


def test_every_clock_of_a_ulx3s_is_constrained_and_met(ulx3s):
    result, tmp_path = ulx3s
    assert set(result.clocks) == {"steady", "watchdog", "input", "pixel", "serial", "crossing"}
    assert all(clock["fmax_mhz"] >= clock["freq_mhz"] for clock in result.clocks.values())
    assert result.clocks["serial"]["freq_mhz"] >= 371.25
    assert result.clocks["serial"]["rated_mhz"] == 250 and result.clocks["input"]["fmax_mhz"] <= 200
    assert (result.speed, result.brams, result.multipliers) == (6, 0, 0)  # the top takes no block
    assert json.loads((tmp_path / "synth.json").read_text())["clocks"] == result.clocks
    assert b"LFE5U-12F" in (tmp_path / result.file).read_bytes()[:64]


def test_the_ulx3s_bitstream_is_compressed_and_read_at_38_8_mhz(ulx3s):
    data = (ulx3s[1] / ulx3s[0].file).read_bytes()
    control_register = data.partition(bytes.fromhex("22000000"))[2][:4]  # LSC_PROG_CNTRL0
    assert control_register[3] == 0x38 and len(data) < 400_000  # 580 kB if uncompressed


@pytest.mark.parametrize(
    ("look", "expected"),
    [
        (lutloom.ProcessList(), True),
        (SWAP + SWAP + SWAP, True),
        (SWAP, False),
        (lutloom.ProcessList([Matrix([[1, 0, 0], [0, 1, 0], [0, 0, 1.001]])]), False),
    ],
)
def test_only_an_identity_look_passes_hdr_metadata(look, expected, tmp_path, monkeypatch):
    def check_signals(*_, signals, **__):
        assert signals.is_identity_look == expected
        raise InterruptedError

    monkeypatch.setattr("lutloom.boards.flow.bitstream.implement_board", check_signals)
    design = lutloom.compile(look, in_bits=8, out_bits=8, device="xc7a200t")
    with pytest.raises(InterruptedError):
        bitstream(design, tmp_path, board="nexys-video")


def test_nextpnr_uses_the_serialisers_assigned_sites(ulx3s, tmp_path, monkeypatch):
    read, directories = tools.read_report, []
    monkeypatch.setattr(tools, "read_report", lambda *x: directories.append(x[0]) or read(*x))
    with pytest.warns(lutloom.LutloomWarning):
        bitstream(compile_for_device("ecp5-12f"), tmp_path, board="ulx3s-12f")  # from the cache
    log = (directories[0] / "nextpnr-ecp5.log").read_text()
    assert int(re.search(r"Placed (\d+) cells based on constraints", log)[1]) > 180  # 80 are pins'


class OversizedCore(Core):
    """A core that uses nine more multipliers than its plan states."""

    def elaborate(self, platform):
        m, products = super().elaborate(platform), [Signal(16) for _ in range(9)]
        for k, product in enumerate(products):
            self.cells.add_multiplier(
                m, f"extra{k}", self.in_data[k:][:8], self.in_data[:8], product
            )
        m.d.comb += self.out_user[2].eq(Cat(products).xor())
        return m


@pytest.mark.slow
def test_an_unplaceable_processor_gets_a_larger_board_suggested():
    def create_processor(cells, _):
        processor = OversizedCore(compile_for_device("ice40-up5k").plan, cells=cells)
        processor.cells = cells
        return processor

    board = targets.find_board("icebreaker")
    with pytest.raises(lutloom.FitError, match=r"9 multipliers .* has 8\n.*ulx3s-12f is large"):
        implement_board(create_processor, board, board.find_mode())


@pytest.mark.slow
def test_a_standalone_core_is_timed_on_the_up5k_even_if_it_is_only_wires():
    result = lutloom.synthesise(compile_for_device("ice40-up5k"), freq_mhz=25)
    assert (result.device, result.speed, result.passed) == ("ice40-up5k", None, True)
    assert result.luts >= result.ffs >= 24


@pytest.mark.parametrize(("name", "column"), [("ulx3s", 3), ("ecpix5", 5)])
def test_the_documented_input_pins_are_the_simulated_ones(name, column):
    rows = {row[1]: row for line in DOCS.splitlines() if (row := re.split(r" ?\| ?", line))[1:]}
    signals = "Red 0 to 7", "Green 0 to 7", "Blue 0 to 7", "DE", "Hsync", "Vsync", "Clock"
    balls = " ".join(rows[signal][column] for signal in signals)
    assert balls.split() == WIRINGS[name].source.split()


@pytest.mark.slow
def test_the_documented_board_is_found_and_gives_a_top(tmp_path, monkeypatch):
    (tmp_path / "added.py").write_text(re.search(r"(?s)```python\n(from amaranth.*?)```", DOCS)[1])
    monkeypatch.setattr(targets, "__path__", [*targets.__path__, str(tmp_path)])
    board = targets.load_boards.__wrapped__()["ecpix5-45f"]
    design = compile_for_device(board.device.name)
    top = generate_top_sources(
        lambda cells, _: lutloom.component(design, cells), board, board.find_mode()
    )
    assert top.clocks_mhz == {"steady": pytest.approx(74.25, rel=0.005), "watchdog": 100}
    assert 'SITE "C1"' in top.constraints and "EHXPLLL" in top.verilog
