"""Limits the total size of a look's tables. A table counts once for each time it is applied."""

from collections.abc import Iterable

import numpy as np

from ....base.errors import InputError
from ...ir.nodes import Node
from . import limits


def count_table_entries(nodes: Iterable[Node]) -> int:
    """Return the number of table entries in `nodes`. An entry holds one value for each channel."""
    fields = [value for node in nodes for value in vars(node).values()]
    tables = (value for value in fields if isinstance(value, np.ndarray) and value.ndim > 1)
    inverted = [value for value in fields if isinstance(value, Node)]
    own_count = sum(table.size // table.shape[-1] for table in tables)
    return own_count + (count_table_entries(inverted) if inverted else 0)


def check_entry_count(entry_count: int) -> None:
    """Raise an InputError if a look with `entry_count` table entries is too large."""
    if entry_count > limits.MAX_LOOK_ENTRIES:
        raise InputError(
            f"the look's tables have more entries in total than the limit of "
            f"{limits.MAX_LOOK_ENTRIES:,}; a table counts each time that it is applied"
        )
