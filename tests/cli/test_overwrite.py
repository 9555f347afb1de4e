"""No command replaces an input, or a file in its output directory that lutloom did not write."""

import os
import shutil
import subprocess
import sys

import numpy as np
import OpenImageIO
import pytest
from PIL import Image

import lutloom
from lutloom import InputError
from lutloom.gen.emit.provenance import is_generated_file
from lutloom.sim.images.provenance import is_generated_image
from lutloom.sim.run.simulate import simulate_images

CUBE = "LUT_3D_SIZE 2\n" + "".join(f"{r} {g} {b}\n" for b in (0, 1) for g in (0, 1) for r in (0, 1))
CONFIG = """\
ocio_profile_version: 2
search_path: .
roles: {default: raw}
colorspaces:
  - !<ColorSpace> {name: raw}
  - !<ColorSpace> {name: show, from_scene_reference: !<FileTransform> {src: show.cube}}
"""
CTF = """\
<ProcessList id="a" version="1.3">
  <Reference path="show.clf" inBitDepth="32f" outBitDepth="32f"/>
</ProcessList>
"""
SPLINE_CTF = """\
<ProcessList id="a" version="2">
  <GradingRGBCurve inBitDepth="32f" outBitDepth="32f" style="log">
    <Master><ControlPoints>0 0  0.3 0.2  1 1</ControlPoints></Master>
  </GradingRGBCurve>
</ProcessList>
"""
FOREIGN_TEXT = "// This hand-written file instantiates a core from lutloom.\n"
IMAGE_SUFFIXES = ["dpx", "exr", "tif", "png"]


@pytest.fixture(autouse=True)
def work_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "show.cube").write_text(CUBE)
    (tmp_path / "out").mkdir()


@pytest.fixture(scope="module")
def design():
    return lutloom.compile(lutloom.ProcessList())


@pytest.fixture(scope="module")
def testbench_directory(tmp_path_factory, design):
    lutloom.testbench(design, directory := tmp_path_factory.mktemp("testbench"), name="top")
    return directory


def read_tree(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


@pytest.mark.parametrize(
    ("look", "output"),
    [
        ("show.cube", "show.cube"),
        ("show.cube", "out/../show.cube"),
        ("show.cube", "missing/../show.cube"),
        ("show.cube", "symlink.cube"),
        ("symlink.cube", "show.cube"),
        ("show.cube", "hard_link.cube"),
        ("show.cube", "here/show.cube"),
        ("show.clf", "show.clf"),
        ("outer.ctf", "show.clf"),
        ("config.ocio#raw -> show", "show.cube"),
    ],
)
def test_convert_never_replaces_an_input(cli, tmp_path, look, output):
    os.symlink("show.cube", "symlink.cube")
    os.symlink(".", "here")
    os.link("show.cube", "hard_link.cube")
    lutloom.save(lutloom.load("show.cube"), "show.clf")
    (tmp_path / "config.ocio").write_text(CONFIG)
    (tmp_path / "outer.ctf").write_text(CTF)
    before = read_tree(tmp_path)
    for _ in range(2):  # The second load must not be hidden by OpenColorIO's caches.
        result = cli("convert", "builtin:identity", look, "-o", output)
        assert result.status == 2 and "would replace an input" in result.err
    assert read_tree(tmp_path) == before


def test_save_knows_the_inputs_after_a_change_of_directory(tmp_path):
    look = lutloom.ProcessList() + lutloom.load("show.cube")
    os.chdir("out")
    with pytest.raises(InputError, match="would replace an input"):
        lutloom.save(look, tmp_path / "show.cube")
    lutloom.save(look, "show.cube")


def test_save_updates_a_clf_in_place_only_without_loss(tmp_path):
    lutloom.save(lutloom.load("show.cube"), "show.clf")
    lutloom.save(lutloom.load("show.clf", "show.cube"), "show.clf")
    assert len(lutloom.load("show.clf").nodes) == 2
    (tmp_path / "spline.ctf").write_text(SPLINE_CTF)
    with pytest.raises(InputError, match="would replace an input"):
        lutloom.save(lutloom.load("show.clf", "spline.ctf"), "show.clf")


@pytest.mark.parametrize(
    "file_name", ["top.v", "top_tb.sv", "top.core", "top.vivado.tcl", "test_top.py", "top.md"]
)
def test_an_edited_output_is_not_replaced(tmp_path, testbench_directory, design, file_name):
    shutil.copytree(testbench_directory, "out", dirs_exist_ok=True)
    path = tmp_path / "out" / file_name
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert is_generated_file(path)
    path.write_bytes(path.read_bytes() + b"edit\r\n")
    before = read_tree(tmp_path)
    with pytest.raises(InputError, match=f"^out/{file_name}: .* edited since"):
        lutloom.testbench(design, "out", name="top")
    assert read_tree(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "file_name"),
    [
        ("build --name top", "top.v"),
        ("build --in-signal ycbcr709 --out-format half", "manifest.json"),
        ("testbench --name top", "top.md"),
        ("synth --name top", "synth.json"),
        ("report", "report.json"),
        ("bitstream --board ulx3s-85f --in-bits 8 --out-bits 8", "lutloom_top.lpf"),
        ("box --shape curve", "manifest.json"),
        ("box --shape curve --board ulx3s-85f --in-bits 8 --out-bits 8", "lutloom_top.bit"),
    ],
)
def test_overwrite_does_not_apply_to_an_input(cli, tmp_path, command, file_name):
    os.link("show.cube", f"out/{file_name}")
    result = cli(*command.split(), "show.cube", "-o", "out", "--overwrite")
    assert result.status == 2 and "would replace an input" in result.err
    assert read_tree(tmp_path / "out") == {tmp_path / "out" / file_name: CUBE.encode()}


