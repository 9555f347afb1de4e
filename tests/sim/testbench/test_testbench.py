"""Runs exported benches as a user would: with pytest, in a directory of their own."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest

import lutloom
from lutloom import ProcessList
from lutloom.gen.emit.verilog import parse_ports
from lutloom.gen.formats.writer.clf import save
from lutloom.sim.testbench import vectors
from lutloom.sim.testbench.template.checker import TraceChecker
from lutloom.sim.testbench.template.runner import read_cached_file, write_cached_file
from support.exported_bench import ALL_PASSED, needs_icarus, run_pytest
from support.small_designs import LOOKS


@pytest.fixture
def export_bench(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "RANDOM_PIXEL_COUNT", 200)
    monkeypatch.setattr(vectors, "SHORT_RUN_WORDS", 200)

    def run(look, options="", directory="a bench"):
        save(ProcessList(LOOKS[look]), tmp_path / "look.clf")
        outcome = cli(
            "testbench", tmp_path / "look.clf", "-o", tmp_path / directory, *options.split()
        )
        assert outcome.status == 0, outcome.err
        return tmp_path / directory

    return run


@pytest.mark.slow
def test_on_verilator_with_waves(export_bench):
    directory = export_bench(
        "curve", "--interface stream --out-signal ycbcr709-422 --pixels-per-clock 2"
    )
    assert run_pytest(directory, SIM="verilator", WAVES="1") == ALL_PASSED
    assert "o__payload" in (directory / "waves/lutloom_core.pauses.vcd").read_text()
    assert not re.search(r"(import|from) lutloom", (directory / "test_lutloom_core.py").read_text())


@pytest.mark.slow
@needs_icarus
@pytest.mark.parametrize(
    ("look", "options"),
    [
        ("matrix", "--pixels-per-clock 4 --user-bits 70 --in-bits 12"),
        ("matrix", "--in-format half --out-format half --max-error 0.01"),
        ("matrix", "--in-signal ycbcr709-422 --out-signal ycbcr2020-422"),
        ("matrix", "--interface axi --in-signal ycbcr709-422 --pixels-per-clock 2"),
        ("matrix", "--in-format arriraw --max-width 16"),
    ],
)
def test_every_kind_of_design_on_icarus(export_bench, look, options):
    assert run_pytest(export_bench(look, options), SIM="icarus") == ALL_PASSED


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [pytest.param("icarus", marks=needs_icarus), "verilator"])
def test_one_changed_table_entry_fails(export_bench, simulator):
    directory = export_bench("curve", "--in-bits 8")
    verilog = directory / "lutloom_core.v"
    pattern, flip_bit = r"(mem\[200\] = \d+'h)(\w+)", lambda m: f"{m[1]}{int(m[2], 16) ^ 1:x}"
    verilog.write_text(re.sub(pattern, flip_bit, verilog.read_text(), count=1))
    status, (message,) = run_pytest(directory, "-k", "full_rate", SIM=simulator)
    assert status == 1
    pixel = r"R=(\d+) G=(\d+) B=(\d+)"
    match = re.search(rf"txt:\d+: for the input {pixel}, expected {pixel}, found {pixel}", message)
    input_codes, expected, actual = np.array(match.groups(), int).reshape(3, 3)
    design = lutloom.compile(ProcessList(LOOKS["curve"]), in_bits=8)
    assert 200 in input_codes and list(expected) == list(design.model(input_codes))
    assert np.abs(actual - expected).sum() == 1


@pytest.mark.slow
@needs_icarus
def test_two_benches_in_one_directory_each_use_their_own_verilog(export_bench):
    directory = export_bench("curve", "--in-bits 8 --name left")
    (directory / "requirements.txt").write_text("mine")
    export_bench("matrix", "--in-bits 8 --name right")
    assert (directory / "requirements.txt").read_text() == "mine"
    assert run_pytest(directory, "-k", "pauses", SIM="icarus", WAVES="1") == (0, [None] * 2)
    assert (directory / "waves/left.pauses.fst").stat().st_size
    # The bench must also accept a description without the key "pixels".
    setup = json.loads((directory / "left.bench.json").read_text())
    del setup["pixels"]
    (directory / "left.bench.json").write_text(json.dumps(setup))
    (directory / "left.v").write_text((directory / "right.v").read_text().replace("right", "left"))
    status, (left, right) = run_pytest(directory, "-k", "full_rate", SIM="icarus")
    assert (status, bool(left), right) == (1, True, None)


@pytest.mark.slow
def test_a_missing_simulator_is_a_failure_and_not_a_skip(export_bench):
    status, messages = run_pytest(export_bench("matrix"), SIM="icarus", PATH="")
    assert status == 1
    assert all("no simulator" in message for message in messages)


def inject_port_fault(verilog, port, expression):
    """Return `verilog` in a wrapper that replaces the value `x` of `port` with `expression`."""
    ports = parse_ports(verilog, "lutloom_core")
    declarations = ", ".join(f"{way} [{bits - 1}:0] {name}" for name, (way, bits) in ports.items())
    connections = ", ".join(f".{name}({'inner' if name == port else name})" for name in ports)
    source, target = (port, "inner") if ports[port].direction == "input" else ("inner", port)
    return f"""{verilog.replace("module lutloom_core(", "module original(")}
    module lutloom_core({declarations});
      wire [{ports[port].width - 1}:0] inner;
      wire [{ports[port].width - 1}:0] x = {source};
      integer cycle = 0;
      always @(posedge clk) cycle <= cycle + 1;
      assign {target} = {expression};
      original core({connections});
    endmodule
    """


@pytest.mark.slow
@needs_icarus
@pytest.mark.parametrize(
    ("interface", "port", "expression", "case", "expected_message"),
    [
        ("plain", "out_user", "x ^ (cycle == 90)", "full_rate", "does not follow in_user"),
        ("plain", "out_data", "cycle == 90 ? 'x : x", "full_rate", "out_data is x"),
        ("plain", "out_valid", "x && cycle < 90", "full_rate", "timed out"),
        ("plain", "rst", "x && cycle < 2", "reset", "outputs.txt:2"),
        ("axi", "m_axis_tvalid", "x && (m_axis_tready || cycle[0])", "pauses", "withdrawn"),
        ("axi", "m_axis_tready", "1", "pauses", "withdrawn|outputs.txt"),
    ],
)
def test_a_protocol_fault_fails(export_bench, interface, port, expression, case, expected_message):
    directory = export_bench("matrix", f"--in-bits 8 --interface {interface}")
    verilog = directory / "lutloom_core.v"
    verilog.write_text(inject_port_fault(verilog.read_text(), port, expression))
    status, (message,) = run_pytest(directory, "-k", case, SIM="icarus")
    assert status == 1 and re.search(expected_message, message)


@pytest.mark.parametrize(
    ("source_ready", "sink_valid", "expected_message"),
    [
        ("00111111", "00001100", None),
        ("00111111", "00000110", "latency is not 2"),
        ("00111111", "00001010", "latency is not 2"),
        ("01011111", "00010100", "input 1 is stalled"),
        ("00111111", "00001101", "more outputs"),
        ("0x111111", "00001100", "ready is x"),
        ("00111111", "0000110z", "valid is z"),
    ],
)
def test_checker_applies_the_timing_rules(source_ready, sink_valid, expected_message):
    setup = {"latency": 2, "input": {"ready": "ready"}, "output": {"valid": "valid"}}
    trace = {"source_valid": "01110000", "source_ready": source_ready, "sink_valid": sink_valid}
    trace |= {"sink_ready": "1" * 8, "data": "5" * 8}
    checker = TraceChecker(setup, {}, {"data": [5, 5]}, {k: list(v) for k, v in trace.items()})
    expectation = pytest.raises(AssertionError, match=expected_message)
    with expectation if expected_message else nullcontext():
        checker.check_handshakes()
        checker.check_values()
        checker.check_latency()
        checker.check_completion()


def test_runtime_cache_ignores_a_damaged_or_shared_file(tmp_path):
    path = tmp_path / "cache/bench/runtime"
    assert read_cached_file(path) is None
    write_cached_file(path, b"object")
    assert read_cached_file(path) == b"object"
    path.chmod(0o666)
    assert read_cached_file(path) is None
    write_cached_file(path, b"object")
    path.write_bytes(path.read_bytes()[:-1])
    assert read_cached_file(path) is None
