"""Compares DPX with ffmpeg and ImageMagick. OpenImageIO does not pad lines, so it is not an
oracle.
"""

import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import OpenImageIO as oiio
import pytest

import lutloom
from lutloom import InputError, LutloomWarning
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.signals import VideoSignal
from lutloom.sim.images.codes import read_codes, read_image, write_codes
from lutloom.sim.run.simulate import simulate_images

CASES = Path(__file__).with_name("cases")
WIDTHS = range(5, 9)
PLANAR = {8: "gbrp", 10: "gbrp10le", 12: "gbrp12le", 16: "gbrp16le"}
STORED = {8: "rgb24", 10: "gbrp10le", 12: "gbrp12be", 16: "rgb48le"}
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
needs_magick = pytest.mark.skipif(not shutil.which("identify"), reason="needs ImageMagick")


def generate_noise(bits, width, channels=3):
    return np.random.default_rng([bits, width]).integers(0, 1 << bits, (4, width, channels))


def run_command(*command, data=None):
    return subprocess.run(map(str, command), input=data, capture_output=True, check=True).stdout


def write_with_ffmpeg(path, codes, bits):
    planes = codes[..., [1, 2, 0]].transpose(2, 0, 1).astype("u1" if bits == 8 else "<u2")
    raw = "-f", "rawvideo", "-pix_fmt", PLANAR[bits], "-s", f"{codes.shape[1]}x{len(codes)}"
    run_command("ffmpeg", *raw, "-i", "-", "-pix_fmt", STORED[bits], path, data=planes.tobytes())
    return path


def read_with_ffmpeg(path, bits):
    data = run_command("ffmpeg", "-i", path, "-f", "rawvideo", "-pix_fmt", PLANAR[bits], "-")
    planes = np.frombuffer(data, "u1" if bits == 8 else "<u2").reshape(3, 4, -1)
    return planes.transpose(1, 2, 0)[..., [2, 0, 1]]


def write_with_magick(path, codes, bits, *options):
    wide = np.rint(codes * 65535 / ((1 << bits) - 1)).astype("<u2")
    kind = {1: "gray", 3: "rgb", 4: "rgba"}[codes.shape[2]]
    raw = "-size", f"{codes.shape[1]}x{len(codes)}", "-depth", 16, "-endian", "LSB", f"{kind}:-"
    run_command("convert", *raw, "-depth", bits, *options, path, data=wide.tobytes())
    return path


def read_with_magick(path, bits):
    data = run_command(
        "convert", path, "-set", "colorspace", "sRGB", "-depth", 16, "-endian", "LSB", "rgb:-"
    )
    return np.rint(np.frombuffer(data, "<u2").reshape(4, -1, 3) / 65535 * ((1 << bits) - 1))


@pytest.mark.slow
@needs_ffmpeg
@pytest.mark.parametrize("bits", PLANAR)
def test_a_round_trip_through_ffmpeg(tmp_path, bits):
    design = lutloom.compile(lutloom.ProcessList(), in_bits=bits, out_bits=bits)
    for width in WIDTHS:
        source = write_with_ffmpeg(tmp_path / f"{width}.dpx", generate_noise(bits, width), bits)
        simulate_images(design, [source], tmp_path / "out.dpx", design.model)
        np.testing.assert_array_equal(
            read_with_ffmpeg(tmp_path / "out.dpx", bits), generate_noise(bits, width)
        )
        # ffmpeg would also take lines that are not padded.
        data = (tmp_path / "out.dpx").read_bytes()
        offset, size = struct.unpack_from(f"{'<>'[data[:4] == b'SDPX']}4xI8xI", data)
        assert size == len(data) and (size - offset) % (4 * len(generate_noise(bits, width))) == 0


