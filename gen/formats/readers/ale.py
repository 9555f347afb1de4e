"""Reads Avid Log Exchange files, which have a row per clip and the columns ASC_SOP and ASC_SAT."""

import csv
import re

from .entries import LookEntry, ReaderOptions
from .shots import Shot, create_shot_entries, iter_numbered_lines
from .source import SourceFile

_SECTIONS = ("heading", "column", "data")
_ALIAS_COLUMNS = ("colorcorr_id", "clipname", "clip_name", "source_file", "filename", "tape")
_LUT_COLUMN = re.compile(
    r"(?:\w+_)?lut_?\d?|(?:\w+_)?(?:lut|look|amf)(?:_?file)?(?:_?name)?|color_transformation"
)
_EMPTY_VALUES = ("", "none", "n/a", "-", "--")
_FALSE_VALUES, _TRUE_VALUES = ("no", "false", "off", "0"), ("yes", "true", "on", "1")
_GRADE_COLUMNS = ("asc_sop", "asc_sat", "asc_cc_xml")


def read_entries(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return an entry for each row of the ALE's Data section."""
    section, columns, delimiter, shots, repeated_columns = "", {}, "\t", [], []
    for line, text in iter_numbered_lines(source):
        word, *rest = re.split("[\t,;]", text.strip(' \t,;"').lower())
        is_column_header = section == "column" and not columns and rest
        if word.strip(' "') in _SECTIONS and section != "data" and not is_column_header:
            section = word.strip(' "')
            if section == "data" and not columns:
                raise source.create_error(line, "the Data section comes without a Column section")
        elif section == "column" and not columns:
            delimiter = next((candidate for candidate in "\t;," if candidate in text), "\t")
            if delimiter not in text and re.search(r"(?i)\s(ASC_S)|ASC_S\w+\s+\S", text):
                raise source.create_error(
                    line, "the columns are separated by spaces, but must be by tabs"
                )
            for column_index, name in enumerate(_split_cells(text, delimiter)):
                name = re.sub("[- ]", "_", name.lower())
                if (
                    columns.setdefault(name, column_index) != column_index
                    and name in _GRADE_COLUMNS
                ):
                    repeated_columns.append((name, column_index))
        elif section == "data":
            shots.append(
                _parse_shot(source, line, columns, repeated_columns, _split_cells(text, delimiter))
            )
    if section != "data":
        raise source.create_error(
            source.get_line_number(len(source.text.rstrip())), "there is no Data section"
        )
    return create_shot_entries(source, options, shots)


def _split_cells(text: str, delimiter: str) -> list[str]:
    """Split the row `text` at `delimiter`, and strip spaces and quotation marks from each cell."""
    # Tabs cannot be quoted, and a note may contain an unpaired quotation mark.
    cells = text.split("\t") if delimiter == "\t" else next(csv.reader([text], delimiter=delimiter))
    return [cell.strip().strip('"').strip() for cell in cells]


def _parse_shot(
    source: SourceFile,
    line: int,
    columns: dict[str, int],
    repeated_columns: list[tuple[str, int]],
    cells: list[str],
) -> Shot:
    """Return the shot that the row `cells` describes.

    `columns` maps names to indices. `repeated_columns` holds the name and index of each further
    column of a grade field, whose value must agree with the first.
    """
    column_index = columns.get("asc_sop", len(cells))
    parts = cells[column_index : column_index + 3]
    if len(parts) == 3 and all(part.count("(") == 1 for part in parts):  # tabs inside ASC_SOP
        cells[column_index : column_index + 3] = ["".join(parts)]
    row = {
        name: cells[column_index]
        for name, column_index in columns.items()
        if column_index < len(cells)
    }
    filled = {name: cell for name, cell in row.items() if cell.lower() not in _EMPTY_VALUES}
    for name, column_index in repeated_columns:
        cell = "".join(cells[column_index : column_index + 1])
        if cell.lower() not in _EMPTY_VALUES and filled.setdefault(name, cell) != cell:
            raise source.create_error(line, f"the two columns {name.upper()} differ")
    grade = {key: filled.get(f"asc_{key.lower()}") for key in ("SOP", "SAT", "CC_XML")}
    if not grade["SOP"] and not grade["CC_XML"] and filled.get("cdl", "").count("(") == 4:
        grade["SOP"], _, saturation = filled["cdl"].rpartition("(")
        grade["SAT"] = grade["SAT"] or saturation
    luts = [(name, cell) for name, cell in filled.items() if _LUT_COLUMN.fullmatch(name)]
    luts = [(name, cell) for name, cell in luts if cell.lower() not in _FALSE_VALUES]
    aliases = [filled[name] for name in _ALIAS_COLUMNS if name in filled]
    return Shot(
        names=[row["name"]] if row.get("name") else aliases[:1],
        aliases=aliases,
        grade={key: (line, text) for key, text in grade.items() if text},
        unapplied_luts=[(line, f"{name}: {cell}") for name, cell in luts],
        burned_in_line=line if filled.get("look_burned_in", "").lower() in _TRUE_VALUES else 0,
    )
