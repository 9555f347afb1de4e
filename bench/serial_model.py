"""Models a box behind an FTDI chip, as a serial port that runs on a virtual clock.

The clock advances with the host's CPU time, and while the host waits for a reply. The chip forwards
its buffer when that holds a full USB transfer, or when its latency timer expires, and either event
restarts the timer (FTDI's AN232B-04). The box drops a reply that is due during another, and
switches looks at a frame start. It stores only the directory, and no other table.
"""

import math
import struct
import time
import zlib
from bisect import bisect_right

from cobs import cobs

READ, BEGIN, WRITE, COMMIT = 1, 2, 3, 4
ACCEPTED, OPEN, BUSY = 1, 2, 4
DESCRIPTION_BYTES, CHECKSUM_OFFSET = 1024, 4092
CHARACTER_S = 10 / 3e6
USB_DELAY_S = 0.5e-3  # in each direction: half of a full-speed frame
TRANSFER_BYTES = 510  # Linux's 512-byte transfer, less the chip's two status bytes


class ModelledPort:
    """A port to a box with `description`, whose active `directory` is table `directory_index`.

    `timer_s` is the chip's latency timer. With a `frame_rate_hz` of 0, the box has no video, and
    switches at once.
    """

    def __init__(
        self,
        description: bytes,
        directory: bytes,
        directory_index: int,
        timer_s: float,
        frame_rate_hz: float = 0,
    ) -> None:
        self._description = description.ljust(DESCRIPTION_BYTES, b"\0")
        self._directory, self._directory_index = directory, directory_index
        self._timer_s, self._frame_rate_hz = timer_s, frame_rate_hz
        self._new_directory, self._switch_time_s = b"", math.inf
        self._expected_sequence, self._is_open = 0, False
        self._request_end_s = self._reply_end_s = self._transfer_time_s = 0.0
        self._held, self._arrival_times_s, self._received = b"", [], b""  # `_held` is in the chip
        self._model_cpu_s = self.wait_s = 0.0

    @property
    def host_s(self) -> float:
        """The CPU time of this process, without that of the model."""
        return time.process_time() - self._model_cpu_s

    @property
    def in_waiting(self) -> int:
        return len(self._received)

    def read(self, size: int) -> bytes:
        start_s, now_s = time.process_time(), self.host_s + self.wait_s
        while self._held and not self._received:
            self._forward_transfer()
            self.wait_s += max(self._transfer_time_s + USB_DELAY_S - now_s, 0) * bool(
                self._received
            )
        data, self._received = self._received[:size], self._received[size:]
        self._model_cpu_s += time.process_time() - start_s
        return data

    def _forward_transfer(self) -> None:
        """Run the chip until its next transfer, which is empty if no character has arrived."""
        full_times_s = self._arrival_times_s[TRANSFER_BYTES - 1 : TRANSFER_BYTES]
        self._transfer_time_s = min([self._transfer_time_s + self._timer_s, *full_times_s])
        count = bisect_right(self._arrival_times_s, self._transfer_time_s)
        self._received, self._held = self._received + self._held[:count], self._held[count:]
        del self._arrival_times_s[:count]

    def write(self, data: bytes) -> int:
        start_s, now_s = time.process_time(), self.host_s + self.wait_s
        time_s = max(self._request_end_s, now_s + USB_DELAY_S) - CHARACTER_S
        for encoded in data.split(b"\0"):
            time_s += (1 + len(encoded)) * CHARACTER_S
            if encoded:
                self._queue_reply(self._handle_request(cobs.decode(encoded), time_s), time_s)
        self._request_end_s = time_s
        self._model_cpu_s += time.process_time() - start_s
        return len(data)

    def _queue_reply(self, reply: bytes, time_s: float) -> None:
        """Send `reply` to the chip from `time_s`. Raise an error where a box would drop it."""
        if time_s < self._reply_end_s:
            raise RuntimeError("a reply is due while the previous one is being sent")
        line = (reply + struct.pack("<I", zlib.crc32(reply))).hex().encode() + b"\n"
        self._held += line
        self._arrival_times_s += [time_s + (1 + k) * CHARACTER_S for k in range(len(line))]
        self._reply_end_s = self._arrival_times_s[-1]

    def _handle_request(self, request: bytes, time_s: float) -> bytes:
        """Execute `request` at `time_s`, and return the reply without its CRC."""
        command, sequence, table, address, byte_count = struct.unpack(">BHBHH", request[:8])
        if time_s > self._switch_time_s:
            self._directory, self._switch_time_s = self._new_directory or self._directory, math.inf
        data = b""
        if command == READ:
            window = (self._description + self._directory).ljust(CHECKSUM_OFFSET, b"\0")
            window += struct.pack("<I", zlib.crc32(self._directory))
            data = window[address : address + byte_count]
        else:
            self._expected_sequence, self._is_open = (sequence + 1) & 0xFFFF, command != COMMIT
        if command == BEGIN:
            self._new_directory, self._switch_time_s = b"", math.inf
        elif command == WRITE and table == self._directory_index:
            self._new_directory += request[12 : 12 + byte_count]
        elif command == COMMIT:
            rate_hz = self._frame_rate_hz
            self._switch_time_s = math.ceil(time_s * rate_hz) / rate_hz if rate_hz else time_s
        status = ACCEPTED | OPEN * self._is_open | BUSY * (self._switch_time_s < math.inf)
        return struct.pack(">BHH", status, sequence, self._expected_sequence) + data
