"""Names a table entry that is too large for fixed-point hardware, as the cause of a failure."""

import numpy as np

from ..ir.node_labels import list_node_labels
from ..ir.nodes import LUT1D, LUT3D
from ..ir.processlist import ProcessList

_MAX_PLAUSIBLE_ENTRY = 1e6  # half floats end at 65504
MAX_FITTABLE_ENTRY = 2.0**40  # a signal has at most 50 bits, and a 10-bit code takes 10 of them


def describe_extreme_entry(look: ProcessList, limit: float = _MAX_PLAUSIBLE_ENTRY) -> str:
    """Return a further line for an error message, or "" if no table entry exceeds `limit`."""
    for label, node in zip(list_node_labels(look), look.nodes, strict=True):
        if isinstance(node, LUT3D) or (isinstance(node, LUT1D) and not node.half_domain):
            table = np.nan_to_num(np.asarray(node.table), posinf=0, neginf=0)
            index = np.unravel_index(np.abs(table).argmax(), table.shape)
            if abs(table[index]) > limit:
                return (
                    f"\n  {label} has an entry of {table[index]:.3e} "
                    f"at index ({', '.join(map(str, index[:-1]))}), where 1 is full scale; "
                    "export the table again with its output clamped"
                )
    return ""
