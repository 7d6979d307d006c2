"""Turns what callers pass into what the protocol carries."""

import math
from datetime import timedelta

from ._errors import InvalidArgument

Data = str | bytes | bytearray | memoryview
"""A key or a value. Text is stored as UTF-8."""

Duration = float | timedelta
"""A number is in seconds."""


def to_bytes(data: Data) -> bytes:
    if isinstance(data, str):
        return data.encode()
    if isinstance(data, bytes | bytearray | memoryview):
        return bytes(data)
    raise TypeError(f"a key or value must be str or bytes, not {type(data).__name__}")


def optional_bytes(data: Data | None) -> bytes | None:
    return None if data is None else to_bytes(data)


def to_seconds(duration: Duration) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else duration


def to_milliseconds(name: str, duration: Duration | None) -> int:
    """The protocol's 0 stands for none, so a caller's 0 must not become it."""
    if duration is None:
        return 0
    milliseconds = to_seconds(duration) * 1000
    if not 0 < milliseconds < 2**63:
        raise InvalidArgument(f"{name} must be a positive time or None, not {duration}")
    return math.ceil(milliseconds)
