"""The entries that a reader returns, one per look in a file, and the selection among them."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from ....base.errors import InputError
from ....base.printable import quote_text, sanitise_text
from ...ir.nodes import CDL, Node
from ...ir.processlist import ProcessList
from ...ir.steps import Interpolation
from .source import SourceFile

_MAX_LISTED_ENTRIES = 30
_POSITION_PATTERN = r"[1-9][0-9]{0,8}"


class SelectionRequiredError(InputError):
    """The file at `path` contains several corrections, and none was selected."""

    path: Path


class RouteRequiredError(SelectionRequiredError):
    """A config was named without a source and a target. `listing` describes the available names."""

    listing: str


@dataclass(frozen=True)
class ReaderOptions:
    """The user's options for reading a look file."""

    cdl_clamp: bool = True
    interpolation: Interpolation = "tetrahedral"
    aces_config: str | None = None  # the config in which an AMF's ids are looked up first

    @property
    def cdl_style(self) -> str:
        return "Fwd" if self.cdl_clamp else "FwdNoClamp"


@dataclass(frozen=True, eq=False)
class LookEntry:
    """One look of a file. It is read on demand, so that an invalid one does not affect the others.

    `FILE#ID` matches its `names` first and its `aliases` last. If `is_numbered` is set, its first
    name is an event number. `read` is None for a shot that has no correction.
    """

    names: Sequence[str]
    read: Callable[[], ProcessList] | None
    aliases: Sequence[str] = ()
    is_numbered: bool = False

    @property
    def label(self) -> str:
        own_names = self.names[1:] if self.is_numbered else self.names
        names = self.names if any(own_names) else [*self.names, *self.aliases[:1]]
        return sanitise_text(", ".join(dict.fromkeys(filter(None, names)))[:200]) or "(no id)"


def create_single_entry(
    nodes: Sequence[Node], title: str = "", descriptions: Sequence[str] = ()
) -> list[LookEntry]:
    """Return the entry list of a file whose only look consists of `nodes`."""
    return [LookEntry([title], lambda: ProcessList(nodes, title, descriptions))]


def select_look(
    source: SourceFile, entries: Sequence[LookEntry], selector: str | None
) -> ProcessList:
    """Read and return the look that `selector` names, or the only look if it is None."""
    looks = [entry for entry in entries if entry.read]

    def create_listing_error(message: str, among: Sequence[LookEntry]) -> InputError:
        listed = among[:_MAX_LISTED_ENTRIES]
        lines = [
            f"{number:4}. {entry.label}" for number, entry in enumerate(looks, 1) if entry in listed
        ]
        if len(among) > len(listed):
            lines.append(
                f"      and {len(among) - len(listed)} more; `lutloom info` lists them all"
            )
        return source.create_error(None, "\n".join([message, *lines]))

    if not looks:
        raise source.create_error(None, "it holds no ASC CDL correction")
    if selector is None and len(looks) > 1:
        check_any_readable(source, looks)
        message = f"it holds {len(looks)} corrections; choose one with FILE#ID:"
        error = SelectionRequiredError(str(create_listing_error(message, looks)))
        error.path = source.path
        raise error
    matches = (
        [looks] if selector is None else _find_matching_entries(source, entries, selector.strip())
    )
    selected = next(filter(None, matches), [])
    if not selected:
        position = (selector or "").lstrip("0")
        is_position = position in map(str, range(1, len(looks) + 1))
        hint = f" (for position {position}, write FILE#@{position})" if is_position else ""
        raise create_listing_error(
            f"it holds no correction {quote_text(selector or '')}{hint}, only:", looks
        )
    results = (entry.read() for entry in selected if entry.read)
    if (look := next(results, None)) is None:
        raise create_listing_error(
            f"{selected[0].label} has no ASC CDL correction; these have:", looks
        )
    # A clip that is used twice is not ambiguous if both uses have the same grade.
    if any(get_grade_key(other) != get_grade_key(look) for other in results):
        message = (
            f"{quote_text(selector or '')} names different corrections; choose by another name"
        )
        raise create_listing_error(
            f"{message} or by position, as FILE#@N:", [entry for entry in selected if entry.read]
        )
    return look


