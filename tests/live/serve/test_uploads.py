"""Tests that an upload is read like the same file on disk, but cannot cause another file to be
read.
"""

import io
import os
import sys
import tracemalloc
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lutloom
from lutloom.live.serve import uploads
from support.looks import CASES
from support.serving import format_cube_file, make_warm_cube

PIXELS = np.random.default_rng(0).random((50, 3))
SECRET = """<ColorCorrection id="secret"><SatNode><Saturation>0.123</Saturation></SatNode>
</ColorCorrection>"""
# Each names the file SECRET, or looks for it.
REFERRING_FILES = {
    "a.cdl": '<ColorDecisionList><ColorDecision><ColorCorrectionRef ref="SECRET#secret"/>'
    "</ColorDecision></ColorDecisionList>",
    "a.edl": "001 A V C 00:00:00:00 00:00:01:00 00:00:00:00 00:00:01:00\n*ASC_CC_XML secret\n",
    "a.ctf": '<ProcessList id="a" version="2"><Reference path="SECRET" inBitDepth="32f" '
    'outBitDepth="32f"/></ProcessList>',
    "a.amf": "<acesMetadataFile><pipeline><lookTransform applied='false'><file>SECRET</file>"
    "</lookTransform></pipeline></acesMetadataFile>",
    "a.ocio": "ocio_profile_version: 2\ncolorspaces:\n  - !<ColorSpace>\n    name: a\n"
    "    to_scene_reference: !<FileTransform> {src: SECRET}\n",
    "a.cc": '<!DOCTYPE a [<!ENTITY e SYSTEM "SECRET">]><ColorCorrection>&e;</ColorCorrection>',
}
CTF = """<ProcessList id="a" version="2"><Gamma inBitDepth="32f" outBitDepth="32f" style="basicFwd">
<GammaParams gamma="1.5"/></Gamma></ProcessList>"""
AMF = """<acesMetadataFile><pipeline><inputTransform applied="false"><transformId>
urn:ampas:aces:transformId:v1.5:ACEScsc.Academy.ACEScg_to_ACES.a1.0.3
</transformId></inputTransform></pipeline></acesMetadataFile>"""
_watchers = []
sys.addaudithook(lambda event, arguments: _watchers and _watchers[0](event, arguments))


@contextmanager
def record_accessed_paths():
    """Yield a list of the paths that Python opens or lists during the block, apart from modules."""
    paths = []

    def watch(event, arguments):
        if event in ("open", "os.scandir", "os.listdir") and not isinstance(arguments[0], int):
            paths.append(Path(os.fsdecode(arguments[0])))

    _watchers.append(watch)
    try:
        yield paths
    finally:
        _watchers.clear()
        paths[:] = [path for path in paths if path.suffix not in (".py", ".pyc")]


@pytest.mark.parametrize("name", REFERRING_FILES)
def test_an_upload_cannot_refer_to_another_file(tmp_path, name):
    (scratch := tmp_path / "store").mkdir()
    for directory in tmp_path, scratch:
        (directory / "secret.cc").write_text(SECRET)
    text = REFERRING_FILES[name].replace("SECRET", str(tmp_path / "secret.cc"))
    uploads.read_upload(SECRET.encode(), ".cc", scratch)  # the first read imports the text decoder
    for suffix in ".txt", *uploads.SUFFIXES:  # whatever it is called
        with record_accessed_paths() as paths, pytest.raises(lutloom.InputError) as rejection:
            uploads.read_upload(text.encode(), suffix, scratch)
        assert not [path for path in paths if scratch not in path.parents]
        assert "secret.cc" not in {path.name for path in paths}
        assert str(scratch) not in str(rejection.value)


def test_load_itself_would_follow_a_reference(tmp_path):
    """Check that the test above is able to fail."""
    (tmp_path / "secret.cc").write_text(SECRET)
    (tmp_path / "a.edl").write_text(REFERRING_FILES["a.edl"])
    with record_accessed_paths() as paths:
        lutloom.load(tmp_path / "a.edl")
    assert tmp_path / "secret.cc" in paths


def test_a_new_format_is_rejected_until_it_is_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(uploads, "select_reader", lambda _: lambda *_: pytest.fail("it was read"))
    with pytest.raises(lutloom.InputError, match="self-contained"):
        uploads.read_upload(b"INCLUDE other.cube", ".cube", tmp_path)


def test_an_upload_is_the_look_that_load_gives(tmp_path):
    compared_count = 0
    for path in filter(Path.is_file, sorted(CASES.iterdir())):
        with warnings.catch_warnings(action="ignore"), suppress(lutloom.InputError):
            contents = uploads.read_upload(
                path.read_bytes(), uploads.get_upload_suffix(path.name), tmp_path
            )
            loaded = lutloom.load(path)
            max_difference = np.abs(contents.get_look(0)(PIXELS) - loaded(PIXELS)).max()
            # `load` has float32.
            assert max_difference <= (1e-7 if path.suffix == ".spimtx" else 0), path
            compared_count += 1
    assert compared_count >= 8


NAMES = [
    "builtin:demo",
    "ocio://default",
    "show.cube#2",
    "../../outside.cube",
    "C:\\LUTs\\nul.cube",
    "<b>é\0.cube",
    "x" * 500,
]


