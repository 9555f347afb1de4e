"""Looks up devices by name."""

import math

from ...base.errors import InputError
from ...base.option_names import format_option
from ...gen.compiler.request import check_freq
from ...hw.datapath.fabric import Fabric
from . import ecp5, ice40, xc7
from .device import Device

DEFAULT_DEVICE = "ecp5-85f"
# Those that nextpnr can route.
DEVICES = {device.name: device for device in (*ecp5.DEVICES, *ice40.DEVICES)}
# Every fabric that a core can be compiled for. `generic` has no limits.
FABRICS = {
    fabric.name: fabric
    for fabric in (*(device.fabric for device in DEVICES.values()), *xc7.FABRICS, Fabric())
}


def find_fabric(name: str) -> Fabric:
    """Return the fabric of the device `name`, or raise `InputError` if it is unknown.

    An AMD device may be given as a full part number, with its package and speed grade.
    """
    amd_match = xc7.DEVICE_NAME_PATTERN.match(name.lower())
    if fabric := FABRICS.get(amd_match[0] if amd_match else name.lower()):
        return fabric
    *other_names, last_name = FABRICS
    raise InputError(
        f"{format_option('--device')} {name!r} is unknown; use {', '.join(other_names)} or "
        f"{last_name}"
    )


def check_device_freq(device_name: str, freq_mhz: float) -> None:
    """Raise `InputError` if no speed grade of the device can be clocked at `freq_mhz`."""
    check_freq(freq_mhz)
    name = find_fabric(device_name).name
    if name in DEVICES:
        max_freq_mhz = max(rating["ffs"] for rating in DEVICES[name].family.ratings_mhz.values())
    else:
        max_freq_mhz = xc7.MAX_CLOCK_MHZ.get(name, math.inf)
    if freq_mhz > max_freq_mhz:
        raise InputError(
            f"{format_option('--freq', freq_mhz)} exceeds the highest clock rate of {name}, "
            f"{max_freq_mhz:g} MHz; use a lower {format_option('--freq')}, with more "
            f"{format_option('--pixels-per-clock')} for the same pixel rate"
        )


def find_device(name: str) -> Device:
    """Return the device `name`, or raise `InputError` if nextpnr cannot route it."""
    if name.lower() not in DEVICES:
        raise InputError(
            f"cannot place and route for {format_option('--device')} {name!r}; use "
            f"{', '.join(DEVICES)}"
        )
    return DEVICES[name.lower()]
