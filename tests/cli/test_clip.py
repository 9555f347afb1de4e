"""Tests `raw` and `info` on clips. Most tests share a simulator with `test_raw`."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import OpenImageIO as oiio
import pytest

import lutloom
from support.ari import build_ari_file

pytestmark = pytest.mark.xdist_group("raw")


def write_frame(directory, number, shape=(8, 16), **fields):
    """Write a random ARRIRAW frame with `number` and the header `fields`, and return its path."""
    codes = np.random.default_rng(number).integers(200, 2500, shape)
    fields = {"timecode": (0x01000000 + int(str(number), 16), 0, 24000)} | fields
    directory.mkdir(exist_ok=True)
    (directory / f"A001.{number:07}.ari").write_bytes(build_ari_file(codes, **fields))
    return directory / f"A001.{number:07}.ari"


@pytest.fixture
def clip(tmp_path):
    for number in range(10, 14):
        write_frame(tmp_path / "clip", number, white_balance=(number / 8, 1, 1.5))
    return tmp_path / "clip"


@pytest.fixture
def run_raw(cli, clip, tmp_path):
    """Return a function that develops the clip in this process, and returns the frames that it
    wrote.
    """

    def develop_frames(*options):
        pattern = tmp_path / "out/s.%04d.dpx"
        result = cli("raw", clip, "-o", pattern, "--jobs", 1, "--json", *options)
        assert result.status == 0, result.err
        return json.loads(result.out)["developed"]

    return develop_frames


def read_files(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir()}


@pytest.mark.slow
def test_each_frame_is_as_if_developed_alone(cli, clip, tmp_path):
    write_frame(clip, 14, shape=(6, 12), bayer=b"BGGR")
    options = "--frames", "11-", "--jobs", 2, "--check"
    result = cli("raw", clip / "A001.%07d.ari", "-o", tmp_path / "a/s.####.dpx", *options)
    assert result.status == 0 and "4 frames: 11-14" in result.out and "at worst" in result.out
    for frame in sorted(clip.iterdir())[1:]:
        assert cli("raw", frame, "-o", tmp_path / "b/s.%04d.dpx").status == 0
    assert read_files(tmp_path / "a") == read_files(tmp_path / "b")
    assert len(read_files(tmp_path / "a")) == 4


@pytest.mark.slow
def test_a_new_exposure_index_in_mid_clip_gets_its_own_hardware(clip, tmp_path):
    file = write_frame(clip, 11, exposure_index=3200)
    result = lutloom.develop_clip(clip, output=tmp_path / "%d.npy", jobs=1, frames=range(10, 13))
    assert result.passed and list(result.developed) == [10, 11, 12]
    for number, image_path in result.developed.items():
        header = lutloom.read_header(file.with_name(f"A001.{number:07}.ari"))
        expected = lutloom.log_c(header)(lutloom.read_sensor_rgb(header) / 65535).clip(0, 1) * 1023
        assert np.abs(np.load(image_path) - expected).max() <= 1


@pytest.mark.slow
def test_only_an_up_to_date_image_is_kept(run_raw, clip, tmp_path):
    out, all_frames = tmp_path / "out", [10, 11, 12, 13]
    assert run_raw() == all_frames
    first = read_files(out)
    assert run_raw() == []
    (out / "s.0010.dpx").write_bytes(first["s.0010.dpx"][:-4])
    (out / "s.0011.dpx").write_bytes(first["s.0012.dpx"])
    (abandoned := out / ".lutloom-staging-killed").mkdir()
    os.utime(abandoned, (0, 0))
    assert run_raw() == [10, 11]
    assert read_files(out) == first
    write_frame(clip, 12, white_balance=(12 / 8, 1, 1.5), squeeze=2)
    frame = clip / "A001.0000013.ari"
    frame.write_bytes(frame.read_bytes()[:-1] + b"\x55")
    assert run_raw() == [12, 13]
    for options in (
        "--wb 2,1,2",
        "--bayer RGGB",
        "--active-area 0,0,8,4",
        "--check",
        "--ei 3200",
        "",
    ):
        assert run_raw(*options.split()) == all_frames


def test_a_damaged_frame_is_named_and_the_rest_are_done(cli, run_raw, clip, tmp_path):
    run_raw("--wb", "2,1,2")
    frame = clip / "A001.0000011.ari"
    frame.write_bytes(frame.read_bytes()[:-1])
    (clip / "A001.0000012.ari").write_bytes(b"")
    result = cli("raw", clip, "-o", tmp_path / "out/s.%04d.dpx", "--jobs", 1)
    assert result.status == 2 and "2 frames: 10, 13" in result.out
    assert "0000011.ari: truncated" in result.err and "0000012.ari: the file is empty" in result.err
    expected = {"s.0010.dpx", "s.0011.dpx.stale", "s.0012.dpx.stale", "s.0013.dpx"}
    assert read_files(tmp_path / "out").keys() == expected

    result = cli("raw", clip, "-o", tmp_path / "out/s.%04d.dpx", "--ei", 123)
    assert result.status == 2 and result.err.count("index 123") == 1
    assert read_files(tmp_path / "out").keys() == expected


# Runs the command, and sends itself SIGKILL as soon as it has written three images.
SELF_KILLING_PROGRAM = """
import signal, sys
import lutloom.cli
from lutloom.sim.raw.clip import _ClipRun

