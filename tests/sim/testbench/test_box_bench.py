"""Runs a box's exported bench as a user would, on correct and on faulty Verilog."""

import json
import re
import shutil

import pytest

import lutloom
from lutloom.base.errors import InputError
from lutloom.gen.box.load_file import read_load_file
from lutloom.sim.testbench.template import box_checker
from lutloom.sim.testbench.template.box_checker import FrameChecker, Switch
from lutloom.sim.testbench.template.box_links import read_uploads
from support.exported_bench import needs_icarus, run_pytest
from support.scripts import import_bench_script

LAST_MEMORY_READ = r"(?s)(.*word0 <= mem\[address0\])"
SMALL_PORTS = {"in_bits": 8, "out_bits": 8}


@pytest.fixture(scope="module")
def design():
    return lutloom.compile_box(shape="curve", video=lutloom.Video(interface="axi"), **SMALL_PORTS)


@pytest.fixture(scope="module")
def exported_directory(design, tmp_path_factory):
    directory = tmp_path_factory.mktemp("bench")
    lutloom.testbench(design, directory, control="axi", async_control=True)
    return directory


@pytest.fixture
def directory(exported_directory, tmp_path):
    return shutil.copytree(exported_directory, tmp_path / "a bench")


def edit_verilog(directory, pattern, replacement):
    path = directory / "lutloom_box.v"
    verilog, count = re.subn(pattern, replacement, path.read_text(), count=1)
    assert count == 1
    path.write_text(verilog)


@pytest.mark.slow
@needs_icarus
def test_it_passes_on_icarus_with_unrelated_clocks(directory):
    assert run_pytest(directory, SIM="icarus") == (0, [None] * 4)
    assert not re.search(r"(import|from) lutloom", (directory / "test_lutloom_box.py").read_text())


@pytest.mark.slow
def test_it_passes_on_verilator_with_a_uart_and_a_single_bank(cli, tmp_path):
    options = "--shape curve,cube3,curve --single-bank --in-bits 8 --out-bits 8 --freq 12"
    outcome = cli("testbench", "--box", *options.split(), "-o", tmp_path)
    assert outcome.status == 0, outcome.err
    assert run_pytest(tmp_path, "-k", "looks", SIM="verilator") == (0, [None])


@pytest.mark.slow
def test_it_passes_on_an_arriraw_box(cli, tmp_path):
    options = "--in-format arriraw --packing mini --max-width 8 --shape matrix,curve --out-bits 8"
    outcome = cli(*f"testbench --box {options} --control axi --freq 12 -o".split(), tmp_path)
    assert outcome.status == 0, outcome.err
    assert json.loads((tmp_path / "manifest.json").read_text())["box"]["packing"] == "mini"
    assert run_pytest(tmp_path, "-k", "full_rate or looks", SIM="verilator") == (0, [None] * 2)


@pytest.mark.slow
@needs_icarus
@pytest.mark.parametrize(
    ("pattern", "replacement", "case", "message"),
    [
        (r"\.boundary\(\w+\)", ".boundary(1'b1)", "switches", "mixes two looks"),
        (r"\.boundary\(\w+\)", ".boundary(1'b0)", "switches", "still pending after 20 frames"),
        (LAST_MEMORY_READ, r"\1 & ~(address0 == 77)", "looks", "differs from test pattern"),
    ],
)
def test_a_faulty_box_fails(directory, pattern, replacement, case, message):
    edit_verilog(directory, pattern, replacement)
    status, (failure,) = run_pytest(directory, "-k", case, SIM="icarus")
    assert status == 1 and message in failure


@pytest.mark.slow
@needs_icarus
def test_a_box_with_another_latency_fails(directory):
    path = directory / "lutloom_box.bench.json"
    setup = json.loads(path.read_text())
    path.write_text(json.dumps(setup | {"latency": setup["latency"] - 1}))
    message = f"the latency is {setup['latency']} cycles"
    status, (failure,) = run_pytest(directory, "-k", "full_rate", SIM="icarus")
    assert status == 1 and message in failure


def test_a_frame_must_show_a_look_only_within_its_switch(exported_directory, monkeypatch):
    monkeypatch.setattr(box_checker, "BENCH_DIRECTORY", exported_directory)
    monkeypatch.setattr(box_checker, "NAME", "lutloom_box")
    setup = json.loads((exported_directory / "lutloom_box.bench.json").read_text())

    def check_looks(*looks):
        checker = FrameChecker(setup, {})
        checker.switches.append(Switch(look=2, earliest_frame=1, latest_frame=3))
        for look in looks:
            checker.check_frames([0], checker.get_expected_lines(look, 0, setup["frame_ends"][0]))

    check_looks(0, 2, 2, 2)
    check_looks(0, 0, 0, 2)
    for looks in (2,), (0, 0, 0, 0), (0, 2, 0), (0, 3):
        with pytest.raises(AssertionError, match=f"frame {len(looks) - 1} shows .* instead of"):
            check_looks(*looks)


def test_the_looks_are_load_files_and_a_second_export_is_identical(design, directory):
    files = {path.name: path.read_bytes() for path in directory.iterdir()}
    lutloom.testbench(design, directory, control="axi", async_control=True)
    assert files == {path.name: path.read_bytes() for path in directory.iterdir()}
    path = directory / "lutloom_box.look2.bin"
    assert [x.data for x in read_load_file(path).uploads] == [x.data for x in read_uploads(path)]
    path.write_bytes(files[path.name][:-1])
    with pytest.raises(AssertionError, match="is damaged"):
        read_uploads(path)
    path.write_bytes(b"mine")
    with pytest.raises(InputError, match=r"look2\.bin"):
        lutloom.testbench(design, directory, control="axi", async_control=True)


def test_the_patterns_reveal_most_stuck_bits():
    design = lutloom.compile_box(shape="curve,matrix,curve,cube5,curve", **SMALL_PORTS)
    results = import_bench_script("box_faults").measure_faults(design, 30)
    assert len(results) == 6
    assert results["curve thresholds"] >= 28 and min(results.values()) >= 24, results


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "name at least one LOOK, or pass --box"),
        ("--box --in-format arriraw --header-cdl", "--header-cdl does not apply to --box"),
        ("builtin:identity --control axi", "--control needs --box"),
    ],
)
def test_wrong_options_are_rejected(cli, tmp_path, options, message):
    outcome = cli("testbench", *options.split(), "-o", tmp_path / "out")
    assert outcome.status and message in outcome.err and not (tmp_path / "out").exists()
