"""Records the arguments of a compilation, so that it can be repeated with other ports."""

from dataclasses import dataclass
from typing import Protocol

from ..ir.processlist import ProcessList
from .request import CompileRequest


class PortAdapter(Protocol):
    """An adapter adds conversions to a look, and wrappers to its request. Both depend on the
    ports.
    """

    def adapt(
        self, look: ProcessList, request: CompileRequest
    ) -> tuple[ProcessList, CompileRequest]:
        """Return `look` with the conversions added, and `request` with the matching ports and
        wrappers.
        """
        ...


@dataclass(frozen=True)
class CompileArguments:
    """Holds the user's `look` and `request` as they were before any of the `adapters` was
    applied.
    """

    look: ProcessList
    request: CompileRequest
    adapters: tuple[PortAdapter, ...] = ()

    def apply_adapters(self) -> tuple[ProcessList, CompileRequest]:
        """Return the look and the request to compile, after applying each adapter in order."""
        look, request = self.look, self.request
        for adapter in self.adapters:
            look, request = adapter.adapt(look, request)
        return look, request
