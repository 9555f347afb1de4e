"""Tests load files: writing one from a manifest, its stored format, and sending it to a box."""

import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.build import POWER_UP_CLIP
from lutloom.gen.box.contents import list_uploads
from lutloom.gen.box.load_file import (
    compute_shape_checksum,
    decode_load_file,
    encode_load_file,
)
from lutloom.live.fitting import fit_look
from lutloom.live.load_file import check_shape
from lutloom.sim.run.box import SimulatedBox
from support.load_files import replace_header_field, write_manifest

pytestmark = pytest.mark.xdist_group("box")

# Format 1: a power of 2 for an 8-bit box of the shape `curve`. This file must never be rewritten.
FORMAT_1_FILE = Path(__file__).parent / "load_files/format1.bin"
SHAPE_CHECKSUM = 0xCAC62AED
RAMP = np.repeat(np.arange(256)[:, None], 3, axis=1)
LOOK = lutloom.ProcessList([lutloom.Exponent(2)])


@pytest.fixture(scope="module")
def design():
    return lutloom.compile_box(shape="curve", in_bits=8, out_bits=8)


@pytest.fixture
def manifest(design, tmp_path):
    return write_manifest(design, tmp_path)


@pytest.fixture
def box(design, monkeypatch):
    """Return a simulated box, to which the command line connects for any `--port`."""
    box = SimulatedBox(design)
    monkeypatch.setattr("lutloom.cli.load.Box", lambda *_, **__: box.connect())
    return box


def test_a_format_1_file_is_decoded_and_encoded_unchanged(monkeypatch):
    data = FORMAT_1_FILE.read_bytes()
    load_file = lutloom.read_load_file(FORMAT_1_FILE)
    expected_table = np.rint(255 * (np.arange(256) / 255) ** 2).astype(np.uint8).tobytes()
    assert [upload.data for upload in load_file.uploads] == [expected_table] * 3
    assert (load_file.title, load_file.sampled) == ("square", False)
    assert load_file.max_error == 0.5000000000002265
    assert struct.unpack_from("<8sIIIIHH", data) == (
        *(b"\x89LUTLOOM", 1, len(data)),
        *(SHAPE_CHECKSUM, 501, 0, 3),
    )
    monkeypatch.setattr("lutloom.gen.box.load_file.version", lambda _: "0.1.0")
    assert encode_load_file(load_file) == data
    assert decode_load_file(data + b"\xff" * 100) == load_file  # as padded by flash


def test_the_command_line_writes_and_sends_a_file(cli, box, manifest, tmp_path):
    lutloom.save(LOOK, look_file := tmp_path / "look.clf")
    written = cli("load", look_file, "--manifest", manifest, "-o", tmp_path / "look", "--json")
    assert json.loads(written.out)["file_bytes"] == (tmp_path / "look").stat().st_size
    sent = json.loads(cli("load", tmp_path / "look", "--port", "box", "--json").out)
    assert sent["tables_sent"] == 3 and sent["max_error"] == json.loads(written.out)["max_error"]
    assert (box.core(RAMP) == np.rint(255 * LOOK(RAMP / 255))).all()
    assert "Sent       0 tables" in cli("load", FORMAT_1_FILE, "--port", "box").out
    assert box.connect().load_file(FORMAT_1_FILE, force=True).tables_sent == 3


def test_every_damaged_or_truncated_file_is_rejected():
    data = FORMAT_1_FILE.read_bytes()
    for offset in range(len(data)):
        damaged = data[:offset] + bytes([data[offset] ^ (1 << offset % 8)]) + data[offset + 1 :]
        with pytest.raises(ValueError, match="damaged"):
            decode_load_file(damaged)
        with pytest.raises(ValueError, match="truncated"):
            decode_load_file(data[:offset])


def test_a_rejected_file_changes_nothing(cli, box, tmp_path):
    data = FORMAT_1_FILE.read_bytes()
    load_file = decode_load_file(data)

    def replace_description(**fields):
        return encode_load_file(replace(load_file, description=load_file.description | fields))

    for content, message in [
        (data[:-1], "is truncated"),
        (b"", "is truncated"),
        (b"?" + data[1:], "not a load file"),
        (data[:-1] + b"?", "is damaged"),
        (replace_header_field(data, 8, 2), "has format 2.*upgrade"),
        (replace_header_field(data, 16, 0), "is malformed"),
        (replace_description(in_bits=10), "for the shape 'curve; 10-bit"),
        (replace_description(signals=["rgb-legal", None]), "built-in signals"),
        (replace_description(slots=[["spline"]]), "for another box"),
    ]:
        (tmp_path / "look.bin").write_bytes(content)
        with pytest.raises(lutloom.InputError, match=f"look.bin: .*{message}"):
            box.connect().load_file(tmp_path / "look.bin")
        assert cli("load", tmp_path / "look.bin", "--port", "box").status == 2
    assert cli("load", FORMAT_1_FILE, "--port", "box", "--max-error", 0.4).status == 1
    assert (box.core(RAMP) == RAMP).all()


