"""Reads CMX edit decision lists, which have grades in their comments."""

import re
from dataclasses import dataclass, field

from .entries import LookEntry, ReaderOptions
from .shots import (
    GradeFields,
    NumberedLine,
    Shot,
    create_shot_entries,
    find_misplaced_fields,
    iter_numbered_lines,
    parse_grade_fields,
)
from .signatures import EVENT_PATTERN, TIMECODE_PATTERN
from .source import SourceFile

# A position in a reel is a timecode, a count of frames, or feet and frames.
_REEL_POSITION = re.compile(r"\d[\d:;.,+*]*+")
_EVENT_NUMBER = re.compile(r"(\d{1,9}+[A-Z]?)[>*.:]?", re.I)
_TRACK_AND_EDIT = re.compile(
    r"\s(?:[AVB][AV\d/]{0,5}|NONE)\s++(?:C|D|W\d{0,3}|K|KB|KO)(?:\s|$)", re.I
)
_CLIP_NAME = re.compile(r"(?:(FROM|TO)\s+)?CLIP\s+NAME[\s:]*(.*)", re.I)
_SOURCE_FILE = re.compile(
    r"(?:SOURCE\s+FILE|(FROM|TO)\s+(?:CLIP|FILE))\s*:\s*(?:.*[/\\])?(.*)", re.I
)
_TITLE = re.compile(r"TITLE\s*:\s*(.*)", re.I)
_LUT_COMMENT = re.compile(
    r"(?:ASC_(?:INP|OUT)|(?:\w+_)?LUT\d?|(?:LUT|LOOK|AMF)_(?:NAME|FILE|UUID)|NUCODA_LAYER)\b"
    r"[\s:]+(?!none$)\S",
    re.I,
)
_WRAPPED_VALUES = re.compile(r"[-+.,\d\s()]+")
_COMMENT_MARK = re.compile(r"[*#;>/!\s]*+(?:COMMENTS?\s*:[*\s]*+)?", re.I)
_BLACK_REELS = ("BL", "BLK", "BLACK")


@dataclass
class _EdlEvent:
    """An event line and its comments. In a dissolve, they describe two clips."""

    number: str = ""
    reel: str = ""
    outgoing_reel: str = ""  # of the line before, if both make one transition
    clips: dict[str, NumberedLine] = field(default_factory=dict)  # by FROM or TO
    files: list[tuple[str, str]] = field(default_factory=list)  # each after FROM, TO or nothing
    grades: list[GradeFields] = field(default_factory=list)
    misplaced_fields: GradeFields = field(default_factory=dict)
    luts: list[NumberedLine] = field(default_factory=list)

    def add_comment(self, line: int, text: str) -> None:
        """Record the grade, clip name, file or LUT that the comment `text` on `line` gives."""
        grade = self.grades[-1] if self.grades else {}
        if grade_fields := parse_grade_fields(text):
            for key, value in grade_fields:
                if not self.grades or key in self.grades[-1]:
                    self.grades.append({})
                self.grades[-1][key] = line, value
        elif name := _CLIP_NAME.match(text):
            self.clips[_get_clip_side(name)] = line, name[2]
        elif file := _SOURCE_FILE.match(text):
            self.files.append(((file[1] or "").upper(), file[2]))
        elif _LUT_COMMENT.match(text):
            self.luts.append((line, text))
        elif "SOP" in grade and _WRAPPED_VALUES.fullmatch(text):
            # Editors wrap comments at 80 columns.
            start, sop = grade["SOP"]
            if "(" in sop and sop.count(")") < 3 and line - start <= 4:
                grade["SOP"] = start, f"{sop} {text}"
        else:
            self.misplaced_fields |= {key: (line, text) for key in find_misplaced_fields(text)}

    def has_other_clip_name(self, text: str) -> bool:
        """Return whether the comment `text` names a second clip, which implies a missing event
        line.
        """
        name = _CLIP_NAME.match(text)
        if not name or not name[1] or _get_clip_side(name) not in self.clips:
            return False
        return self.clips[_get_clip_side(name)][1] != name[2]

    def create_shots(self) -> list[Shot]:
        """Return a shot for each of the event's grades, or one for each side of a dissolve."""
        grades = self.grades or [{}]
        has_two_sides = len(self.clips) == 2 or (self.outgoing_reel and len(grades) == 2)
        if not has_two_sides or len(grades) > 2:
            return [self._create_shot(grade) for grade in grades]
        if len(grades) == 1:
            # One grade belongs to the incoming clip, unless it follows the outgoing clip's name.
            first_line = min((line for line, _ in grades[0].values()), default=0)
            follows_outgoing_name = self.clips["FROM"][0] < first_line < self.clips["TO"][0]
            grades = (
                [grades[0], {}]
                if follows_outgoing_name or self._is_fade_to_black()
                else [{}, grades[0]]
            )
        return [self._create_shot(*pair) for pair in zip(grades, ("FROM", "TO"), strict=True)]

    def _is_fade_to_black(self) -> bool:
        return bool(self.outgoing_reel) and self.reel.upper() in _BLACK_REELS

    def _create_shot(self, grade: GradeFields, side: str = "") -> Shot:
        """Return the shot for the FROM or TO `side` of a transition, or else for the whole
        event.
        """
        is_outgoing = side == "FROM" or (not side and self._is_fade_to_black())
        reel = self.outgoing_reel if is_outgoing else self.reel
        names = [name for clip_side, (_, name) in self.clips.items() if side in ("", clip_side)]
        files = [file for clip_side, file in self.files if clip_side and side in ("", clip_side)]
        files_without_side = [file for clip_side, file in self.files if not clip_side]
        if side:  # two files are in the order FROM, TO; a single file could belong to either side
            files_without_side = (
                [files_without_side[side == "TO"]]
                if len(files_without_side) == 2
                else files_without_side
            )
        aliases = [*filter(None, [reel]), *files, *files_without_side]
        return Shot(self.number, names, aliases, grade, self.luts, self.misplaced_fields)


