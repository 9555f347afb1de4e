"""Reads and corrects the pixel data of DPX files, as SMPTE ST 268 lays it out.

OpenImageIO reads and writes the rest of the header. It does not end each line on a 32-bit word, as
the standard, ffmpeg and ImageMagick do, and it misreads the pixels after a short header as header
fields.
"""

import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError, LutloomWarning
from ...gen.ir.signals import LEGAL_BLACK_CODE, LUMA_STEPS, VideoSignal

BYTE_ORDER_BY_MAGIC = {b"SDPX": ">", b"XPDS": "<"}
CBYCR_ORDER = [1, 0, 2]  # in which Y, Cb and Cr are stored
# Of the header, without and with its industry part.
_GENERIC_HEADER_BYTES, _FULL_HEADER_BYTES = 1664, 2048
_UNDEFINED = 0xFFFFFFFF
# The byte offsets of header fields.
_DATA_OFFSET_FIELD, _FILE_SIZE_FIELD, _USER_SIZE_FIELD, _NAME_FIELD = 4, 16, 32, 36
_ORIENTATION_FIELD, _ELEMENT_COUNT_FIELD, _ELEMENTS_FIELD = 768, 770, 780
_NAME_BYTES, _ELEMENT_BYTES, _MAX_ELEMENTS = 100, 72, 8
_ELEMENT_FORMAT = "IIfIfBBBBHHII"  # the fields of `_ImageElement`
_ORIENTATIONS = {1: 0, 2: 1, 3: 3, 4: 2, 5: 4, 6: 5, 7: 7, 8: 6}  # by TIFF's
_CBYCR = 102
# The samples that repeat along a line, by descriptor. With two of Y they make two pixels.
_DESCRIPTORS = {
    **{0: "Y", 1: "R", 2: "G", 3: "B", 4: "A", 6: "Y", 8: "Z"},
    **{50: "R G B", 51: "R G B A", 52: "A B G R"},
    **{100: "Cb Y Cr Y", 101: "Cb Y A Cr Y A", _CBYCR: "Cb Y Cr", 103: "Cb Y Cr A"},
}
_COLORIMETRIC = {6: "ycbcr709", 7: "ycbcr601", 8: "ycbcr601", 14: "ycbcr2020"}
_COLOUR_DIFFERENCE = 7
_UNSUPPORTED_DESCRIPTORS = {_COLOUR_DIFFERENCE: "separate Cb and Cr", 9: "composite video"}
_PACKED, _FILLED_HIGH, _FILLED_LOW = range(3)  # the last two are the standard's methods A and B
_UNPACKED_DTYPES = {8: "u1", 16: "u2", 32: "f4", 64: "f8"}  # the depths that need no packing