def check_any_readable(source: SourceFile, entries: Sequence[LookEntry]) -> None:
    """Raise the first entry's error if every entry fails to read, since no selection would help."""
    errors = []
    for read in filter(None, (entry.read for entry in entries)):
        try:
            with source.disable_warnings():
                read()
            return
        except InputError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _find_matching_entries(
    source: SourceFile, entries: Sequence[LookEntry], selector: str
) -> Iterator[list[LookEntry]]:
    """Yield lists of the entries that `selector` could mean, from the strictest match to the
    loosest.
    """
    folded = selector.casefold()
    yield [entry for entry in entries if selector in entry.names]
    yield [entry for entry in entries if folded in map(str.casefold, entry.names)]
    looks = [entry for entry in entries if entry.read]
    if position := re.fullmatch(rf"@({_POSITION_PATTERN})", selector):
        yield looks[int(position[1]) - 1 :][:1]
    if selector.isdecimal():
        numbers = {entry: _get_entry_number(entry) for entry in entries}
        yield [entry for entry in entries if numbers[entry] == selector.lstrip("0")]
        # Where the file numbers its entries itself, a number that is absent is a mistake.
        if re.fullmatch(_POSITION_PATTERN, selector) and all(n is None for n in numbers.values()):
            for look in looks[int(selector) - 1 :][:1]:
                _check_position(source, entries, look, selector)
                yield [look]
    loose_matches = [entry for entry in entries if folded in _get_loose_names(entry)]
    # Tapes have numbers too.
    if loose_matches and selector.isdecimal() and loose_matches[0].is_numbered:
        message = f"there is no event {selector}, so it is taken as the reel or clip"
        source.warn(None, f"{message} of {loose_matches[0].label}")
    yield loose_matches


def _get_entry_number(entry: LookEntry) -> str | None:
    """Return the event number, or else a numeric id or name, without its leading zeros."""
    names = (re.fullmatch(r"(\d+)(?:\.[A-Za-z]\w*)?", name) for name in entry.names)
    if entry.is_numbered:
        return entry.names[0].lstrip("0")
    return next((name[1].lstrip("0") for name in names if name), None)


def _check_position(
    source: SourceFile, entries: Sequence[LookEntry], look: LookEntry, selector: str
) -> None:
    """Raise an InputError if `selector` is ambiguous, as `#10` is if sh0010 is not the tenth."""
    ending = re.compile(rf"(?<!\d)0*{selector}$")
    matches = [entry for entry in entries if any(map(ending.search, _get_loose_names(entry)))]
    if matches and look not in matches:
        message = (
            f"#{selector} could be the position of {look.label} or the number of {matches[0].label}"
        )
        raise source.create_error(None, f"{message}; write FILE#@{selector} or the full name")


def _get_loose_names(entry: LookEntry) -> set[str]:
    """Return the entry's names and aliases in lower case, with and without their file suffixes."""
    names = [name.casefold() for name in (*entry.names, *entry.aliases)]
    return {*names, *(os.path.splitext(name)[0] for name in names)}


def get_grade_key(look: ProcessList) -> list[object]:
    """Return a value that is equal for looks with the same CDL values.

    A node of any other kind equals only itself.
    """
    return [
        (node.slope, node.offset, node.power, node.saturation, node.style)
        if isinstance(node, CDL)
        else node
        for node in look.nodes
    ]


Reader = Callable[[SourceFile, ReaderOptions], list[LookEntry]]


def defer_reader(module: str, *arguments: object, name: str = "read_entries") -> Reader:
    """Return a reader that imports `module` only when it is used, and calls its function `name`
    with `arguments` first.
    """

    def read_file(source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
        return getattr(import_module(f".{module}", __package__), name)(*arguments, source, options)

    return read_file
