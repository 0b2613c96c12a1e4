"""`Estimate`, the cell of an estimated column, which also stands in for its value."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

_Method = Callable[["Estimate", Any], Any]


def _number(operand: Any) -> Any:
    """What an operand stands for in arithmetic. An unknown value is NaN."""
    if not isinstance(operand, Estimate):
        return operand
    return float("nan") if operand.value is None else operand.value


def _binary(operation: Callable[[Any, Any], Any]) -> _Method:
    def method(left: Any, right: Any) -> Any:
        operands = [_number(left), _number(right)]
        # A sum of prices is a Decimal, which Python will not multiply by a float.
        if any(isinstance(operand, float) for operand in operands):
            operands = [float(one) if isinstance(one, Decimal) else one for one in operands]
        return operation(*operands)

    return method


def _reflected(operation: Callable[[Any, Any], Any]) -> _Method:
    return _binary(lambda right, left: operation(left, right))


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """A value with its interval. `status` is "exact", "met", "wide" or "unknown".

    An unknown value is None, and so is an end that has no bound. A decision that is not sure runs
    from False to True. The ends of a list of quantiles are lists, with an end for each element.

    In format specifications, comparisons and arithmetic, an estimate stands for its value, so
    `e * 100` is a plain number. Two estimates are equal only if their intervals are too.
    """

    value: Any
    low: Any
    high: Any
    status: str

    def __float__(self) -> float:
        return float(_number(self))

    def __int__(self) -> int:
        return int(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __contains__(self, value: Any) -> bool:
        """Whether the interval holds the value, or for a list, each of its elements."""
        if isinstance(self.low, list) and self.status != "exact":
            parts = zip(self.low, self.high, value, strict=False)
            return len(value) == len(self.low) and all(
                one in Estimate(None, low, high, self.status) for low, high, one in parts
            )
        return (self.low is None or self.low <= value) and (self.high is None or value <= self.high)

    def __format__(self, specification: str) -> str:
        return format(_number(self), specification) if specification else str(self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Estimate):
            fields = operator.attrgetter("value", "low", "high", "status")
            return fields(self) == fields(other)
        return self.value is not None and bool(self.value == other)

    def __hash__(self) -> int:
        return hash(self.value)

    def __round__(self, digits: int | None = None) -> Any:
        return round(_number(self), digits)

    def __neg__(self) -> Any:
        return -_number(self)

    def __pos__(self) -> Any:
        return +_number(self)

    def __abs__(self) -> Any:
        return abs(_number(self))

    __lt__ = _binary(operator.lt)
    __le__ = _binary(operator.le)
    __gt__ = _binary(operator.gt)
    __ge__ = _binary(operator.ge)
    __add__ = _binary(operator.add)
    __radd__ = _reflected(operator.add)
    __sub__ = _binary(operator.sub)
    __rsub__ = _reflected(operator.sub)
    __mul__ = _binary(operator.mul)
    __rmul__ = _reflected(operator.mul)
    __truediv__ = _binary(operator.truediv)
    __rtruediv__ = _reflected(operator.truediv)
    __floordiv__ = _binary(operator.floordiv)
    __rfloordiv__ = _reflected(operator.floordiv)
    __mod__ = _binary(operator.mod)
    __rmod__ = _reflected(operator.mod)
    __pow__ = _binary(operator.pow)
    __rpow__ = _reflected(operator.pow)