@pytest.mark.slow
@needs_magick
@pytest.mark.parametrize("bits", PLANAR)
def test_files_are_exchanged_with_imagemagick(tmp_path, bits):
    codes, file = create_port("in", "int", bits), tmp_path / "x.dpx"
    for width in WIDTHS:
        write_codes(file, generate_noise(bits, width), codes)
        np.testing.assert_array_equal(read_with_magick(file, bits), generate_noise(bits, width))
        # At 10 and 12 bits it rounds by up to 2 codes, and packs RGBA as no other program does.
        is_unpacked = bits in (8, 16)
        for channels, order in (3, "MSB"), (4 if is_unpacked else 3, "LSB"):
            expected = generate_noise(bits, width, channels)
            write_with_magick(file, expected, bits, "-endian", order)
            assert np.abs(read_codes(file, codes) - expected[..., :3]).max() <= (
                0 if is_unpacked else 2
            )


def write_with_oiio(path, codes, bits, **attributes):
    spec = oiio.ImageSpec(codes.shape[1], len(codes), codes.shape[2], "uint16")
    spec.set_format("uint8" if bits == 8 else "uint16")
    for name, value in ({"oiio:BitsPerSample": bits} | attributes).items():
        spec.attribute(name, value)
    image_output = oiio.ImageOutput.create("dpx")
    wide = np.rint(codes * 65535 / ((1 << bits) - 1)).astype(np.uint16)
    assert (
        image_output.open(str(path), spec)
        and image_output.write_image(wide)
        and image_output.close()
    )
    return path


@pytest.mark.parametrize("bits", PLANAR)
@pytest.mark.parametrize("packing", ["Packed", "Filled, method A", "Filled, method B"])
def test_lines_without_padding_and_every_packing(tmp_path, bits, packing):
    for width in WIDTHS:
        codes = generate_noise(bits, width)
        file = write_with_oiio(tmp_path / "x.dpx", codes, bits, **{"dpx:Packing": packing})
        np.testing.assert_array_equal(read_codes(file, create_port("in", "int", bits)), codes)


def test_padded_lines_even_before_other_data(tmp_path):
    port_8_bit = create_port("in", "int", 8)
    expected, padded = (
        read_codes(CASES / "padded_lines.png", port_8_bit),
        CASES / "padded_lines.dpx",
    )
    np.testing.assert_array_equal(read_codes(padded, port_8_bit), expected)
    (tmp_path / "x.dpx").write_bytes(padded.read_bytes() + bytes(999))
    np.testing.assert_array_equal(read_codes(tmp_path / "x.dpx", port_8_bit), expected)
    unpadded = write_with_oiio(tmp_path / "x.dpx", expected, 8)
    unpadded.write_bytes(unpadded.read_bytes() + bytes(999))
    with pytest.warns(LutloomWarning, match="whether its lines are padded"):
        np.testing.assert_array_equal(read_codes(unpadded, port_8_bit), expected)


def set_packing_field(file, packing):
    data = bytearray(file.read_bytes())
    struct.pack_into("<>"[data[:4] == b"SDPX"] + "H", data, 804, packing)
    file.write_bytes(data)
    return file


@needs_ffmpeg
@pytest.mark.parametrize("bits", [10, 12])
def test_a_header_that_names_the_wrong_packing(tmp_path, bits):
    codes, file = create_port("in", "int", bits), tmp_path / "x.dpx"
    write_with_ffmpeg(file, generate_noise(bits, 40), bits)
    with pytest.warns(LutloomWarning, match="size of a filled one"):
        np.testing.assert_array_equal(
            read_codes(set_packing_field(file, 0), codes), generate_noise(bits, 40)
        )
    with pytest.warns(LutloomWarning, match="padding bits show method A"):
        np.testing.assert_array_equal(
            read_codes(set_packing_field(file, 2), codes), generate_noise(bits, 40)
        )
    data = file.read_bytes()
    order, size = "<>"[data[:4] == b"SDPX"], 4 * 40 * (4 if bits == 10 else 6)
    words = np.frombuffer(data[-size:], order + ("u4" if bits == 10 else "u2"))
    file.write_bytes(data[:-size] + (words >> (bits - 8)).astype(words.dtype).tobytes())
    with pytest.raises(InputError, match="padding bits suggest B"):
        read_codes(set_packing_field(file, 1), codes)


