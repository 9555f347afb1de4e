"""A node whose fit never ends. It has its own module, so that a worker process can import it."""

import signal
import time
from dataclasses import dataclass
from pathlib import Path

from lutloom.gen.ir.nodes import Node


@dataclass(frozen=True, eq=False)
class EndlessNode(Node):
    """It creates `started_file` and then blocks, like native code unless it is `interruptible`."""

    started_file: Path
    interruptible: bool = True

    def steps(self):
        if not self.interruptible:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        self.started_file.touch()
        while True:
            time.sleep(0.01)

    def _describe_parameters(self):
        return "endless"