def _get_clip_side(name: re.Match[str]) -> str:
    """Return FROM or TO for a match of a clip name comment."""
    return (name[1] or "FROM").upper()


def _parse_event_line(text: str, previous_event: _EdlEvent) -> _EdlEvent | None:
    """Return the event that the line `text` starts, or None if it starts none.

    The test is lenient, because the grade of a missed event would be assigned to `previous_event`.
    """
    content = _COMMENT_MARK.sub("", text, count=1)
    first, reel, *_ = words = [*content.split(), "", ""]
    is_continuation = _WRAPPED_VALUES.fullmatch(content) and not re.search(
        TIMECODE_PATTERN, content
    )
    if is_continuation or parse_grade_fields(content) or _CLIP_NAME.match(content):
        return None
    number = _EVENT_NUMBER.fullmatch(first)
    position_count = sum(bool(_REEL_POSITION.fullmatch(word)) for word in words[1:])
    has_event_fields = position_count >= 2 and _TRACK_AND_EDIT.search(f" {content}")
    if content != text:  # an event that is commented out still has its own comments
        return _EdlEvent(number[1], reel) if number and has_event_fields else None
    if not number:  # the second line of a transition, without its number
        has_timecodes = len(re.findall(TIMECODE_PATTERN, content)) >= 3
        return (
            _EdlEvent(previous_event.number, first) if has_event_fields or has_timecodes else None
        )
    # A truncated event line is recognised by its number, but a note may start with a number too.
    is_next_number = previous_event.number.isdecimal() and first == str(
        int(previous_event.number) + 1
    )
    is_numbered = is_next_number or first.startswith("0")
    return (
        _EdlEvent(number[1], reel)
        if is_numbered or position_count >= 2 or re.match(EVENT_PATTERN, content)
        else None
    )


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return an entry for each shot of the EDL."""
    events, title = [_EdlEvent()], ""
    for line, text in iter_numbered_lines(source):
        text, previous_event = text.strip(), events[-1]
        if heading := _TITLE.match(text):
            title = title or heading[1]
        elif event := _parse_event_line(text, previous_event):
            if event.number == previous_event.number and not (
                previous_event.clips or previous_event.grades
            ):
                event.outgoing_reel = previous_event.reel
            events.append(event)
        else:
            text = _COMMENT_MARK.sub("", text, count=1)
            if previous_event.has_other_clip_name(text):
                source.warn(line, "a second clip is named, so its event's line seems to be missing")
                events.append(_EdlEvent())
            events[-1].add_comment(line, text)
    if len(events) > 1:
        events[0].misplaced_fields.clear()  # a comment before the first event belongs to no shot
    return create_shot_entries(
        source, options, [shot for event in events for shot in event.create_shots()], title
    )
