"""The orientation of an uploaded image, the next step after a rejection, and an export's notes."""

import io
import re
from urllib.parse import unquote

import numpy as np
import PyOpenColorIO as ocio
import pytest
from PIL import Image, ImageOps

import lutloom
from lutloom.live.serve.page import routes
from support.amfs import (
    CAMERA_STAGE,
    VIEW_STAGE,
    create_amf,
    create_transform_stage,
    evaluate_chain,
)
from support.serving import SHOTS_CCC, format_cube_file, make_warm_cube

IMAGE = np.random.default_rng(0).integers(0, 256, (12, 20, 3), np.uint8)
PIXELS = IMAGE.reshape(-1, 3) / 255


@pytest.fixture(autouse=True)
def enable_bypass(server):
    server.put("/api/switches", bypass=True)


def encode_image(image_format, **options):
    Image.fromarray(IMAGE).save(stream := io.BytesIO(), image_format, **options)
    return stream.getvalue()


@pytest.mark.parametrize("image_format", ["jpeg", "png", "tiff"])
def test_an_image_is_turned_by_its_exif_orientation(server, image_format):
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        data = encode_image(image_format, exif=exif)
        server.upload_file(f"still.{image_format}", data).json()
        expected = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
        np.testing.assert_allclose(server.get_preview("input"), np.array(expected, int), atol=2)


def test_every_rejected_upload_ends_with_a_next_step(server, monkeypatch):
    unknown_look = create_transform_stage("lookTransform", "LMT.Acme.Night.a1.v1")
    for name, data, message, next_step in [
        ("a.webp", encode_image("webp"), "cannot read .webp", "Export the image as PNG"),
        ("a.MOV", b"\0\0\0\x18ftypqt  ", "cannot read .mov", "Export one ungraded frame"),
        ("a.zip", b"PK\3\4\0\0", "cannot read .zip", "Unpack"),
        ("a.ocio", "ocio_profile_version: 2", "cannot read .ocio", "Export the look as"),
        ("a.png", encode_image("png")[:60], "image", "Export the image again"),
        ("a.cube", "LUT_3D_SIZE 2\n0 0 0\n", "needs 8 rows", "Export the look again"),
        ("a.ccc", "<ColorCorrectionCollection/>", "no ASC CDL", "Export it again with the ASC"),
        ("a.amf", create_amf(unknown_look), "LMT.Acme.Night", "Export the AMF again"),
        ("notes", "hello", "no known format", "Upload a look as"),
    ]:
        reply = server.upload_file(name, data)
        first, *_, last = reply.text.splitlines()
        assert reply.status == 400 and first.startswith(f"{name}: ") and message in first
        assert last.startswith(next_step) and ".icc" not in first
    monkeypatch.setattr(routes, "MAX_LOOK_BYTES", 100)
    reply = server.upload_file("a.cube", format_cube_file(make_warm_cube(3)))
    assert reply.status == 413 and re.match(r"a.cube: .* limit .*\n.* smaller size", reply.text)


def export(server, path):
    """Save the export with the suffix of `path`, and return its note."""
    reply = server.get(f"/api/export{path.suffix}")
    path.write_bytes(reply.data)
    return unquote(reply.headers["Lutloom-Note"])


def parse_image_error(note):
    return float(re.search(r"on still.png is typically \S+ and at worst ([\d.]+)", note)[1])


def test_a_cdl_export_names_the_style_that_reproduces_it(server, tmp_path):
    def apply_style(style):
        transform = ocio.FileTransform(str(path))
        transform.setCDLStyle(style)
        processor = ocio.Config.CreateRaw().getProcessor(transform).getDefaultCPUProcessor()
        processor.applyRGB(pixels := PIXELS.astype(np.float32))
        return 1023 * np.abs(pixels.clip(0, 1) - evaluate_chain(server, PIXELS)).max()

    saturation = "</SOPNode><SatNode><Saturation>0.5</Saturation></SatNode>"
    server.upload_file(
        "a.ccc", SHOTS_CCC.replace("1.1 1 1", "1.5 1 1").replace("</SOPNode>", saturation)
    )
    server.upload_file("still.png", encode_image("png"))
    note = export(server, path := tmp_path / "grade.cdl")
    assert note.startswith("a reader must apply it with the clamps") and "style ASC" in note
    assert apply_style(ocio.CDL_ASC) < 0.1
    assert 10 < parse_image_error(note) == pytest.approx(apply_style(ocio.CDL_NO_CLAMP), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".cube", ".clf"])
def test_an_export_states_its_error_once_and_on_the_users_image(server, tmp_path, suffix):
    server.upload_file("a.amf", create_amf(CAMERA_STAGE, VIEW_STAGE))
    server.upload_file("still.png", encode_image("png"))
    note = export(server, path := tmp_path / f"look{suffix}")
    errors = lutloom.load(path)(PIXELS).clip(0, 1) - evaluate_chain(server, PIXELS).clip(0, 1)
    assert parse_image_error(note) == pytest.approx(1023 * np.abs(errors).max(), abs=0.01)
    assert note.count("at worst") == 2 and "node" not in note and "e+" not in note


def test_an_exact_clf_has_no_note(server, tmp_path):
    server.upload_file("show.cube", format_cube_file(make_warm_cube(3)))
    server.upload_file("still.png", encode_image("png"))
    assert export(server, tmp_path / "look.clf") == ""