def test_a_name_is_only_text(server, store):
    table = make_warm_cube(3)
    for name in NAMES:
        reply = server.upload_file(name, format_cube_file(table)).json()
        layer = reply["chain"]["layers"][-1]
        assert layer["name"] == name.replace("\\", "/").split("/")[-1].replace("\0", "\\x00")[:200]
        assert (
            server.reconciler.layers.load_file(layer["file"]).get_look(0).nodes[0].table - table
        ).max() < 1e-8
        server.set_chain(layers=[])
    assert list(store.parent.iterdir()) == [store]
    assert {path.suffix for path in (store / "files").iterdir()} == {".cube", ".txt"}


@pytest.mark.parametrize(
    "file", ["../store.json", "/etc/hostname", "builtin:demo", "0" * 32 + ".cube"]
)
def test_a_chain_names_only_files_of_the_store(server, file):
    assert server.set_chain(layers=[{"kind": "file", "file": file}]).status == 400


def test_a_bad_file_is_rejected_with_its_name_and_line(server):
    before = server.get_settled_state()["chain"]
    reply = server.upload_file("show.cube", "LUT_3D_SIZE 2\n0 0 0\n1 x 0\n")
    assert reply.status == 400 and reply.text.startswith("show.cube: line 3: ")
    for data in b"", b"\x89PNG cut short", b"GIF89a\0\0":
        reply = server.upload_file("still.png", data)
        assert reply.status == 400 and reply.text.startswith("still.png: ")
        assert "reading-" not in reply.text
    assert server.get_settled_state()["chain"] == before


def test_an_amf_and_a_ctf_are_accepted_if_they_name_no_file(server, tmp_path):
    camera = {"kind": "builtin", "look": "ocio://studio-config-latest#ARRI LogC4 -> ACEScct"}
    for name, text, count in ("a.ctf", CTF, 2), ("a.amf", AMF, 2):  # a camera and a grade
        (tmp_path / name).write_text(text)
        server.set_chain(layers=[camera | {"on": False}])
        assert len(server.upload_file(name, text).json()["chain"]["layers"]) == count
        look = lutloom.load(tmp_path / name)
        if name == "a.amf":  # without an output transform, the chain ends in ACEScct
            look += lutloom.load("ocio://studio-config-latest#ACES2065-1 -> ACEScct")
        expected = look(server.get_preview("input") / 255).clip(0, 1) * 255
        assert (
            np.abs(server.get_preview() - expected).max()
            <= 1
            < np.abs(server.get_preview("input") - expected).max()
        )


def encode_image(image, image_format):
    image.save(stream := io.BytesIO(), image_format)
    return stream.getvalue()


@pytest.mark.slow
def test_a_huge_image_in_a_small_file_is_never_decoded_whole(server):
    data = encode_image(Image.new("L", (8192, 8192), 77), "png")
    tracemalloc.start()
    try:
        assert server.upload_file("huge.png", data).status == 200
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8192 * 8192  # less than a byte a pixel
    assert (
        server.get_preview("input").shape == (911, 911, 3)
        and (server.get_preview("input") == 77).all()
    )


def test_half_a_jpeg_is_rejected(server):
    data = encode_image(Image.fromarray(server.get_preview()), "jpeg")
    for half in data[: len(data) // 2], data[: len(data) // 2] + data[-2:]:
        reply = server.upload_file("still.jpg", half)
        assert reply.status == 400 and reply.text.startswith("still.jpg: the image is damaged")
    assert server.get_settled_state()["picture"] is None
    assert server.upload_file("still.jpg", data).status == 200


def test_a_file_s_warnings_reach_the_user(server):
    in_codes = format_cube_file(make_warm_cube(3) * 1023)
    assert "codes or nits" in server.upload_to_library("lut_3d", 1, "codes.cube", in_codes).text
    file = server.reconciler.state.colorbox.library["lut_3d/1"].file
    assert "codes or nits" in server.get(f"/api/files/{file}").json()["warnings"][0]


def test_matrix_files(tmp_path):
    matrix = np.array([[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.2, 0.7]])
    rows = "\n".join(" ".join(map(str, row)) for row in matrix)
    offsets = "3X3_PRE_OFFSET \n256 256 256\n3X3_POST_OFFSET\n300 256 260"
    text = f"# 3X3_SIZE\n{offsets}\n3X3_SIZE 3\n{rows}"
    look = uploads.read_upload(text.encode(), ".ajamtx", tmp_path).get_look(0)
    expected = ((PIXELS * 4095 - 256) @ matrix.T + [300, 256, 260]) / 4095
    np.testing.assert_allclose(look(PIXELS), expected.clip(0, 1), atol=1e-12)
    with pytest.raises(lutloom.InputError, match="line 6: 3X3_SIZE needs 10 numbers"):
        uploads.read_upload(text[:-4].encode(), ".ajamtx", tmp_path)
    look = uploads.read_upload(b"1 0 0 6553.5\n0 0 1 0\n0 2 0 0\n", ".spimtx", tmp_path).get_look(0)
    np.testing.assert_allclose(look([0.1, 0.2, 0.3]), [0.2, 0.3, 0.4])
