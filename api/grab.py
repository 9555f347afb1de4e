"""Defines the public function that saves a frame of a box's input."""

from pathlib import Path

from ..base.output import PathLike
from ..gen.ir.ports import create_port
from ..gen.ir.signals import VideoSignal
from ..hw.box.uart import DEFAULT_BAUD
from ..live.client import Box
from ..live.grab import Frame
from ..live.link import TIMEOUT_S
from ..sim.images.codes import check_writable, write_codes

CODE_SUFFIXES = (".dpx", ".npy")  # the formats that hold any signal's own codes
DECODED_BITS = 16


def grab(
    output: PathLike, *, port: str, baud: int = DEFAULT_BAUD, timeout_s: float = TIMEOUT_S
) -> Frame:
    """Reads a reduced frame of a running box's input, and writes it as an image.

    Parameters
    ----------
    output : path
        A DPX or `.npy` file receives the input's own codes. A PNG, TIFF or EXR file receives
        full-range R'G'B', converted if the box was built for another signal.
    port, baud, timeout_s
        As for `Box`.

    Returns
    -------
    Frame
        The frame, as `Box.grab` returns it.

    Raises
    ------
    InputError
        If the port cannot be opened, or the image cannot be written.
    LinkError
        As for `Box.grab`. Nothing is written.
    """
    check_writable(output)
    with Box(port, baud=baud, timeout_s=timeout_s) as box:
        frame = box.grab()
    codes, signal = frame.codes, VideoSignal.parse(frame.signal)
    image_port = create_port("in", "int", frame.bits)
    if not (signal.is_full_range_rgb or Path(output).suffix.lower() in CODE_SUFFIXES):
        rgb = signal.build_decoder(frame.bits)(image_port.decode(codes))
        image_port, signal = create_port("in", "int", DECODED_BITS), VideoSignal()
        codes = image_port.encode(rgb)
    write_codes(output, codes, image_port, signal)
    return frame
