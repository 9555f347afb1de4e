"""Formats a frame's header, or all the headers of a clip, as text."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict

from ...base.errors import InputError
from ...base.output import PathLike
from ...base.plural import format_count
from ...base.printable import sanitise_text
from ...base.sequence import find_frames, format_frame_numbers
from .colour import CDL_MODES, ND_FILTERS, get_colour_matrix, get_exposure_index
from .frame import check_frame_complete, get_bayer_order, get_packing, get_settings
from .header import SUFFIXES, RawHeader, format_path_prefix, read_header

_MISSING_TEXT = "not filled in"
_MAX_LISTED_VALUES = 5  # of one field that changes in a clip
_ORIENTATIONS = {0: "as recorded", 1: "flipped horizontally", 12: "flipped both ways"}


def describe_header(header: RawHeader) -> str:
    """Return every value of `header`, the defaults for missing ones, and any errors, as a table."""
    return _format_table(f"{format_path_prefix(header)}ARRIRAW frame", _list_header_rows(header))


def describe_clip(clip: PathLike) -> str:
    """Return a table of the headers in a directory or a file pattern.

    A value that not all frames share is listed with its frame numbers.
    """
    files = find_frames(clip, SUFFIXES)
    frames_by_value: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, file in files.items():
        try:
            rows = _list_header_rows(read_header(file))
        except InputError as error:
            rows = [("Problem", str(error).removeprefix(f"{sanitise_text(str(file))}: "))]
        for label, value in rows:
            frames_by_value[label][value].append(number)
    readable_count = sum(map(len, frames_by_value.get("Camera", {}).values()))
    rows = [("Frames", format_frame_numbers(files))]
    for label in sorted(frames_by_value, key=lambda label: (label == "Problem", label == "Note")):
        values = frames_by_value[label]
        if label == "Timecode" and (codes := [code for code in values if code != _MISSING_TEXT]):
            rows.append((label, " to ".join(dict.fromkeys([codes[0], codes[-1]]))))
            continue
        listed_values = values if label == "Problem" else list(values)[:_MAX_LISTED_VALUES]
        for value in listed_values:
            numbers = values[value]
            is_common = len(numbers) == (len(files) if label == "Problem" else readable_count)
            frame_label = (
                f"frame{'s' if len(numbers) > 1 else ''} {format_frame_numbers(numbers)}: "
            )
            rows.append((label, value if is_common else frame_label + value))
        if len(values) > len(listed_values):
            rows.append(
                (label, f"and {format_count(len(values) - len(listed_values), 'more values')}")
            )
    count = format_count(len(files), "frames")
    return _format_table(f"{sanitise_text(str(clip))}: ARRIRAW clip of {count}", rows)


def _format_table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"  {label:16} {value}" for label, value in rows)])


def _list_header_rows(header: RawHeader) -> list[tuple[str, str]]:
    """Return the label and text of each value of `header`, followed by its warnings and errors."""
    errors: dict[str, None] = {}  # an ordered set

    def try_value(compute_value: Callable[[], object]) -> object:
        try:
            return compute_value()
        except InputError as error:
            errors[str(error).removeprefix(format_path_prefix(header))] = None

    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        try_value(lambda: check_frame_complete(header))
        try_value(lambda: get_exposure_index(header))
        bayer = try_value(lambda: get_bayer_order(header))
        packing = try_value(lambda: get_packing(header))
        matrix = try_value(lambda: "; ".join(map(_format_numbers, get_colour_matrix(header))))
        ports = try_value(
            lambda: " ".join(f"{k}={v}" for k, v in asdict(get_settings(header)).items()),
        )
    notes = dict.fromkeys(
        str(warning.message).removeprefix(format_path_prefix(header)) for warning in caught_warnings
    )
    size = f"{header.data_size:,} bytes " if header.data_size else ""
    applied = " (already applied)" if header.balanced else ""
    assumed = " (assumed)" if header.bayer is None else ""
    from_tables = " (from the tables)" if header.matrix is None else ""
    rows = [
        ("Camera", sanitise_text(header.family)),
        ("Size", header.size and "{}x{}".format(*header.size)),
        ("Active area", header.active_area and "{2}x{3} at {0}, {1}".format(*header.active_area)),
        ("Image data", header.data_offset and f"{size}from byte {header.data_offset:,}"),
        ("Packing", packing),
        ("Bayer order", bayer and f"{bayer}{assumed}"),
        ("Temperature", header.kelvin and f"{header.kelvin:g} K, tint {header.tint:g}"),
        ("White balance", header.white_balance and _format_numbers(header.white_balance) + applied),
        ("Exposure index", header.exposure_index),
        ("ND filter", _format_enum(ND_FILTERS, header.nd_filter)),
        ("Matrix", matrix and f"[{matrix}]{from_tables}"),
        ("CDL", _format_cdl(header)),
        ("Orientation", _ORIENTATIONS.get(header.orientation, f"unknown ({header.orientation})")),
        ("Squeeze", header.squeeze and f"{header.squeeze:.4g}"),
        ("Frame rate", header.frame_rate and f"{header.frame_rate:g} frames a second"),
        ("Timecode", header.timecode),
        *([("Front end ports", ports)] if ports else []),
        *(("Note", note) for note in notes),
        *(("Problem", error_text) for error_text in errors),
    ]
    return [(label, str(value or _MISSING_TEXT)) for label, value in rows]


def _format_numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value:.7g}" for value in values)


def _format_enum(names: Sequence[str], number: int) -> str:
    """Return `names[number]`, or a placeholder if `number` is out of range."""
    return names[number] if 0 <= number < len(names) else f"unknown type {number}"


def _format_cdl(header: RawHeader) -> str:
    mode, values = _format_enum(CDL_MODES, header.cdl_mode), header.cdl
    if values is None:
        return mode
    slope, offset, power = (_format_numbers(values[index : index + 3]) for index in (1, 4, 7))
    return f"{mode}: slope {slope}, offset {offset}, power {power}, saturation {values[0]:.7g}"
