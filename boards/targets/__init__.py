"""The supported boards. Each module of this package lists its own in `BOARDS`."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from ...base.errors import InputError
from ...base.option_names import format_option
from ...hw.datapath.fabric import Fabric
from ..tops.board import Board


@cache
def load_boards() -> dict[str, Board]:
    """Import every module of this package, and return their boards by name."""
    modules = (import_module(f".{module.name}", __name__) for module in iter_modules(__path__))
    return {board.name: board for module in modules for board in module.BOARDS}


def find_board(name: str) -> Board:
    """Return the board `name`, ignoring case, or raise `InputError` if it is unknown."""
    boards = load_boards()
    if name.lower() not in boards:
        raise InputError(f"{format_option('--board')} {name!r} is unknown; use {', '.join(boards)}")
    return boards[name.lower()]


def suggest_larger_board(board: Board, is_sufficient: Callable[[Fabric], bool]) -> Iterator[str]:
    """Yield at most one suggestion: the boards with the smallest device that `is_sufficient`.

    Only devices with more LUTs than that of `board` are tried, in ascending order.
    """

    def get_lut_capacity(other: Board) -> int:
        capacity = other.device.fabric.capacity
        return capacity.luts if capacity else 0

    boards_by_device: dict[str, list[Board]] = {}
    for other in sorted(load_boards().values(), key=get_lut_capacity):
        if get_lut_capacity(other) > get_lut_capacity(board):
            boards_by_device.setdefault(other.device.name, []).append(other)
    for boards in boards_by_device.values():
        if is_sufficient(boards[0].device.fabric):
            names = " or ".join(other.name for other in boards)
            yield f"{format_option('--board')} {names} is large enough"
            return
