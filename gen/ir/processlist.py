"""Defines a look as a chain of nodes, and evaluates it as the float64 reference."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from itertools import count, islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.printable import sanitise_text
from .nodes import Node
from .nodes.base import to_string_tuple
from .steps import Floats, Step, apply_in_blocks, apply_steps


@dataclass(frozen=True)
class Info:
    """An element of free metadata, as in CLF's `Info`. A name may start with `{namespace}`."""

    name: str
    text: str = ""
    attributes: tuple[tuple[str, str], ...] = ()
    children: tuple["Info", ...] = ()

    def format_lines(self, indent: int = 0) -> Iterator[str]:
        """Yield readable lines for the element and its descendants, indented by `indent` spaces."""
        attributes = (f"{key.rpartition('}')[2]}={value}" for key, value in self.attributes)
        heading = " ".join((self.name.rpartition("}")[2], *attributes))
        yield " " * indent + sanitise_text(f"{heading}: {self.text}" if self.text else heading)
        for child in self.children:
            yield from child.format_lines(indent + 2)


@dataclass(frozen=True, eq=False)
class ProcessList:
    """A look: nodes applied in order. Call it on pixels; join two with `+`.

    Parameters
    ----------
    nodes : sequence of nodes
        `CDL`, `Exponent`, `Log`, `LUT1D`, `LUT3D`, `Matrix`, `Range` or `Spline`. With none, the
        look changes nothing.
    title : str
        The look's name.
    descriptions : sequence of str
        Free text, as in CLF's Description elements.
    input_descriptor, output_descriptor : str
        Free text that names the colour space on either side. It has no effect on the result.
    origin : str
        The file that it was read from.
    info : sequence of Info
        The `Info` elements of a CLF or CTF file, such as its copyright and transform ids. Each has
        a `name`, `text`, `attributes` and `children`. `save` writes them again.
    source_files : tuple of Path
        The files that it was read from, with those that they refer to. No output replaces one.

    Attributes
    ----------
    parts : tuple of ProcessList
        The lists that `+` joined to make this one; otherwise empty.

    Raises
    ------
    InputError
        If one of `nodes` is not a node.
    """

    nodes: Sequence[Node] = ()
    title: str = ""
    descriptions: Sequence[str] = ()
    _: KW_ONLY
    input_descriptor: str = ""
    output_descriptor: str = ""
    origin: str = ""
    info: Sequence[Info] = ()
    source_files: tuple[Path, ...] = field(default=(), repr=False)
    parts: tuple["ProcessList", ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(self.nodes))
        object.__setattr__(self, "descriptions", to_string_tuple(self.descriptions))
        object.__setattr__(self, "info", tuple(self.info))
        for node in self.nodes:
            if not isinstance(node, Node):
                raise InputError(f"a ProcessList must contain nodes, not {type(node).__name__}")

    def steps(self) -> list[Step]:
        """Return the steps of all nodes, in order."""
        return list(self._steps)

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        with np.errstate(all="ignore"):
            return tuple(step for node in self.nodes for step in node.steps())

    def __getstate__(self) -> dict[str, object]:
        # Closures cannot be pickled.
        return {key: value for key, value in vars(self).items() if key != "_steps"}

    def __call__(self, rgb: ArrayLike) -> Floats:
        """Evaluate the look in float64. Hardware is measured against this reference.

        Parameters
        ----------
        rgb : array_like of shape (..., 3)
            Pixels, with 1.0 as full scale.

        Returns
        -------
        ndarray
            The results, in the same shape.

        Raises
        ------
        InputError
            If the last axis does not have three channels.
        """
        return apply_in_blocks(partial(apply_steps, self._steps), rgb)

    def __add__(self, other: "ProcessList") -> "ProcessList":
        if not isinstance(other, ProcessList):
            return NotImplemented
        chain = ProcessList(
            (*self.nodes, *other.nodes),
            " + ".join(filter(None, (self.title, other.title))),
            (*self.descriptions, *other.descriptions),
            input_descriptor=self.input_descriptor,
            output_descriptor=other.output_descriptor,
            origin=" + ".join(filter(None, (self.origin, other.origin))),
            info=(*self.info, *other.info),
            source_files=(*self.source_files, *other.source_files),
        )
        object.__setattr__(chain, "parts", (self.parts or (self,)) + (other.parts or (other,)))
        return chain

    def __str__(self) -> str:
        node_numbers = count(1)
        return "\n".join(
            line for part in self.parts or (self,) for line in part._format_lines(node_numbers)
        )

    def _format_lines(self, node_numbers: Iterator[int]) -> Iterator[str]:
        """Yield the lines that describe this list, numbering its nodes from `node_numbers`."""
        yield sanitise_text(": ".join(filter(None, (self.origin, self.title)))) or "ProcessList"
        yield from _indent_lines(2, self.descriptions)
        descriptors = {"Input": self.input_descriptor, "Output": self.output_descriptor}
        yield from _indent_lines(
            2, [f"{side}: {text}" for side, text in descriptors.items() if text]
        )
        for element in self.info:
            yield from element.format_lines(2)
        for node in self.nodes:
            yield f"{next(node_numbers):3}. {node}"
            yield from _indent_lines(7, node.descriptions)


def substitute_nodes(look: ProcessList, nodes: Sequence[Node]) -> ProcessList:
    """Return `look` with its nodes replaced one for one by `nodes`, in its `parts` too."""
    result, remaining = replace(look, nodes=nodes), iter(nodes)
    parts = (replace(part, nodes=[*islice(remaining, len(part.nodes))]) for part in look.parts)
    object.__setattr__(result, "parts", tuple(parts))
    return result


def join_looks(head: ProcessList, tail: ProcessList) -> ProcessList:
    """Return `head` followed by the nodes of `tail`.

    It shares their step objects, so a formula in `tail` keeps its program and its native code.
    """
    look = replace(head, nodes=(*head.nodes, *tail.nodes))
    vars(look)["_steps"] = (*head.steps(), *tail.steps())
    return look


def require_look(look: object) -> None:
    """Raise `InputError` unless `look` is a `ProcessList`."""
    if not isinstance(look, ProcessList):
        raise InputError(f"look must be a ProcessList, as `lutloom.load` returns, not {look!r:.60}")


def _indent_lines(indent: int, paragraphs: Sequence[str]) -> Iterator[str]:
    """Return the non-blank lines of `paragraphs`, made printable and indented by `indent`
    spaces.
    """
    lines = (line for text in paragraphs for line in text.splitlines())
    return (" " * indent + sanitise_text(line) for line in lines if line.strip())
