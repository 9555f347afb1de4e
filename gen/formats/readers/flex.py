"""Reads FLEx telecine logs. Record 100 starts an edit, 110 is its slate, and 701-702 are its
grade.
"""

import re

from .entries import LookEntry, ReaderOptions
from .shots import (
    Shot,
    create_shot_entries,
    find_misplaced_fields,
    iter_numbered_lines,
    parse_grade_fields,
)
from .source import SourceFile

_RECORD = re.compile(r"\s*(\d{3})\s*(.*)")
_EDIT = re.compile(r"Edit\s*(\d+)", re.I)
_SLATE = re.compile(
    r"Scene(.{0,40}?)(?:Take(.{0,40}?))?(?:Cam\s+Roll(.{0,40}?))?(?:Sound.*|$)", re.I
)


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return an entry for each edit of the FLEx log."""
    shots, title = [Shot()], ""
    for line, text in iter_numbered_lines(source):
        record = _RECORD.match(text)
        record_type, text = record.groups() if record else ("", text.strip())
        if record_type == "110" and shots[-1].names:
            source.warn(line, "a second slate, so its record 100 seems to be missing")
            shots.append(Shot())
        if record_type == "010":
            title = re.sub(r"(?i)^Title", "", text).strip()
        elif record_type == "100":
            shots.append(Shot(edit[1] if (edit := _EDIT.match(text)) else ""))
        elif record_type == "110" and (slate := _SLATE.match(text)):
            scene, take, roll = (part.strip() for part in slate.groups(""))
            shots[-1].names.append("-".join(filter(None, (scene, take))))
            shots[-1].aliases += [scene, f"{scene}/{take}", f"{scene}_{take}", roll]
        elif not parse_grade_fields(text):
            shots[-1].misplaced_fields |= {key: (line, text) for key in find_misplaced_fields(text)}
        for key, value in parse_grade_fields(text):
            if key in shots[-1].grade:
                raise source.create_error(
                    line, f"a second ASC_{key} in one edit; is a record 100 missing?"
                )
            shots[-1].grade[key] = line, value
    return create_shot_entries(source, options, shots, title)
