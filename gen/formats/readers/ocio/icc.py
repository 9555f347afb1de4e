"""Checks what an ICC profile contains besides the matrix and curves that OpenColorIO reads."""

from ..source import SourceFile

_TAG_TABLE_OFFSET, _TAG_BYTES = 128, 12
_MATRIX_TAGS = {b"rXYZ", b"gXYZ", b"bXYZ", b"rTRC", b"gTRC", b"bTRC"}
_LUT_TAGS = {b"A2B0", b"A2B1", b"A2B2", b"B2A0", b"B2A1", b"B2A2"}


def check_icc_profile(source: SourceFile) -> None:
    """Reject a profile that has no matrix, and warn of tags that are not applied."""
    if source.binary[36:40] != b"acsp" or len(source.binary) <= _TAG_TABLE_OFFSET + 4:
        return  # OpenColorIO rejects it
    tag_count = int.from_bytes(source.binary[_TAG_TABLE_OFFSET : _TAG_TABLE_OFFSET + 4])
    table = source.binary[_TAG_TABLE_OFFSET + 4 :][: tag_count * _TAG_BYTES]
    tags = {table[start : start + 4] for start in range(0, len(table), _TAG_BYTES)}
    if not tags >= _MATRIX_TAGS:
        contents = "has only lookup tables" if tags & _LUT_TAGS else "has no RGB matrix and curves"
        suggestion = "only a matrix profile can be read. Make one, or export a .cube from this one"
        raise source.create_error(None, f"this ICC profile {contents}, and {suggestion}")
    if tags & _LUT_TAGS:
        source.warn(None, "the profile's matrix and curves are applied, and not its 3D tables")
    if b"vcgt" in tags:
        source.warn(None, "the profile's calibration curves (vcgt) are not applied")
