"""The shots of EDL, ALE and FLEx files, whose grades are the text of ASC_SOP and ASC_SAT."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from ....base.printable import quote_text
from ...ir.nodes import CDL
from ...ir.processlist import ProcessList
from . import limits
from .cdl_xml import ReferenceResolver
from .entries import LookEntry, ReaderOptions
from .numbers import parse_numbers
from .source import SourceFile

NumberedLine = tuple[int, str]  # a line's number, and text from it
GradeFields = dict[str, NumberedLine]  # by SOP, SAT or CC_XML
_FIELD = re.compile(r"ASC[_ ](SOP|SAT|CC_XML)(?![A-Z_])[\s:=]*+", re.I)
_MISPLACED_FIELD = re.compile(r"ASC[-_ .]?(SOP|SAT)[A-Z]*+[\s:=(]*+[-+.\d]", re.I)
_MISSING_SPACE = re.compile(r"(?<=[\d.])(?=[-+])")


@dataclass
class Shot:
    """One shot of a list, with its names and its unparsed grade fields."""

    event: str = ""
    names: list[str] = field(default_factory=list)
    aliases: list[str] = field(default_factory=list)
    grade: GradeFields = field(default_factory=dict)
    # LUTs that the list names for it.
    unapplied_luts: list[NumberedLine] = field(default_factory=list)
    # Comments that contain grade values.
    misplaced_fields: GradeFields = field(default_factory=dict)
    burned_in_line: int = 0  # the line stating that the look is already in the image, or 0


def iter_numbered_lines(source: SourceFile) -> Iterator[NumberedLine]:
    """Yield the number and the text of each line of `source` that is not blank."""
    if source.text.count("\n") > limits.MAX_LIST_LINES:
        raise source.create_error(None, f"more lines than the limit of {limits.MAX_LIST_LINES}")
    for number, text in enumerate(source.text.split("\n"), 1):
        if len(text) > limits.MAX_LIST_LINE_CHARACTERS:
            message = f"the line exceeds the limit of {limits.MAX_LIST_LINE_CHARACTERS} characters"
            raise source.create_error(number, message)
        if text.strip(" \t,;"):
            yield number, text


def parse_grade_fields(text: str) -> list[tuple[str, str]]:
    """Return the keys and values of the ASC fields that `text` starts with."""
    before, *parts = _FIELD.split(text)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [] if before else [(key.upper(), value.strip(" \t*")) for key, value in pairs]


def find_misplaced_fields(text: str) -> list[str]:
    """Return the keys of anything in `text` that resembles an ASC field followed by numbers."""
    return [key.upper() for key in _MISPLACED_FIELD.findall(text)]


def create_shot_entries(
    source: SourceFile, options: ReaderOptions, shots: Sequence[Shot], title: str = ""
) -> list[LookEntry]:
    """Return an entry for each of `shots`. The grades of a dissolve also get names such as
    `001.1`.
    """
    references = ReferenceResolver(source, options)
    grade_counts, side_numbers = Counter(shot.event for shot in shots if shot.grade), Counter[str]()
    result = []
    for shot in shots:
        names = [shot.event, *shot.names]
        if shot.grade and shot.event and grade_counts[shot.event] > 1:  # both sides of a dissolve
            side_numbers[shot.event] += 1
            names.append(f"{shot.event}.{side_numbers[shot.event]}")
        read_look = partial(_read_shot_look, source, options, references, shot, title)
        read = read_look if shot.grade or shot.misplaced_fields else None
        result.append(LookEntry(names, read, shot.aliases, is_numbered=bool(shot.event)))
    return result


def _read_shot_look(
    source: SourceFile,
    options: ReaderOptions,
    references: ReferenceResolver,
    shot: Shot,
    title: str,
) -> ProcessList:
    """Return the CDL of `shot` as a look, and warn of anything in the shot that is not applied."""
    grade = shot.grade
    name = " ".join(filter(None, (shot.event, *shot.names[:1])))
    for line, text in shot.unapplied_luts:
        source.warn(
            line, f"{quote_text(text)} is not applied; name that LUT's file as another look"
        )
    if shot.burned_in_line:
        source.warn(shot.burned_in_line, "the camera burned this look into the image already")
    for key, (line, text) in shot.misplaced_fields.items():
        if key not in grade:
            message = f"{quote_text(text)} may be part of the grade; start the line with ASC_{key}"
            raise source.create_error(line, f"{message}, or remove it")
    if set(grade) == {"CC_XML"}:
        return replace(references.resolve_reference(*grade["CC_XML"]), title=name)
    if "CC_XML" in grade:
        source.warn(grade["CC_XML"][0], "ASC_CC_XML is ignored, since the shot has its own values")
    slope, offset, power = _parse_sop(source, *grade["SOP"]) if "SOP" in grade else (1, 0, 1)
    saturation = 1.0
    if "SAT" in grade:
        line, text = grade["SAT"]
        saturation = parse_numbers(source, line, text.strip("() \t"), "ASC_SAT", 1).item()
    with source.locate_errors(min(line for line, _ in grade.values())):
        node = CDL(slope, offset, power, saturation, options.cdl_style)
    return ProcessList([node], name, [title] if title else [])


def _parse_sop(source: SourceFile, line: int, text: str) -> list[list[float]]:
    """Return the slope, offset and power triples in the ASC_SOP value `text`."""
    text = _MISSING_SPACE.sub(" ", text)  # a sign may take the last space of a fixed column
    groups = [group for group in re.split(r"[()]", text) if group.strip(" \t,;")]
    if text.count("(") != text.count(")"):
        raise source.create_error(line, f"ASC_SOP is truncated: {quote_text(text, 90)}")
    if len(groups) != 3:
        if len(groups) != 1 or len(text.replace(",", " ").split()) < 9:
            raise source.create_error(
                line, f"ASC_SOP must be (r g b)(r g b)(r g b), not {quote_text(text)}"
            )
        return parse_numbers(source, line, groups[0], "ASC_SOP", 9).reshape(3, 3).tolist()
    return [
        parse_numbers(source, line, group, f"the {part} of ASC_SOP", 3).tolist()
        for part, group in zip(("slope", "offset", "power"), groups, strict=True)
    ]