class _ImageElement(NamedTuple):
    """The header of one of a file's up to eight image elements, each of one or more channels."""

    signed: int
    low_code: int
    low_quantity: float
    high_code: int
    high_quantity: float
    descriptor: int
    transfer: int
    colorimetric: int
    bits: int
    packing: int
    encoding: int
    offset: int
    line_padding: int

    def count_line_bytes(self, sample_count: int) -> int:
        """Return the size in bytes of a line of `sample_count` samples, without end-of-line
        padding.
        """
        if self.bits in _UNPACKED_DTYPES:
            return sample_count * self.bits // 8
        if self.packing == _PACKED:
            return 4 * -(-sample_count * self.bits // 32)
        return 4 * -(-sample_count // 3) if self.bits == 10 else 2 * sample_count


class DpxFile:
    """The contents of a DPX file. Raises an InputError if its header is truncated."""

    def __init__(self, path: Path) -> None:
        self.path, self._data = path, path.read_bytes()
        self._byte_order = BYTE_ORDER_BY_MAGIC[self._data[:4]]
        if len(self._data) < _GENERIC_HEADER_BYTES:
            raise self._create_error("the image is damaged: it ends inside its header")
        (self._data_offset,) = self._unpack_fields("I", _DATA_OFFSET_FIELD)
        element_count, self.width, self.height = self._unpack_fields("HII", _ELEMENT_COUNT_FIELD)
        element_count = element_count if 0 < element_count <= _MAX_ELEMENTS else 1
        self._elements = [
            _ImageElement(
                *self._unpack_fields(_ELEMENT_FORMAT, _ELEMENTS_FIELD + index * _ELEMENT_BYTES)
            )
            for index in range(element_count)
        ]
        self._elements[0] = self._elements[0]._replace(offset=self._data_offset)  # often undefined
        if not (self.width and self.height and self._data_offset >= _GENERIC_HEADER_BYTES):
            raise self._create_error("the image is damaged: its header gives no size or no pixels")

    def _unpack_fields(self, struct_format: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack_from(self._byte_order + struct_format, self._data, offset)

    def _create_error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", LutloomWarning, stacklevel=1)

    def get_full_header(self) -> bytes:
        """Return the bytes before the pixels, with the fields that a short header lacks as
        undefined.
        """
        header = bytearray(self._data[: self._data_offset].ljust(_FULL_HEADER_BYTES, b"\xff"))
        if self._unpack_fields("I", _USER_SIZE_FIELD)[0] > len(header) - _FULL_HEADER_BYTES:
            struct.pack_into("I", header, _USER_SIZE_FIELD, 0)
        return bytes(header)

    @property
    def bits(self) -> int | None:
        """The bit depth of the samples, or None if they are floats."""
        return bits if (bits := self._elements[0].bits) <= 16 else None

    @property
    def ycbcr(self) -> VideoSignal:
        """The coding of Y'CbCr samples, which is legal-range Rec.709 unless the header differs."""
        first = self._elements[0]
        is_full_range = (first.low_code, first.high_code) == (0, (1 << first.bits) - 1)
        return VideoSignal(
            _COLORIMETRIC.get(first.colorimetric, "ycbcr709"), legal=not is_full_range
        )

    def read_channels(self) -> dict[str, np.ndarray]:
        """Return each channel's stored samples by name, in the shape `(height, width)`."""
        channels: dict[str, np.ndarray] = {}
        for number, element in enumerate(self._elements, 1):
            names = _DESCRIPTORS.get(element.descriptor, "").split()
            is_incompatible = channels.keys() & set(names) or element.bits != self._elements[0].bits
            if (
                channels
                and (is_incompatible or not names)
                and element.descriptor != _COLOUR_DIFFERENCE
            ):
                channels[f"element {number}"] = np.empty(0)
                continue
            if not names:
                name = _UNSUPPORTED_DESCRIPTORS.get(element.descriptor, "user-defined or reserved")
                message = f"cannot read a DPX with the descriptor {element.descriptor} ({name})"
                raise self._create_error(message)
            pixels_per_group = max(names.count("Y"), 1)
            group_count = -(-self.width // pixels_per_group)
            samples = self._read_samples(element, group_count * len(names), len(names) == 1)
            samples = samples.reshape(self.height, group_count, len(names))
            for name in names:
                channel = samples[
                    ..., [index for index, sample_name in enumerate(names) if sample_name == name]
                ]
                # 4:2:2 chroma repeats.
                channel = np.broadcast_to(channel, (self.height, group_count, pixels_per_group))
                channels[name] = channel.reshape(self.height, -1)[:, : self.width]
        return channels

    def _read_samples(
        self, element: _ImageElement, sample_count: int, is_single_channel: bool
    ) -> np.ndarray:
        """Return `sample_count` samples from each line of `element`, correcting a mislabelled
        layout.

        A single channel fills each word from the opposite end.
        """
        bits, packing = element.bits, element.packing
        if element.encoding == 1 or element.signed == 1:
            raise self._create_error("cannot read a DPX that is run-length encoded, or signed")
        if bits not in _UNPACKED_DTYPES and (bits not in (10, 12) or packing > _FILLED_LOW):
            raise self._create_error(f"cannot read a DPX of {bits} bits with packing {packing}")
        available_bytes, row_count = self._count_available_bytes(element), self.height
        filled = element._replace(packing=_FILLED_HIGH)
        if (
            element.count_line_bytes(sample_count) * row_count
            < available_bytes
            == filled.count_line_bytes(sample_count) * row_count
        ):
            self._warn("its header says that it is packed, but it has the size of a filled one")
            return self._read_samples(filled, sample_count, is_single_channel)
        has_padding = (
            element.count_line_bytes(sample_count * row_count)
            < element.count_line_bytes(sample_count) * row_count
        )
        if has_padding and self._is_unpadded(element, sample_count, is_single_channel):
            # As film scanners write it: a line starts inside a word.
            sample_count, row_count = sample_count * row_count, 1
            self._warn("its lines do not start on a word boundary; they are read as unpadded")
        lines = self._read_lines(element, sample_count, row_count, is_single_channel)
        return self._unpack_samples(
            self._correct_packing(element, lines), lines, sample_count, is_single_channel
        )

    def _is_unpadded(self, element: _ImageElement, count: int, is_single_channel: bool) -> bool:
        """Return whether a line of `count` samples starts in the last word of the previous line.

        No header field states this, and other data may follow the pixels. A padded file has zeros
        at the end of each line, and the wrong layout shears the image.
        """
        row_count, size, stride = (
            self.height,
            self._count_available_bytes(element),
            element.count_line_bytes(count),
        )
        unpadded_size, padded_size = element.count_line_bytes(count * row_count), stride * row_count
        if size < unpadded_size or element.line_padding not in (0, _UNDEFINED):
            return size == unpadded_size
        data = np.frombuffer(self._data, np.uint8, min(size, padded_size), element.offset)
        lines = data[: len(data) // stride * stride].reshape(-1, stride)
        if element.packing == _PACKED:
            used_bits = count * element.bits % 32
            padding = lines[:, -4:].copy().view(self._byte_order + "u4") >> used_bits
        else:
            padding = self._unpack_samples(element, lines[:, -4:].copy(), 3, is_single_channel)[
                :, count % 3 :
            ]
        has_zero_padding = not padding.any()
        has_filler = bool((data[unpadded_size:] == data[-1]).all())
        if size == unpadded_size and not has_zero_padding:
            return True
        if has_zero_padding and not has_filler:
            return False
        if size < padded_size:  # it is either unpadded or truncated
            declared_size = self._unpack_fields("I", _FILE_SIZE_FIELD)[0]
            return not len(self._data) < declared_size < _UNDEFINED
        padded, unpadded = (
            _measure_roughness(
                self._unpack_samples(element, words, length, is_single_channel).reshape(
                    row_count, count
                )
            )
            for words, length in ((lines, count), (data[None, :unpadded_size], count * row_count))
        )
        if has_filler and not has_zero_padding:
            return unpadded < 1.25 * padded
        if unpadded < 0.95 * padded:
            return True
        if padded <= 0.95 * unpadded or has_zero_padding or size == padded_size:
            return False
        raise self._create_error(
            "neither its size nor its pixels show whether its lines are padded"
        )

    def _correct_packing(self, element: _ImageElement, lines: np.ndarray) -> _ImageElement:
        """Return `element` with the filling method, A or B, that the padding bits show."""
        if element.bits in _UNPACKED_DTYPES or element.packing == _PACKED:
            return element
        word_type, used_bits, padding_bits = ("u2", 12, 4) if element.bits == 12 else ("u4", 30, 2)
        words = lines.view(self._byte_order + word_type)
        low, high = words & ((1 << padding_bits) - 1), words >> used_bits
        declared, other = (low, high) if element.packing == _FILLED_HIGH else (high, low)
        if not declared.any():
            return element
        if element.packing == _FILLED_LOW and not other.any():
            self._warn("its header names filling method B, but its padding bits show method A")
            return element._replace(packing=_FILLED_HIGH)
        if not other.any() and declared.min() != declared.max():
            # A dark image with data in its padding bits has the same pattern.
            raise self._create_error(
                "its header names filling method A, but its padding bits suggest B"
            )
        self._warn("its padding bits are not 0, and are ignored")
        return element

    def _unpack_samples(
        self, element: _ImageElement, lines: np.ndarray, sample_count: int, is_single_channel: bool
    ) -> np.ndarray:
        """Unpack `sample_count` samples from each row of bytes in `lines`."""
        bits, packing = element.bits, element.packing
        if bits in _UNPACKED_DTYPES:
            return lines.view(self._byte_order + _UNPACKED_DTYPES[bits]).astype(
                _UNPACKED_DTYPES[bits]
            )
        mask, is_filled_high = (1 << bits) - 1, packing == _FILLED_HIGH
        words = lines.view(self._byte_order + ("u2" if bits == 12 and packing != _PACKED else "u4"))
        if packing == _PACKED:  # one stream of bits, from the lowest of each word
            stream = np.pad(words.astype("<u4").view(np.uint8), [(0, 0), (0, 1)])
            byte, shift = np.divmod(np.arange(sample_count) * bits, 8)
            pairs = stream[:, byte] | (stream[:, byte + 1].astype(np.uint16) << 8)
            return (pairs >> shift.astype(np.uint16)) & mask
        shifts = (0,) if bits == 12 else (0, 10, 20) if is_single_channel else (20, 10, 0)
        used_bits = bits * len(shifts)
        padding_bits = 8 * words.itemsize - used_bits
        parts = [
            (words >> (shift + padding_bits * is_filled_high)).astype(np.uint16) & mask
            for shift in shifts
        ]
        return np.stack(parts, axis=-1).reshape(len(lines), -1)[:, :sample_count]

    def _count_available_bytes(self, element: _ImageElement) -> int:
        """Return the number of bytes from the element's pixels to the next element or the file's
        end.
        """
        later_offsets = (other.offset for other in self._elements if other.offset > element.offset)
        return min([len(self._data), *later_offsets]) - element.offset

    def _read_lines(
        self, element: _ImageElement, sample_count: int, row_count: int, is_single_channel: bool
    ) -> np.ndarray:
        """Return the bytes of each line of `sample_count` samples, without padding.

        No field states whether lines end on a word. The file's size shows it if the padding is
        zero. Otherwise, other data may follow the pixels, and the smoothest layout is selected.
        """
        available_bytes, length = (
            self._count_available_bytes(element),
            element.count_line_bytes(sample_count),
        )
        padding = 0 if element.line_padding == _UNDEFINED else element.line_padding
        aligned = length + (-length % 4)
        strides = dict.fromkeys([aligned + padding, length + padding, aligned, length])
        possible_strides = [stride for stride in strides if stride * row_count <= available_bytes]
        if not possible_strides:
            missing_bytes = length * row_count - available_bytes
            raise self._create_error(
                f"the image is damaged: its last {missing_bytes:,} bytes are missing"
            )

        def get_lines(stride: int) -> np.ndarray:
            data = np.frombuffer(self._data, np.uint8, stride * row_count, element.offset)
            return data.reshape(row_count, stride)

        def score_stride(stride: int) -> float:
            samples = self._unpack_samples(
                element, get_lines(stride)[:, :length].copy(), sample_count, is_single_channel
            )
            return _measure_roughness(samples) * (0.95 if stride in exact_strides else 1)

        exact_strides = [
            stride for stride in possible_strides if stride * row_count == available_bytes
        ]
        stride = (exact_strides or possible_strides)[0]
        if possible_strides[1:] and (not exact_strides or get_lines(stride)[:, length:].any()):
            stride = min(possible_strides, key=score_stride)
        if stride not in exact_strides and stride % 4:
            self._warn("its size does not show whether its lines are padded; assuming no padding")
        return np.ascontiguousarray(get_lines(stride)[:, :length])


def _measure_roughness(samples: np.ndarray) -> float:
    """Return the sum of the absolute differences between vertically adjacent samples."""
    with np.errstate(all="ignore"):  # misaligned floats can have any value
        return float(np.nansum(np.abs(np.diff(samples.astype(np.float32), axis=0)), dtype=float))


def correct_written_file(file: Path, spec: Any, signal: VideoSignal) -> None:
    """Correct a file that OpenImageIO has written as RGB from `spec`, and label any Y'CbCr
    `signal`.

    OpenImageIO stores the whole temporary path as the file's name, exchanges the orientations
    "flipped vertically" and "flipped both ways" (in version 3.2), and does not pad the lines.
    """
    with file.open("r+b") as stream:
        header = bytearray(stream.read(_GENERIC_HEADER_BYTES))
        order = BYTE_ORDER_BY_MAGIC[bytes(header[:4])]
        name = file.name.encode("ascii", "replace")[: _NAME_BYTES - 1]
        orientation = _ORIENTATIONS.get(spec.get_int_attribute("Orientation", 1), 0)
        struct.pack_into(f"{_NAME_BYTES}s", header, _NAME_FIELD, name)
        struct.pack_into(order + "H", header, _ORIENTATION_FIELD, orientation)
        element = _ImageElement(
            *struct.unpack_from(order + _ELEMENT_FORMAT, header, _ELEMENTS_FIELD)
        )
        if not signal.is_rgb:
            struct.pack_into(
                order + _ELEMENT_FORMAT, header, _ELEMENTS_FIELD, *_mark_as_ycbcr(element, signal)
            )
        length = element.count_line_bytes(3 * spec.width)
        if length % 4:
            stream.seek(element.offset)
            lines = np.frombuffer(stream.read(length * spec.height), np.uint8).reshape(-1, length)
            stream.seek(element.offset)
            stream.write(np.pad(lines, [(0, 0), (0, -length % 4)]).tobytes())
            struct.pack_into(order + "I", header, _FILE_SIZE_FIELD, stream.truncate())
        stream.seek(0)
        stream.write(header)


def _mark_as_ycbcr(element: _ImageElement, signal: VideoSignal) -> _ImageElement:
    """Return `element` marked as Y'CbCr, with the matrix and the levels of `signal`."""
    colorimetric = next(code for code, name in _COLORIMETRIC.items() if name == signal.encoding)
    low, high = 0, (1 << element.bits) - 1
    if signal.legal:
        low, high = (
            level << (element.bits - 8)
            for level in (LEGAL_BLACK_CODE, LEGAL_BLACK_CODE + LUMA_STEPS)
        )
    return element._replace(
        descriptor=_CBYCR, colorimetric=colorimetric, low_code=low, high_code=high
    )
