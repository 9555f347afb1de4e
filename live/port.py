"""Opens a box's serial port with the lowest latency that the system allows."""

import math
import socket
from collections.abc import Callable
from typing import Any

import serial
from serial.urlhandler import protocol_socket

from ..base.errors import InputError
from ..base.option_names import format_option
from .link import MAX_LINE_BYTES, SerialLink

WRITE_TIMEOUT_FACTOR = 30  # the write timeout, as a multiple of the reply timeout


class _SocketPort(protocol_socket.Serial):
    """A `socket://` port that sends each write at once, and can be read in blocks."""

    _socket: Any

    def open(self) -> None:
        super().open()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def in_waiting(self) -> int:
        """The number of bytes that can be read. pyserial itself never reports more than 1."""
        if not super().in_waiting:
            return 0
        return len(self._socket.recv(MAX_LINE_BYTES, socket.MSG_PEEK)) or 1  # 1 once it is closed


def open_serial_link(
    port: str, baud: int, timeout_s: float
) -> tuple[SerialLink, Callable[[], None]]:
    """Return a link over `port`, a device or a pyserial URL, and the function that closes it.

    Raise InputError if the port cannot be opened, or `timeout_s` is not above 0.
    """
    if not 0 < timeout_s < math.inf:
        raise InputError(f"{format_option('--timeout')} must be above 0 seconds, not {timeout_s}")
    scheme = port.lower().partition("://")[0]
    # pyserial cannot time out a write over RFC 2217.
    write_timeout_s = None if scheme == "rfc2217" else WRITE_TIMEOUT_FACTOR * timeout_s
    open_port: Any = _SocketPort if scheme == "socket" else serial.serial_for_url
    try:
        stream = open_port(port, baud, timeout=timeout_s, write_timeout=write_timeout_s)
    except (OSError, ValueError, OverflowError, NotImplementedError) as error:
        raise InputError(f"{format_option('--port', port)}: cannot open it: {error}") from None
    has_latency_timer = scheme != "socket" and not _enable_low_latency(stream)
    link = SerialLink(stream, port, timeout_s=timeout_s, has_latency_timer=has_latency_timer)
    return link, stream.close


def _enable_low_latency(stream: Any) -> bool:
    """Shorten an FTDI chip's latency timer from 16 ms to 1 ms. Return whether `stream` allows it,
    which only a device on Linux does.
    """
    try:
        stream.set_low_latency_mode(True)
    except (AttributeError, NotImplementedError, ValueError):
        return False
    return True
