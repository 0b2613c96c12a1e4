"""Estimated cells, and the conversions that the native module leaves to Python."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any

from ._errors import DataError, SqlTypeError

EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_DECIMAL_DIGITS = 38


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value with its interval. `status` is "exact", "met", "wide" or "unknown".

    An unknown value is None, and so is an end that has no bound.
    """

    value: Any
    low: Any
    high: Any
    status: str

    def __float__(self) -> float:
        return float("nan" if self.value is None else self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __contains__(self, value: Any) -> bool:
        """Whether the interval holds the value."""
        return (self.low is None or self.low <= value) and (self.high is None or value <= self.high)


# The native module uses these built-ins to make an Estimate without running any Python bytecode.
allocate = object.__new__
set_field = object.__setattr__


def _decimal_parts(number: Decimal) -> tuple[str, object, int]:
    sign, digits, exponent = number.as_tuple()
    if not isinstance(exponent, int):
        return "plain", float(number), 0
    if max(len(digits) + max(exponent, 0), -exponent) > _DECIMAL_DIGITS:
        raise DataError(f"a Decimal parameter has over {_DECIMAL_DIGITS} digits; use a float")
    return "decimal", int(Decimal((sign, digits, max(exponent, 0)))), max(-exponent, 0)


def _numpy_parts(value: Any) -> tuple[str, object, int]:
    kind = value.dtype.kind
    if kind not in "Mm":
        return "plain", float(value) if kind == "f" else value.item(), 0
    if str(value) == "NaT":
        return "plain", None, 0
    micros = int(value.astype(f"{kind}8[us]").astype("int64"))
    return ("timestamp", micros, 0) if kind == "M" else to_parts(timedelta(microseconds=micros))


def to_parts(value: Any) -> tuple[str, object, int]:
    """Breaks a parameter into a kind and up to two numbers, for the native module to assemble.

    The kind "plain" means that the second item is a simpler object to convert instead.
    """
    if type(value).__name__ in ("NAType", "NaTType"):
        return "plain", None, 0
    if isinstance(value, Decimal):
        return _decimal_parts(value)
    if isinstance(value, datetime):
        epoch = EPOCH if value.utcoffset() is None else EPOCH.replace(tzinfo=timezone.utc)
        return "timestamp", (value - epoch) // _MICROSECOND, 0
    if isinstance(value, date):
        return "date", value.toordinal() - EPOCH.toordinal(), 0
    if isinstance(value, time):
        if value.tzinfo:
            raise SqlTypeError("a time parameter cannot have a time zone; remove its tzinfo")
        return "time", (datetime.combine(EPOCH, value) - EPOCH) // _MICROSECOND, 0
    if isinstance(value, timedelta):
        days = value.days if value >= timedelta() else -(-value).days
        return "interval", days, (value - timedelta(days=days)) // _MICROSECOND
    if isinstance(value, bytearray | memoryview):
        return "plain", bytes(value), 0
    if isinstance(value, Estimate):
        return "plain", value.value, 0
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        return _numpy_parts(value)
    raise SqlTypeError(
        f"a parameter cannot be of type {type(value).__name__}; "
        "convert it to a number, str, bytes, date or time"
    )
