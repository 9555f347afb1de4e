"""Tests the generated C driver's files, and its grades against the integer model."""

import json
import subprocess

import numpy as np
import pytest

import lutloom
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support.scripts import import_bench_script

pytestmark = pytest.mark.slow

c_driver = import_bench_script("c_driver")
CDL = lutloom.CDL(1.2, -0.02, 0.7)


def connect_driver(design, directory):
    registers = c_driver.ModelRegisters(design)
    return c_driver.CDriver(c_driver.compile_driver(design, directory), registers), registers


@pytest.mark.parametrize(
    "box",
    [
        ("curve,matrix,curve,matrix,curve,cube9,curve,matrix,curve", 12, 12, "rgb", "rgb"),
        ("matrix,curve,matrix,cube5,curve,matrix", 10, 10, "ycbcr709", "ycbcr2020"),
        ("curve,cube7,curve", 14, 10, "rgb-legal", "rgb-legal"),
        ("curve,matrix", 8, 8, "rgb", "rgb"),
    ],
    ids=lambda box: box[0],
)
def test_random_grades_are_within_one_code(box):
    assert c_driver.measure_grades(box, grade_count=9, pixel_count=2000) < 1


def test_a_cdl_precedes_a_fixed_look(tmp_path):
    fixed = lutloom.ProcessList([lutloom.Exponent(1.5)])
    design = lutloom.compile_box(shape="curve", in_bits=8, out_bits=8, fixed=fixed)
    driver, registers = connect_driver(design, tmp_path)
    codes = np.repeat(np.arange(256)[:, None], 3, axis=1)
    assert driver.set_cdl(CDL) == "OK"
    expected = 255 * (lutloom.ProcessList([CDL]) + fixed)(codes / 255)
    assert np.abs(registers.compute_outputs(codes) - expected).max() < 1


def test_a_saturation_uses_the_cube_slot_unless_a_cube_does(tmp_path):
    design = lutloom.compile_box(shape="curve,cube3,curve", in_bits=8, out_bits=8)
    driver, registers = connect_driver(design, tmp_path)
    rng = np.random.default_rng(0)
    codes, cube = rng.integers(256, size=(2000, 3)), c_driver.create_cube(rng, 3)

    def measure_error(*nodes):
        expected = 255 * lutloom.ProcessList(nodes)(codes / 255).clip(0, 1)
        return np.abs(registers.compute_outputs(codes) - expected).max()

    for slope, saturation in (1.2, 2), (0.9, 2), (0.9, 0), (1.1, 1.3):
        cdl = lutloom.CDL(slope, -0.02, 0.7, saturation)
        assert driver.set_cdl(cdl) == "OK" and measure_error(cdl) < 1
    assert driver.set_cube(cube) == "ERROR_SATURATION" and measure_error(cdl) < 1
    assert driver.set_cdl(CDL) == "OK" and measure_error(CDL) < 1
    assert driver.set_cube(cube) == "OK"
    assert driver.set_cdl(cdl) == "ERROR_SATURATION" and measure_error(CDL, cube) < 1
    driver = c_driver.CDriver(tmp_path / "box.so", registers)  # A new driver removes the cube.
    assert driver.set_cdl(cdl) == "OK" and measure_error(cdl) < 1


def test_an_inaccurate_grade_is_rejected(tmp_path):
    video = lutloom.Video(in_signal="ycbcr709")
    design = lutloom.compile_box(shape="matrix,curve,cube3,curve", video=video)
    driver, registers = connect_driver(design, tmp_path)
    codes = np.array([[64, 512, 512], [500, 400, 600]])
    assert driver.set_cdl(lutloom.CDL(power=0.5)) == "OK"
    outputs = registers.compute_outputs(codes)
    # Such a power amplifies the rounding of the decoded R'G'B' near 0.
    assert driver.set_cdl(lutloom.CDL(power=0.05)) == "ERROR_INACCURATE"
    assert (registers.compute_outputs(codes) == outputs).all()
    driver.state.grade_limit_millicodes = driver.state.grade_error_millicodes
    assert driver.set_cdl(lutloom.CDL(power=0.05)) == "OK"


