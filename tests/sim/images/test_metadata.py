"""Passes images through `simulate`, with the integer model in place of the Verilog."""

import numpy as np
import OpenImageIO as oiio
import pytest

import lutloom
from lutloom import InputError, LutloomWarning
from lutloom.sim.run.simulate import FrameSelection, simulate_images

TIMECODE = ("timecode", (0x10203004, 0x1234))
WINDOWS = {"x": 3, "y": 2, "full_width": 20, "full_height": 10}


@pytest.fixture(scope="module")
def identity():
    return lutloom.compile(lutloom.load("builtin:identity"))


def write_image(path, pixels=None, attributes=None, **fields):
    pixels = np.full((4, 8, 3), 100, np.uint16) if pixels is None else np.asarray(pixels)
    kind = "float" if pixels.dtype.kind == "f" else pixels.dtype.name
    spec = oiio.ImageSpec(pixels.shape[1], pixels.shape[0], 3, kind)
    for name, value in fields.items():
        setattr(spec, name, value)
    for name, value in (attributes or {}).items():
        spec.attribute(name, *(value if isinstance(value, tuple) else [value]))
    image_output = oiio.ImageOutput.create(str(path))
    assert (
        image_output.open(str(path), spec)
        and image_output.write_image(pixels)
        and image_output.close()
    )
    return path


def simulate_image(design, source, name):
    simulate_images(design, [source], source.parent / name, design.model)
    return oiio.ImageBuf(str(source.parent / name))


def get_windows(spec):
    return spec.x, spec.y, spec.full_x, spec.full_y, spec.full_width, spec.full_height


def test_an_exr_keeps_its_windows_and_its_valid_metadata(identity, tmp_path):
    preserved = {"owner": "me", "lens": "50 mm", "PixelAspectRatio": 2.0, "focus": 1.5}
    preserved |= {"DateTime": "2020:01:02 03:04:05"}
    typed = {"smpte:TimeCode": TIMECODE, "FramesPerSecond": ("rational", (30000, 1001))}
    typed |= {"worldToCamera": ("matrix", tuple(map(float, range(16))))}
    typed |= {"takes": ("string[2]", ("a", "b"))}
    invalidated = {"chromaticities": ("float[8]", (0.5,) * 8), "whiteLuminance": 100.0}
    invalidated |= {"nuke/input/colorspace": "ACES", "cryptomatte/0/name": "x"}
    overscan = {"x": -4, "y": -1, "full_x": 1, "full_width": 3, "full_height": 2}
    source = write_image(tmp_path / "in.exr", None, preserved | typed | invalidated, **overscan)
    before, after = (
        oiio.ImageBuf(str(source)).spec(),
        simulate_image(identity, source, "out.exr").spec(),
    )
    assert get_windows(after) == (-4, -1, 1, 0, 3, 2)
    for name in ["Copyright", *preserved, *typed]:
        assert after.getattribute(name) == before.getattribute(name)
    assert after.getattribute("takes") == ("a", "b")
    assert all(before.getattribute(name) and not after.getattribute(name) for name in invalidated)


@pytest.mark.parametrize("suffixes", [("dpx", "dpx"), ("dpx", "exr"), ("exr", "dpx")])
def test_timecode_rate_and_aspect_pass_between_formats(identity, tmp_path, suffixes):
    attributes = {"smpte:TimeCode": TIMECODE, "PixelAspectRatio": 2.0, "Orientation": 2}
    attributes |= {"dpx:FrameRate": 23.976, "FramesPerSecond": ("rational", (24000, 1001))}
    attributes |= {"dpx:Transfer": "Logarithmic"}
    source = write_image(tmp_path / f"in.{suffixes[0]}", None, attributes, **WINDOWS)
    spec = simulate_image(identity, source, f"out.{suffixes[1]}").spec()
    assert spec.getattribute("smpte:TimeCode") == TIMECODE[1]
    assert (spec.getattribute("PixelAspectRatio"), spec.getattribute("Orientation")) == (2, 2)
    assert get_windows(spec) == (3, 2, 0, 0, 20, 10)
    if suffixes[1] == "exr":
        assert spec.getattribute("FramesPerSecond") == (24000, 1001)
    else:
        assert spec.getattribute("dpx:FrameRate") == pytest.approx(23.976, abs=1e-3)
        assert spec.getattribute("dpx:Transfer") == "Undefined"


def test_a_dpx_keeps_text_that_is_not_utf_8(identity, tmp_path):
    source = write_image(tmp_path / "in.dpx", None, {"DocumentName": "Cafe"})
    source.write_bytes(source.read_bytes().replace(b"Cafe", "Café".encode("latin-1")))
    for name in "out.dpx", "out.exr", "out.tif", "out.png":
        assert simulate_image(identity, source, name).get_pixels().shape == (4, 8, 3)
    assert "Café".encode("latin-1") in (tmp_path / "out.dpx").read_bytes()


def test_a_format_without_windows_gets_a_warning(identity, tmp_path):
    source = write_image(tmp_path / "in.exr", **WINDOWS)
    assert get_windows(simulate_image(identity, source, "out.tif").spec()) == (3, 2, 0, 0, 20, 10)
    with pytest.warns(LutloomWarning, match="8x4 data window, but not its offset in the 20x10"):
        simulate_image(identity, source, "out.png")