def finish_and_kill(run, result, finish_frame=_ClipRun.finish_frame):
    finish_frame(run, result)
    if len(run.developed) == 3:
        signal.raise_signal(signal.SIGKILL)

_ClipRun.finish_frame = finish_and_kill
lutloom.cli.main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_files(cli, tmp_path):
    for number in range(8):
        write_frame(tmp_path / "clip", number)
    assert cli("raw", tmp_path / "clip", "-o", tmp_path / "whole", "--jobs", 1).status == 0
    command = ["raw", tmp_path / "clip", "-o", tmp_path / "cut", "--jobs"]
    child = subprocess.run([sys.executable, "-c", SELF_KILLING_PROGRAM, *command, "2"], check=False)
    assert child.returncode == -signal.SIGKILL
    result = json.loads(cli(*command, 1, "--json").out)
    assert (len(result["kept"]), len(result["developed"])) == (3, 5)
    assert read_files(tmp_path / "cut") == read_files(tmp_path / "whole")


@pytest.mark.parametrize("suffix", ["dpx", "exr", "tif", "png"])
def test_header_metadata_is_written_to_the_image(cli, tmp_path, suffix):
    frame = write_frame(tmp_path, 12, orientation=12, squeeze=1.3, frame_rate=23976)
    assert cli("raw", frame, "-o", tmp_path / f"out.{suffix}").status == 0
    spec = oiio.ImageBuf(str(tmp_path / f"out.{suffix}")).spec()
    assert spec.getattribute("Orientation") == 3 and not spec.getattribute("DateTime")
    assert spec.getattribute("PixelAspectRatio") == pytest.approx(1.3, abs=1e-3)
    if suffix in ("dpx", "exr"):
        assert spec.getattribute("smpte:TimeCode")[0] == 0x01000012
        rate = spec.get_float_attribute("dpx:FrameRate" if suffix == "dpx" else "FramesPerSecond")
        assert rate == pytest.approx(23.976, abs=1e-4)


def test_a_warning_is_given_once_for_a_clip(cli, clip, tmp_path):
    for number in range(10, 14):
        write_frame(clip, number, family=b"", bayer=b"")
    assert cli("raw", clip, "-o", tmp_path / "out", "--jobs", 1).err.count("taking GRBG") == 1
    assert "A001.0000010.dpx" in read_files(tmp_path / "out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("clip -o one.dpx", "a pattern such as one.%07d.dpx"),
        ("clip -o s.%04d.jpg", "cannot write this image format"),
        ("clip -o out --frames 1-9", "it has 10-13"),
        ("clip -o out --jobs 0", "--jobs must be"),
        ("clip/A001.0000010.ari -o a.dpx --frames 10", "--frames needs a clip"),
        ("clip/A001.0000010.ari clip/A001.0000011.ari -o out", "by its directory or a pattern"),
    ],
)
def test_invalid_arguments_are_rejected_before_any_work(cli, clip, monkeypatch, arguments, message):
    monkeypatch.chdir(clip.parent)
    result = cli("raw", *arguments.split())
    assert result.status == 2 and message in result.err
    assert os.listdir() == ["clip"]


def test_info_summarises_a_clip(cli, clip):
    write_frame(clip, 16, exposure_index=400)
    (clip / "A001.0000014.ari").write_bytes(b"ARRI")
    result = cli("info", clip)
    text = " ".join(result.out.split())
    for part in [
        "ARRIRAW clip of 6 frames Frames 10-14, 16 Camera ALEXA Size 16x8",
        "Exposure index frames 10-13: 800 Exposure index frame 16: 400",
        "Timecode 01:00:00:10 to 01:00:00:16",
        "Problem frame 14: truncated",
    ]:
        assert part in text
    assert "missing frames: 15" in result.err
