"""The constructors and type objects that the DB-API (PEP 249) requires.

A type object such as `NUMBER` compares equal to each matching type code in `Cursor.description`.
"""

from datetime import date, datetime, time

Date = date
Time = time
Timestamp = datetime
Binary = bytes
DateFromTicks = date.fromtimestamp
TimestampFromTicks = datetime.fromtimestamp


def TimeFromTicks(ticks: float) -> time:
    return TimestampFromTicks(ticks).time()


class _Types:
    def __init__(self, names: str) -> None:
        self._names = frozenset(names.split())

    def __eq__(self, code: object) -> bool:
        return code is self or (isinstance(code, str) and code.partition("(")[0] in self._names)

    def __hash__(self) -> int:
        return hash(self._names)


STRING = _Types("VARCHAR")
BINARY = _Types("BLOB")
NUMBER = _Types("BOOLEAN TINYINT SMALLINT INTEGER BIGINT HUGEINT FLOAT DOUBLE DECIMAL")
DATETIME = _Types("DATE TIME TIMESTAMP INTERVAL")
ROWID = _Types("")