def test_the_shape_ignores_what_does_not_change_the_tables():
    load_file = lutloom.read_load_file(FORMAT_1_FILE)
    description = load_file.description | {"source": 4064, "clock_mhz": 75.0, "new_key": 1}
    check_shape(load_file, description, "look.bin")
    assert compute_shape_checksum(description) == SHAPE_CHECKSUM


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["signals", "fixed", "arriraw"])
def test_a_file_has_the_tables_of_a_direct_load(kind, tmp_path):
    video = lutloom.Video(in_signal="rgb-legal") if kind == "signals" else None
    clip = POWER_UP_CLIP.overridden(exposure_index=400) if kind == "arriraw" else None
    design = lutloom.compile_box(
        shape="matrix,curve" if clip else "curve",
        video=video,
        fixed=LOOK if kind == "fixed" else None,
        max_width=64 if clip else None,
    )
    look = lutloom.ProcessList([lutloom.CDL(slope=0.9)]) + LOOK
    manifest, path = write_manifest(design, tmp_path), tmp_path / "look.bin"
    lutloom.write_load_file(look, path, manifest=manifest, clip=clip)
    expected, settings = fit_look(look, design.shape, 1.0, video, clip)
    load_file = lutloom.read_load_file(path)
    assert list(load_file.uploads) == list_uploads(expected.design.plan, settings)
    assert len(load_file.uploads) == len(design.contents.tables) - 1
    assert (load_file.max_error, load_file.sampled) == (expected.max_error, expected.sampled)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": 1, "box": {"format": 1, "shape": "curve"}}', "run `lutloom box` again"),
        ('{"format": 1, "top": "core"}', "not the manifest of a box"),
        ('{"format": 2, "generator": "lutloom 9"}', "format 2.*upgrade"),
        ('{"box": {"description": {"format": 1}}}', "so it was edited"),
        ('{"box":\n', "line 2"),
    ],
)
def test_an_unusable_manifest_is_rejected(content, message, tmp_path):
    (manifest := tmp_path / "manifest.json").write_text(content)
    with pytest.raises(lutloom.InputError, match=f"manifest.json: .*{message}"):
        lutloom.write_load_file(LOOK, tmp_path / "look.bin", manifest=manifest)
    assert not (tmp_path / "look.bin").exists()


def test_a_manifest_may_be_reformatted_but_not_edited(manifest, tmp_path):
    fields, path = json.loads(manifest.read_text()), tmp_path / "look.bin"
    manifest.write_text(json.dumps(fields, indent=4, sort_keys=True), "utf-8-sig", newline="\r\n")
    lutloom.write_load_file(LOOK, path, manifest=manifest)
    fields["box"]["description"]["slots"][0][1] = 0
    manifest.write_text(json.dumps(fields))
    with pytest.raises(lutloom.InputError, match="so it was edited"):
        lutloom.write_load_file(LOOK, path, manifest=manifest)


def test_a_load_file_is_not_read_as_a_look():
    with pytest.raises(lutloom.InputError, match=r"format1\.bin: this is a box's load file"):
        lutloom.load(FORMAT_1_FILE)


def test_only_a_load_file_is_replaced(manifest, tmp_path):
    (path := tmp_path / "firmware.bin").write_bytes(b"code")
    with pytest.raises(lutloom.InputError, match="not written by lutloom"):
        lutloom.write_load_file(LOOK, path, manifest=manifest)
    with pytest.raises(lutloom.InputError, match="would replace an input"):
        lutloom.write_load_file(LOOK, manifest, manifest=manifest, overwrite=True)
    lutloom.write_load_file(LOOK, path, manifest=manifest, overwrite=True)
    lutloom.write_load_file(LOOK, path, manifest=manifest)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["builtin:identity"], "either --port"),
        (["builtin:identity", "--manifest", "manifest.json"], "both --manifest and --output"),
        (["builtin:identity", "--port", "box", "-o", "look.bin"], "either --port"),
        ([FORMAT_1_FILE, "builtin:identity", "--port", "box"], "with another look"),
        ([FORMAT_1_FILE, "--port", "box", "--in-signal", "rgb-legal"], "with --in-signal"),
    ],
)
def test_conflicting_options_are_rejected(cli, arguments, message):
    outcome = cli("load", *arguments)
    assert outcome.status == 2 and message in outcome.err
