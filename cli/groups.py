"""Lets commands share a dataclass of options, so that each option is declared once."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return a wrapper of `command` whose signature has each dataclass parameter's fields instead.

    Nested dataclasses are expanded too.
    """

    @functools.wraps(command)
    def call_command(**values: Any) -> None:
        _call_with_groups(command, values)

    parameters = _flatten_parameters(command)
    call_command.__signature__ = inspect.Signature(parameters)  # pyright: ignore
    call_command.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return call_command


def _flatten_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the parameters of `function` with dataclasses expanded: one for each option or
    argument.
    """
    return [
        leaf
        for parameter in inspect.signature(function).parameters.values()
        for leaf in (
            _flatten_parameters(parameter.annotation)  # pyright: ignore
            if is_dataclass(parameter.annotation)
            else [parameter.replace(kind=parameter.KEYWORD_ONLY)]
        )
    ]


def _call_with_groups(function: Callable[..., object], values: dict[str, Any]) -> object:
    """Call `function` with its dataclass parameters rebuilt from the flat `values`."""
    return function(
        **{
            name: _call_with_groups(p.annotation, values)  # pyright: ignore
            if is_dataclass(p.annotation)
            else values[name]
            for name, p in inspect.signature(function).parameters.items()
        }
    )
