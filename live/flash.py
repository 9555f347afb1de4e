"""Reads, programs and erases a box's flash over its UART, and runs its preset player."""

from collections.abc import Sequence
from time import monotonic
from typing import Any

from ..base.errors import LinkError
from ..base.option_names import format_option
from ..base.progress import AdvanceCallback
from ..hw.box.presets.layout import (
    LEAD_IN_BYTES,
    PAGE_BYTES,
    PRESET_STATUS,
    SECTOR_BYTES,
    PresetCommand,
)
from ..hw.box.serial import PacketCommand, ReplyStatus
from .link import SerialLink
from .packets import LinkRequest

BATCH_REQUESTS = 64
STALL_TIMEOUT_S = 10.0  # an erase takes up to 3 s
# The zeros after a page, during which the flash programs it. They double until it keeps up.
MIN_GAP_BYTES, MAX_GAP_BYTES = 16, 4096
# The last byte of a JEDEC ID is the binary logarithm of the size, from 1 MiB to 32 MiB. Larger
# chips have higher codes.
_SIZE_CODES = range(20, 35)


class FlashClient:
    """The flash of the box on `link`, whose status is at `status_offset` in the window."""

    def __init__(self, link: SerialLink, status_offset: int, name: str) -> None:
        self._link, self._name, self._gap_bytes = link, name, MIN_GAP_BYTES
        self._status_request = LinkRequest(
            PacketCommand.READ, status_offset, PRESET_STATUS.size // 8
        )

    def read_status(self) -> Any:
        """Return the status as a constant of `PRESET_STATUS`."""
        data = self._link.read(self._status_request.address, self._status_request.byte_count)
        return PRESET_STATUS.from_bits(int.from_bytes(data, "little"))

    def wait_until_idle(self) -> Any:
        """Return the status once the box has no more work with its flash.

        Raise LinkError after `STALL_TIMEOUT_S` without progress.
        """
        progress_count, deadline = None, 0.0
        while True:
            is_expired = monotonic() > deadline  # before the poll, since the host may be slow
            if not (status := self.read_status()).busy:
                return status
            if status.progress != progress_count:
                progress_count, deadline = status.progress, monotonic() + STALL_TIMEOUT_S
            elif is_expired:
                raise LinkError(f"{self._name}: the flash stays busy, or does not answer")

    def count_sectors(self) -> int:
        """Return the size of the chip in sectors, from its JEDEC ID."""
        (identity,) = self._run_requests([LinkRequest(PresetCommand.IDENTIFY_FLASH, 0, 3)])
        if identity[-1] not in _SIZE_CODES:
            raise LinkError(f"{self._name}: the flash's ID, {identity.hex()}, gives no known size")
        return (1 << identity[-1]) // SECTOR_BYTES

    def read_sector_starts(self, byte_counts: dict[int, int]) -> dict[int, bytes]:
        """Return the first bytes of sectors, given the count for each sector."""
        requests = [
            LinkRequest(PresetCommand.READ_FLASH, 0, byte_count, sector)
            for sector, byte_count in byte_counts.items()
        ]
        return dict(zip(byte_counts, self._run_requests(requests), strict=True))

    def erase_sector(self, sector: int) -> None:
        """Erase `sector`, and return when that is done."""
        self._run_requests([LinkRequest(PresetCommand.ERASE_FLASH, table=sector)])
        self.wait_until_idle()

    def program(self, address: int, data: bytes, advance: AdvanceCallback) -> None:
        """Program `data` from the page at `address`, in any order. Report bytes to `advance`."""
        requests = []
        for offset in range(0, len(data), PAGE_BYTES):
            sector, sector_offset = divmod(address + offset, SECTOR_BYTES)
            payload = bytes(LEAD_IN_BYTES) + data[offset : offset + PAGE_BYTES]
            requests.append(
                LinkRequest(
                    PresetCommand.PROGRAM_FLASH, sector_offset, len(payload), sector, payload
                )
            )
        self._run_requests(requests, advance)
        self.wait_until_idle()

    def check_preset(self, number: int, sector: int) -> bool:
        """Return whether `sector` starts a preset `number` that is valid for this box."""
        self._run_requests([LinkRequest(PresetCommand.CHECK, sector, table=number)])
        return bool(self.wait_until_idle().succeeded)

    def select_preset(self, number: int) -> bool:
        """Load the preset `number` and record the selection. Return whether the box did so."""
        self._run_requests([LinkRequest(PresetCommand.SELECT, table=number)])
        return bool(self.wait_until_idle().succeeded)

    def _run_requests(
        self, requests: Sequence[LinkRequest], advance: AdvanceCallback = lambda _: None
    ) -> list[bytes]:
        """Send each of `requests` until the box accepts it, and return the data of the replies.

        The box rejects a request while its flash is busy, and every request can be repeated.
        """
        results: dict[int, bytes] = {}
        failure_count = 0
        while indices := [k for k in range(len(requests)) if k not in results][:BATCH_REQUESTS]:
            batch, accepted_count = [requests[k] for k in indices], 0
            replies = self._link.try_requests(batch, self._gap_bytes)
            for index, request, reply in zip(indices, batch, replies, strict=True):
                if reply and ReplyStatus.ACCEPTED in reply.status:
                    results[index], accepted_count = reply.data, accepted_count + 1
                    advance(max(len(request.payload) - LEAD_IN_BYTES, 0))
            if accepted_count < len(batch):
                self.wait_until_idle()
            if batch[0].payload and 4 * accepted_count < 3 * len(batch):
                self._gap_bytes = min(2 * self._gap_bytes, MAX_GAP_BYTES)
            failure_count = 0 if accepted_count else failure_count + 1
            if failure_count > self._link.retries:
                raise LinkError(
                    f"{self._name}: the box accepted no {PresetCommand(batch[0].command).name} "
                    f"request in {failure_count} attempts; check the cable and "
                    f"{format_option('--baud')}"
                )
        return [results[index] for index in range(len(requests))]
