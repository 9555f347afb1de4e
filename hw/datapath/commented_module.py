"""Attaches header comments to a module in the generated Verilog."""

from collections.abc import Sequence

from amaranth import Elaboratable, Module


class CommentedModule(Elaboratable):
    """Wraps `module`, so that the Verilog back end writes each of `comments` as one line above
    it.
    """

    def __init__(self, module: Module, comments: Sequence[str]) -> None:
        self._module, self.comments = module, comments

    def elaborate(self, platform: object) -> Module:
        return self._module
