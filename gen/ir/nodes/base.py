"""Defines the base class of nodes, which stores their labels and validates their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....base.errors import InputError
from ....base.printable import quote_text, sanitise_text
from ..steps import Floats, Function, Shaper, Step, broadcast_to_rgb


@dataclass(frozen=True, eq=False, kw_only=True)
class Node(ABC):
    """One operation on RGB pixels. Invalid parameters raise `InputError` at construction."""

    name: str = ""
    descriptions: Sequence[str] = ()

    @abstractmethod
    def steps(self) -> list[Step]:
        """Return the steps that the node computes, in order."""

    @abstractmethod
    def _describe_parameters(self) -> str:
        """Return the node's parameters as one line of text."""

    def __str__(self) -> str:
        name = f' "{sanitise_text(self.name)}"' if self.name else ""
        return f"{type(self).__name__}{name}: {self._describe_parameters()}"

    def __post_init__(self) -> None:
        self._set_field("descriptions", to_string_tuple(self.descriptions))

    def _set_field(self, field: str, value: object) -> None:
        """Assign `value` to `field`, although the dataclass is frozen."""
        object.__setattr__(self, field, value)

    def _require(self, condition: Any, message: str) -> None:
        """Raise `InputError` with `message` unless every element of `condition` is true."""
        if not np.all(condition):
            raise InputError(f"{type(self).__name__}: {message}")

    def _normalise_choice(self, field: str, choices: Iterable[str]) -> None:
        """Replace the value of `field` by the one of `choices` that it matches, ignoring case."""
        canonical = {choice.lower(): choice for choice in choices}
        value = str(getattr(self, field))
        self._require(
            value.lower() in canonical,
            f"unknown {field} {quote_text(value)}; use one of {', '.join(canonical.values())}",
        )
        self._set_field(field, canonical[value.lower()])

    def _to_float_array(self, label: str, values: ArrayLike, *, finite: bool = True) -> Floats:
        """Return a read-only float64 copy of `values`. An error message refers to them as
        `label`.
        """
        try:
            array = np.array(values, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"{type(self).__name__}: {label} must be numbers") from None
        if finite:
            self._require(np.isfinite(array), f"{label} must be finite")
        array.flags.writeable = False
        return array

    def _normalise_scalar(self, field: str) -> float:
        """Convert `field` to one finite float, store it and return it."""
        value = self._to_float_array(field, getattr(self, field))
        self._require(value.size == 1, f"{field} takes one number, not {value.size}")
        self._set_field(field, value.item())
        return value.item()

    def _normalise_channels(self, field: str) -> Floats:
        """Store the one or three finite numbers of `field` as a tuple of three.

        The returned array has the original one or three numbers.
        """
        values = self._to_float_array(field, getattr(self, field)).ravel()
        self._require(values.size in (1, 3), f"{field} takes 1 or 3 numbers, not {values.size}")
        self._set_field(field, tuple(broadcast_to_rgb(values).tolist()))
        return values


def to_string_tuple(value: Sequence[str]) -> tuple[str, ...]:
    """Return `value` as a tuple of strings, treating a single string as one item."""
    return (value,) if isinstance(value, str) else tuple(value)


def build_shaper(
    create_function: Callable[..., Function], *parameters: Iterable[Hashable]
) -> Shaper:
    """Return a shaper that has `create_function` of each channel's `parameters`.

    Channels with equal parameters share one `Function` object.
    """
    return Shaper(tuple(map(cache(create_function), *parameters)))


def format_channels(values: ArrayLike) -> str:
    """Format `values` as one number if all are equal, and otherwise as a list in parentheses."""
    texts = [f"{value:.6g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else f"({' '.join(texts)})"
