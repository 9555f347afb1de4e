"""Identifies a look's nodes in messages, by their types and the files that they came from."""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby
from pathlib import PurePath
from typing import NamedTuple

from ...base.printable import sanitise_text
from .processlist import ProcessList


class NodeLabel(NamedTuple):
    """A node's `kind`, such as `LUT3D` or `2nd Matrix`, and its `file_name`, which may be empty."""

    kind: str
    file_name: str

    def __str__(self) -> str:
        return format_node_labels([self])


def list_node_labels(look: ProcessList) -> list[NodeLabel]:
    """Return a label for each node of `look`. A type that repeats in one file gets an ordinal."""
    labels = []
    for part in look.parts or (look,):
        # A slice of a chain has no parts, and its origin names all of the chain's files.
        file_name = sanitise_text(" + ".join(map(strip_directory, part.origin.split(" + "))))
        kinds, seen_counts = [type(node).__name__ for node in part.nodes], Counter[str]()
        total_counts = Counter(kinds)
        for kind in kinds:
            seen_counts[kind] += 1
            ordinal = f"{_format_ordinal(seen_counts[kind])} " if total_counts[kind] > 1 else ""
            labels.append(NodeLabel(ordinal + kind, file_name))
    return labels


def format_node_labels(labels: Iterable[NodeLabel]) -> str:
    """Return `labels` as a phrase, such as `the Log, LUT3D of show.clf and the CDL of a.cc`."""
    return " and ".join(
        f"the {', '.join(label.kind for label in group)}" + f" of {file_name}" * bool(file_name)
        for file_name, group in groupby(labels, lambda label: label.file_name)
    )


def strip_directory(origin: str) -> str:
    """Return a look's `origin` without its directory. A URL and a `#` fragment stay whole."""
    path, separator, fragment = origin.partition("#")
    return (path if "://" in path else PurePath(path).name) + separator + fragment


def _format_ordinal(number: int) -> str:
    """Return `number` as an English ordinal, such as `2nd` or `11th`."""
    suffixes = {} if number % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}
    return f"{number}{suffixes.get(number % 10, 'th')}"
