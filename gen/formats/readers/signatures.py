"""Recognises the formats whose readers are slow to import, without importing them."""

import re

from .source import SourceFile

AMF_ROOT_TAG = "acesmetadatafile"
# A Path leaves only one of the two slashes.
CONFIG_SCHEME = re.compile(r"ocio:[/\\]{1,2}", re.I)
CONFIG_SUFFIXES = (".ocio", ".ocioz")
TIMECODE_PATTERN = r"\d\d?[:;.,]\d\d[:;.,]\d\d[:;.,]\d\d"
# An event line, which identifies an EDL. Columns shift with the length of the reel name.
EVENT_PATTERN = rf"\d{{1,9}}[ \t]++\S++.{{0,300}}?{TIMECODE_PATTERN}"
_PROFILE_VERSION = re.compile(r"^[\"']?ocio_profile_version[\"']?[ \t]*+:", re.M)


def is_xml(source: SourceFile) -> bool:
    """Return whether the text of `source` starts with `<`."""
    return bool(re.match(r"\s*+<", source.text))


def is_amf(source: SourceFile) -> bool:
    """Return whether the text of `source` has an AMF's root element near its start."""
    return bool(re.search(rf"<(?:\w+:)?{AMF_ROOT_TAG}\b", source.text[:10_000], re.I))


def is_config(source: SourceFile) -> bool:
    """Return whether `source` is a config or a config archive, by its content or else its
    suffix.
    """
    if source.binary:
        return source.binary.startswith(b"PK")
    # The pattern alone would be tried at every character of a large LUT.
    has_key = "ocio_profile_version" in source.text and _PROFILE_VERSION.search(source.text)
    return bool(has_key) or source.path.suffix.lower() in CONFIG_SUFFIXES