@pytest.mark.parametrize(
    ("command", "file_name"),
    [
        ("build missing.cube --name top", "top.v"),
        ("build missing.cube --name top", "top_tb.sv"),
        ("build missing.cube --name top", "top.core"),
        ("build missing.cube --name top", "top.vivado.tcl"),
        ("build missing.cube", "manifest.json"),
        ("testbench missing.cube --name top", "test_top.py"),
        ("testbench missing.cube --name README", "README.md"),
        ("testbench missing.cube --name top", "top.inputs.txt"),
        ("synth missing.cube --name top", "ecp5/top.v"),
        ("report missing.cube", "report.html"),
        ("bitstream missing.cube --board ulx3s-85f", "edid.bin"),
        ("box missing.cube", "lutloom_box.v"),
        ("box missing.cube --board ulx3s-85f", "lutloom_top.lpf"),
        ("demo", "synth.json"),
    ],
)
def test_a_foreign_file_is_rejected_before_the_look_is_read(cli, tmp_path, command, file_name):
    (path := tmp_path / "out" / file_name).parent.mkdir(exist_ok=True)
    path.write_text(FOREIGN_TEXT)
    before = read_tree(tmp_path)
    result = cli(*command.split(), "-o", "out")
    assert result.status == 2 and file_name in result.err and "--overwrite" in result.err
    assert read_tree(tmp_path) == before


def test_overwrite_replaces_a_foreign_file_and_own_output_needs_no_option(cli, tmp_path, design):
    (manifest := tmp_path / "out/manifest.json").write_text('{"name": "an app", "format": 1}')
    with pytest.raises(InputError, match="overwrite=True"):
        lutloom.build(design, "out")
    for options in ["--overwrite"], []:
        result = cli("testbench", "builtin:identity", "-o", "out", *options)
        assert result.status == 0 and "warning" not in result.err
    assert "lutloom_core" in manifest.read_text()


def write_image(path, **attributes):
    spec = OpenImageIO.ImageSpec(40, 40, 3, "uint16")
    for name, value in attributes.items():
        spec.attribute(name, value)
    sink = OpenImageIO.ImageOutput.create(str(path))
    assert sink.open(str(path), spec) and sink.write_image(np.zeros((40, 40, 3), np.uint16))
    sink.close()


@pytest.mark.parametrize("suffix", IMAGE_SUFFIXES)
def test_a_directory_of_images_is_guarded(tmp_path, design, suffix):
    source, target = tmp_path / f"a.{suffix}", tmp_path / f"out/a.{suffix}"
    write_image(source)
    write_image(target)
    original = target.read_bytes()
    with pytest.raises(InputError, match="not written by lutloom"):
        simulate_images(design, [source], "out", design.model)
    assert target.read_bytes() == original
    simulate_images(design, [source], "out", design.model, overwrite=True)
    assert target.read_bytes() != original
    simulate_images(design, [source], "out", design.model)
    target.unlink()
    os.link(source, target)
    with pytest.raises(InputError, match="would replace an input"):
        simulate_images(design, [source], "out", design.model, overwrite=True)


@pytest.mark.parametrize("suffix", IMAGE_SUFFIXES)
def test_an_image_of_release_0_1_0_is_recognised(tmp_path, suffix):
    settings = {"DateTime": "", "compression": "zip:1", "png:compressionLevel": 1}
    write_image(f"a.{suffix}", **settings)
    assert is_generated_image(tmp_path / f"a.{suffix}")
    write_image(f"a.{suffix}", **settings, Software="a scanner")
    assert not is_generated_image(tmp_path / f"a.{suffix}")


def test_another_programs_fast_png_is_foreign(tmp_path):
    Image.new("RGB", (40, 40)).save(tmp_path / "a.png", compress_level=1)
    assert not is_generated_image(tmp_path / "a.png")


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_standard_output_is_reported():
    command = [sys.executable, "-m", "lutloom", "eval", "builtin:identity"]
    with open("/dev/full", "w") as stream:
        result = subprocess.run(command, input=b"0 0 0", stdout=stream, stderr=subprocess.PIPE)
    assert result.returncode == 2
    assert result.stderr == b"error: cannot write the output: No space left on device\n"