def test_a_grey_scan_with_unpadded_lines(tmp_path):
    expected = generate_noise(10, 7, 1)
    data = bytearray(
        write_with_oiio(tmp_path / "x.dpx", expected.reshape(1, -1, 1), 10).read_bytes()
    )
    struct.pack_into("<>"[data[:4] == b"SDPX"] + "II", data, 772, 7, len(expected))
    (tmp_path / "x.dpx").write_bytes(data)
    with pytest.warns(LutloomWarning, match="read as unpadded"):
        actual = read_codes(tmp_path / "x.dpx", create_port("in", "int", 10))
    np.testing.assert_array_equal(actual, expected.repeat(3, axis=2))


@pytest.mark.parametrize("name", ["short_header.dpx", "padded_lines.dpx"])
@pytest.mark.parametrize("suffix", [".exr", ".dpx", ".tif", ".png"])
def test_a_short_header_gives_no_metadata(tmp_path, name, suffix):
    port_10_bit = create_port("in", "int", 10)
    codes, metadata = read_image(CASES / name, port_10_bit)
    write_codes(tmp_path / f"x{suffix}", codes, port_10_bit, metadata=metadata)
    spec = oiio.ImageBuf(str(tmp_path / f"x{suffix}")).spec()
    unexpected_names = (
        "smpte:TimeCode",
        "FramesPerSecond",
        "dpx:FrameRate",
        "dpx:SlateInfo",
        "dpx:HeldCount",
    )
    assert {
        name: spec.getattribute(name) for name in unexpected_names if spec.getattribute(name)
    } == {}
    assert spec.get_float_attribute("PixelAspectRatio", 1) == 1


@pytest.mark.parametrize("name", ["ycbcr709", "ycbcr2020-full"])
def test_ycbcr_is_marked_as_such(tmp_path, name):
    signal, port_10_bit, file = (
        VideoSignal.parse(name),
        create_port("in", "int", 10),
        tmp_path / "x.dpx",
    )
    rgb = generate_noise(10, 5)
    codes = port_10_bit.encode(signal.build_encoder(10)(rgb / 1023))
    write_codes(file, codes, port_10_bit, signal)
    hints = oiio.ImageSpec()
    hints.attribute("oiio:RawColor", 1)
    image_input = oiio.ImageInput.open(str(file), hints)
    assert image_input.spec().getattribute("dpx:ImageDescriptor") == "CbYCr"
    np.testing.assert_array_equal(image_input.read_image("uint16") >> 6, codes[..., [1, 0, 2]])
    np.testing.assert_array_equal(read_codes(file, port_10_bit, signal), codes)
    with pytest.warns(LutloomWarning, match=f"taken as {signal} and converted to rgb"):
        np.testing.assert_allclose(read_codes(file, port_10_bit), rgb, atol=2)
    with pytest.warns(LutloomWarning, match=f"marked as {signal}"):
        read_codes(file, port_10_bit, VideoSignal.parse("ycbcr709-full"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:1000], "ends inside its header"),
        (lambda data: data[:-100], "last 100 bytes are missing"),
        (lambda data: data[:803] + b"\x0b" + data[804:], "of 11 bits"),
        (lambda data: data[:800] + b"\x09" + data[801:], "descriptor 9"),
        (lambda data: data[:772] + b"\xff" * 8 + data[780:], "at most"),
    ],
)
def test_a_damaged_file_is_rejected(tmp_path, change, message):
    (tmp_path / "x.dpx").write_bytes(change((CASES / "short_header.dpx").read_bytes()))
    with pytest.raises(InputError, match=f"x.dpx: .*{message}"):
        read_codes(tmp_path / "x.dpx", create_port("in", "int", 10))