def test_clipped_light_gets_a_warning(identity, tmp_path):
    light = np.full((4, 5, 3), 8.0, np.float32)
    light[0, 0] = 1.0001, 0, 0.5
    with pytest.warns(LutloomWarning, match='in.exr: 95% of the pixels.*in_format="half"'):
        simulate_image(identity, write_image(tmp_path / "in.exr", light), "out.exr")
    halves = lutloom.compile(lutloom.ProcessList(), in_format="half", out_format="half")
    assert simulate_image(halves, tmp_path / "in.exr", "out.exr").get_pixels().max() == 8
    with pytest.warns(LutloomWarning, match="out.dpx: 95% of the pixels are clipped to 0..1"):
        simulate_image(halves, tmp_path / "in.exr", "out.dpx")


@pytest.mark.parametrize(
    ("signal", "stored", "codes", "wide"),
    [
        ("ycbcr709", (235, 128, 128), (940, 512, 512), (60160, 32768, 32768)),
        ("ycbcr709", (16, 128, 128), (64, 512, 512), (4096, 32768, 32768)),
        ("rgb-legal", (235, 16, 100), (940, 64, 400), (60160, 4096, 25600)),
        ("ycbcr709-full", (255, 128, 128), (1023, 512, 512), (65535, 32768, 32768)),
        ("rgb", (255, 128, 0), (1023, 514, 0), (65535, 32928, 0)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*only a DPX is marked")
def test_another_depth_keeps_the_signals_levels(tmp_path, signal, stored, codes, wide):
    video = lutloom.Video(in_signal=signal, out_signal=signal)
    design = lutloom.compile(lutloom.ProcessList(), video=video)
    source = write_image(tmp_path / "in.png", np.array([[stored]], np.uint8))
    assert simulate_image(design, source, "wide.tif").get_pixels("uint16").ravel().tolist() == list(
        wide
    )
    for image in source, tmp_path / "wide.tif":
        simulate_images(design, [image], tmp_path / "out.npy", design.model)
        assert np.load(tmp_path / "out.npy").ravel().tolist() == list(codes)


def test_a_sequence_keeps_its_numbers_and_a_damaged_frame_stops_no_other(identity, tmp_path):
    for number in range(8, 13):
        write_image(tmp_path / f"in.{number:03}.png", np.full((1, 1, 3), number, np.uint8))
    (tmp_path / "in.009.png").write_bytes(b"no picture")
    with pytest.raises(InputError, match=r"(?s)in\.009\.png.*4 of 5 images were simulated"):
        simulate_images(identity, [tmp_path], tmp_path / "a/out.%04d.npy", identity.model)
    actual = {file.name: np.load(file).item(0) for file in (tmp_path / "a").iterdir()}
    assert actual == {f"out.{number:04}.npy": 4 * number for number in (8, 10, 11, 12)}

    excerpt = FrameSelection(tmp_path / "in.###.png", range(10, 12))
    assert simulate_images(identity, [excerpt], tmp_path / "b", identity.model).pixels == 2
    assert sorted(file.name for file in (tmp_path / "b").iterdir()) == ["in.010.png", "in.011.png"]
    with pytest.raises(InputError, match=r"a pattern such as .*one\.%04d\.png"):
        simulate_images(identity, [excerpt], tmp_path / "one.png", identity.model)


def test_ycbcr_in_a_format_without_a_label_gets_a_warning(tmp_path):
    design = lutloom.compile(lutloom.ProcessList(), video=lutloom.Video(out_signal="ycbcr709"))
    with pytest.warns(LutloomWarning, match="out.tif: its channels R, G and B hold Y'"):
        simulate_image(design, write_image(tmp_path / "in.png"), "out.tif")


def test_alpha_and_further_parts_get_one_warning_for_a_sequence(identity, tmp_path):
    specs = [oiio.ImageSpec(2, 2, channels, "half") for channels in (4, 3)]
    for spec, name in zip(specs, ["left", "right"], strict=True):
        spec.attribute("name", name)
    for file in (str(tmp_path / f"in.{number}.exr") for number in (1, 2)):
        image_output = oiio.ImageOutput.create(file)
        assert image_output.open(file, specs) and image_output.write_image(
            np.ones((2, 2, 4), np.float16)
        )
        assert image_output.open(file, specs[1], "AppendSubimage")
        assert image_output.write_image(np.ones((2, 2, 3), np.float16)) and image_output.close()
    with pytest.warns(
        LutloomWarning, match="left out: the channel alpha; the part right"
    ) as caught:
        simulate_images(identity, [tmp_path], tmp_path / "out", identity.model)
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["my clip.mov", "my clip.bin"])
def test_a_movie_gets_the_command_that_makes_frames(identity, tmp_path, name):
    (tmp_path / name).write_bytes(b"\0\0\0\x14ftypqt  ")
    with pytest.raises(InputError, match=rf"ffmpeg -i '.*{name}' .*my clip\.%06d\.dpx'"):
        simulate_images(identity, [tmp_path / name], tmp_path / "out", identity.model)


@pytest.mark.parametrize(
    ("name", "suggestion"), [("x.mov", r"x\.dpx for one or .*x\.%04d\.dpx"), ("x.jpg", "use .dpx")]
)
def test_no_pattern_is_suggested_that_would_be_rejected(identity, tmp_path, name, suggestion):
    write_image(tmp_path / "in.1.png"), write_image(tmp_path / "in.2.png")
    with pytest.raises(InputError, match=suggestion):
        simulate_images(identity, [tmp_path], tmp_path / name, identity.model)
