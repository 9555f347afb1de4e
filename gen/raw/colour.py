"""Steps 4 to 6 of SMPTE RDD 31 as a ProcessList, whose input is sensor RGB with 65535 as 1.0."""

import math

import numpy as np

from ...base.errors import InputError
from ...hw.raw.settings import SENSOR_BLACK, SENSOR_SPAN
from ..formats.log_c import EXPOSURE_INDICES, compute_full_scale_exposure, create_log_c_nodes
from ..ir.nodes import CDL, Matrix, Node, Range
from ..ir.ports import IntPort
from ..ir.processlist import ProcessList
from ..ir.steps import Floats
from .header import RawHeader, create_field_error, format_path_prefix, warn_about_header
from .tables import MATRICES, ND_MATRICES

SENSOR_PORT = IntPort(SENSOR_SPAN, SENSOR_SPAN.high)
CDL_MODES = ("none", "ALEXA look", "video", "Log C")
VIDEO_CDL_MODES = (1, 2)
ND_FILTERS = ("none", "ALEXA Studio ND Type 1")


def log_c(header: RawHeader) -> ProcessList:
    """Return the look from sensor RGB to Log C in ARRI Wide Gamut: steps 4 to 6 of SMPTE RDD 31.

    Parameters
    ----------
    header : RawHeader
        Gives the exposure index, and the matrix or the colour temperature.

    Returns
    -------
    ProcessList
        It takes sensor RGB with 65535 as 1.0. Nothing is rounded or clamped on the way. Above
        EI 1600 the curve has ARRI's shoulder, which brings the sensor's clipping level down to 1.

    Raises
    ------
    InputError
        If one of those values is missing or unusable.

    Warns
    -----
    LutloomWarning
        If the colour temperature lies outside the table of matrices.
    """
    exposure_index, matrix, black = (
        get_exposure_index(header),
        get_colour_matrix(header),
        SENSOR_BLACK / SENSOR_SPAN.high,
    )
    nodes: list[Node] = [
        Matrix(matrix, black * (1 - matrix.sum(axis=1)), name="to wide gamut"),
        Range(
            black,
            black + 1,
            0,
            compute_full_scale_exposure(exposure_index),
            clamp=False,
            name="exposure",
        ),
        *create_log_c_nodes(exposure_index),
    ]
    source = "a given matrix" if header.matrix is not None else f"{header.kelvin:g} K"
    return ProcessList(
        nodes,
        f"ARRIRAW to Log C at EI {exposure_index}",
        f"Steps 4 to 6 of SMPTE RDD 31, for {source}.",
        input_descriptor="ARRIRAW sensor RGB",
        output_descriptor="ARRI Log C, ARRI Wide Gamut 3",
        source_files=(header.path.absolute(),) if header.path else (),
    )


def get_exposure_index(header: RawHeader) -> int:
    """Return the header's exposure index, or raise an InputError if it has no Log C curve."""
    exposure_index = header.exposure_index
    if exposure_index is None:
        raise create_field_error(header, "exposure_index", "the exposure index is not filled in")
    if exposure_index not in EXPOSURE_INDICES:
        raise create_field_error(
            header,
            "exposure_index",
            f"exposure index {exposure_index} is not in the list of Log C curves: "
            + ", ".join(map(str, EXPOSURE_INDICES)),
        )
    return exposure_index


def get_colour_matrix(header: RawHeader) -> Floats:
    """Return the 3x3 matrix from sensor RGB to ARRI Wide Gamut.

    It is the header's own, or else is interpolated from the tables in reciprocal temperature.
    """
    if header.matrix is not None:
        matrix = np.array(header.matrix, dtype=np.float64)
        if matrix.size != 9 or not np.all(np.abs(matrix) < 100):
            raise create_field_error(
                header, "matrix", "the matrix takes nine numbers between -100 and 100"
            )
        return matrix.reshape(3, 3)
    kelvin = header.kelvin
    if kelvin is None:
        raise create_field_error(
            header, "kelvin", "neither the matrix nor the colour temperature is filled in"
        )
    if not 0 < kelvin < math.inf:
        raise create_field_error(header, "kelvin", f"a colour temperature cannot be {kelvin:g} K")
    if header.nd_filter not in (0, 1):
        raise create_field_error(
            header, "nd_filter", f"there is no table for ND filter type {header.nd_filter}"
        )
    temperatures, *columns = (ND_MATRICES if header.nd_filter else MATRICES).T
    clamped_kelvin = np.clip(kelvin, temperatures[0], temperatures[-1])
    if clamped_kelvin != kelvin:
        warn_about_header(
            header,
            f"{kelvin:g} K is outside the matrix table; taking its row for {clamped_kelvin:g} K",
        )
    # Negated, because `interp` needs its points to rise.
    return np.reshape(
        [np.interp(-1 / clamped_kelvin, -1 / temperatures, column) for column in columns], (3, 3)
    )


def get_header_cdl(header: RawHeader) -> CDL | None:
    """Return the header's CDL as a node, or None if its CDL mode is 0."""
    if not header.cdl_mode:
        return None
    if header.cdl_mode >= len(CDL_MODES):
        raise create_field_error(header, "cdl_mode", f"CDL mode {header.cdl_mode} is unknown")
    if header.cdl is None:
        raise create_field_error(header, "cdl", "the CDL is not filled in")
    values = header.cdl
    try:
        return CDL(
            slope=values[1:4],
            offset=values[4:7],
            power=values[7:],
            saturation=values[0],
            name="header",
        )
    except InputError as error:
        raise create_field_error(header, "cdl", str(error)) from None


def add_header_cdl(header: RawHeader, look: ProcessList) -> ProcessList:
    """Return `look` with the header's CDL before it if that is for Log C, or after it if for
    video.
    """
    cdl = get_header_cdl(header)
    if cdl is None:
        warn_about_header(header, "the header has no CDL to apply")
        return look
    grade = ProcessList([cdl], "the header's CDL")
    if header.cdl_mode not in VIDEO_CDL_MODES:
        return grade + look
    if not look.nodes:
        message = "the header's CDL is for video, so it needs a look such as builtin:logc-rec709"
        raise InputError(format_path_prefix(header) + message)
    return look + grade
