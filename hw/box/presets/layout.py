"""The layout of the presets in the flash, and their commands, which docs/protocol.md defines."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag

from amaranth.lib import data

LAYOUT_FORMAT = 1
SECTOR_BYTES, PAGE_BYTES = 1 << 16, 256  # the units of an erase and of a program operation
SECTOR_COUNT = 256  # the sectors that a 3-byte address reaches
JOURNAL_SECTORS = 2
JOURNAL_ENTRY_BYTES = 16  # the largest unit that a flash with ECC may program only once
NUMBER_BITS = 4
MAX_PRESET_NUMBER = (1 << NUMBER_BITS) - 1  # 0 stands for no preset
CRC_POLYNOMIAL = 0x04C11DB7
LEAD_IN_BYTES = 8  # these start a page's payload, and are dropped while the flash is addressed
PRESET_STATUS_OFFSET = 4048

PRESET_STATUS = data.StructLayout(
    {
        "busy": 1,
        "succeeded": 1,  # whether the host's last SELECT or CHECK found a valid preset
        "from_button": 1,  # whether the button chose the last preset that the box loaded
        "reserved_flags": 5,
        "selected": 8,
        "progress": 8,  # counts the bytes that the flash has transferred
        "format": 8,
        "first_sector": 8,
        "sector_mask": 8,
        "reserved": 16,
        "shape_id": 32,
    }
)


class PresetCommand(IntEnum):
    """The packet commands for the flash and its presets."""

    READ_FLASH = 5
    PROGRAM_FLASH = 6
    ERASE_FLASH = 7
    IDENTIFY_FLASH = 10
    SELECT = 11
    CHECK = 12


class RecordFlag(IntFlag):
    """The flags in the first byte of a preset's record."""

    BEGIN = 1
    WRITE = 2
    COMMIT = 4
    LAST = 8


HEADER_KIND = 0xA0 | RecordFlag.BEGIN.value  # the first byte of a preset's first record


@dataclass(frozen=True)
class FlashLayout:
    """The sectors of a board's flash that do not hold the bitstream.

    Parameters
    ----------
    first_sector
        The bitstream ends before this sector. It is a multiple of 4, which also protects the
        bitstream from a chip that erases 256 KiB at a time.
    min_sectors
        The size of the smallest chip that the board may have, a power of two. That chip ignores the
        higher address bits, so the bitstream's sectors are reserved in every block of this size.
    """

    first_sector: int
    min_sectors: int = SECTOR_COUNT

    def list_preset_sectors(self, chip_sectors: int) -> list[int]:
        """Return the sectors that can hold presets, in a chip with `chip_sectors` sectors."""
        sectors = range(self.first_sector + JOURNAL_SECTORS, min(chip_sectors, SECTOR_COUNT))
        return [sector for sector in sectors if sector % self.min_sectors >= self.first_sector]