def test_invalid_and_unsupported_grades_write_nothing(tmp_path):
    design = lutloom.compile_box(shape="curve,cube3,curve", in_bits=8, out_bits=8)
    driver, registers = connect_driver(design, tmp_path)
    registers.write = None  # Any write raises an exception.
    for index, value in [(0, -1), (4, np.nan), (5, np.inf), (7, 0), (9, -0.5)]:
        numbers = np.array([1.0, 1, 1, 0, 0, 0, 1, 1, 1, 1])
        numbers[index] = value
        assert driver.call("set_cdl", numbers.ctypes) == "ERROR_ARGUMENT"
    for value in np.nan, 2.5, -1.5:
        values = np.full(24, value, np.float32)
        assert driver.call("set_cube", values.ctypes, 2, 0) == "ERROR_ARGUMENT"
    assert driver.call("set_cube", None, 2, 0) == driver.call("set_cdl", None) == "ERROR_ARGUMENT"
    assert driver.set_cdl(lutloom.CDL(saturation=2.5)) == "ERROR_SATURATION"
    assert driver.set_cube(lutloom.LUT3D(create_identity_lattice(4))) == "ERROR_UNSUPPORTED"

    other_registers = c_driver.ModelRegisters(lutloom.compile_box(shape="curve"))
    driver = c_driver.CDriver(tmp_path / "box.so", other_registers)
    assert driver.init_status == driver.set_cdl(CDL) == driver.load(b"") == "ERROR_WRONG_BOX"


def test_two_drivers_need_no_library_and_link_into_one_cpp_program(tmp_path):
    designs = {
        "first": lutloom.compile_box(shape="curve,matrix,cube3,curve"),
        "Raw_2": lutloom.compile_box(shape="matrix,curve", max_width=64),
    }
    for name, design in designs.items():
        source = c_driver.write_driver(design, tmp_path, name)
        flags = [*c_driver.WARNING_FLAGS, "-fno-stack-protector", source]
        subprocess.run(["cc", "-std=c99", "-O2", "-c", *flags], check=True, cwd=tmp_path)
        assert not subprocess.check_output(["nm", "-u", source.with_suffix(".o")])
        subprocess.run(["c++", "-fsyntax-only", "-x", "c++", *flags], check=True)
    (tmp_path / "main.cpp").write_text(
        '#include "first.h"\n#include "Raw_2.h"\n'
        "int main() {\n"
        "  return first_set_cdl(0, 0) != FIRST_ERROR_ARGUMENT ||\n"
        "         Raw_2_set_cdl(0, 0) != RAW_2_ERROR_UNSUPPORTED;\n"
        "}\n"
    )
    command = ["c++", *c_driver.WARNING_FLAGS, "main.cpp", "first.o", "Raw_2.o", "-o", "main"]
    subprocess.run(command, check=True, cwd=tmp_path)
    subprocess.run([tmp_path / "main"], check=True)


def test_the_driver_is_a_guarded_output_of_an_axi_box(cli, tmp_path):
    arguments = "box", "--shape", "curve", "--name", "grade", "-o", tmp_path
    assert cli(*arguments).status == 0 and not list(tmp_path.glob("*.[ch]"))
    for _ in range(2):
        assert cli(*arguments, "--control", "axi").status == 0
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["box"]["driver"] == ["grade.h", "grade.c"]
    assert "grade.c" in (tmp_path / "grade.core").read_text()
    with (tmp_path / "grade.c").open("a") as source:
        source.write("// An edit.\n")
    outcome = cli(*arguments, "--control", "axi")
    assert outcome.status == 2 and "grade.c: not written by lutloom, or edited" in outcome.err
