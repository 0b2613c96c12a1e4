"""`Result`, and the records that describe its columns, warnings and report.

The rows stay in Rust, and become Python objects only when they are read. Data frames are built
through Arrow, without any Python object for each cell.
"""

from __future__ import annotations

import importlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, overload

from . import _native, _notebook, _plot, _warnings
from ._errors import DataError

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow
    from matplotlib.axes import Axes

_SHOWN_ROWS = 40
_PAGE_ROWS = 2048
# pandas gets these types as Python objects, because Arrow's forms of them are awkward there.
_OBJECT_TYPES = ("MAP", "STRUCT", "TUPLE", "UUID")
_Record = TypeVar("_Record")


@dataclass(frozen=True, kw_only=True)
class Column:
    name: str
    type: str
    is_estimated: bool


@dataclass(frozen=True, kw_only=True)
class QueryWarning:
    """A notice about a statement that succeeded. Only `code` is stable between releases."""

    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class EstimateReport:
    """How an ESTIMATE ran. `stop` says why it stopped, and `phases` has each round's row count."""

    stop: str
    method: str
    sampling: str
    confidence: float
    seed: int
    rows_read: int
    rows_total: int
    phases: tuple[int, ...]
    max_missed_group_rows: int
    undecided_rows: tuple[int, ...]
    # How many groups HAVING or LIMIT left out that could still belong, given their intervals.
    undecided_left_out: int = 0


@dataclass(frozen=True, kw_only=True)
class BootstrapReport:
    """How a SELECT BOOTSTRAP ran.

    If `confidence` is None, the result has a row for each resample. The column at `rank_column`
    then ranks the resamples, and the columns after it hold their values.
    """

    resamples: int
    confidence: float | None
    seed: int
    rank_column: int | None


def record(kind: type[_Record], values: tuple[Any, ...]) -> _Record:
    """Builds one of the records above from its fields, which the native module gives in order."""
    return kind(**dict(zip(kind.__annotations__, values, strict=True)))


class Result:
    """A statement's rows, as tuples to index or iterate. An estimated cell is an `Estimate`.

    In Arrow and in data frames, an estimated `x` becomes `x`, `x_low` and `x_high`. Those formats
    cannot carry the result's warnings, so converting issues each as a `ResultWarning`.
    """

    # This must not be a Sequence, or Polars would copy it cell by cell instead of through Arrow.
    __slots__ = ("_earlier_warnings", "_fetched", "_has_warned", "_own")

    def __init__(self, own: _native.Result) -> None:
        self._own = own
        self._earlier_warnings: tuple[QueryWarning, ...] = ()
        self._fetched = 0
        self._has_warned = False

    @property
    def columns(self) -> list[Column]:
        return [record(Column, column) for column in self._own.columns(False)]

    @property
    def rows_affected(self) -> int:
        return self._own.counts()[1]

    @property
    def elapsed(self) -> float:
        """The seconds from the call to the result."""
        return self._own.counts()[2]

    @property
    def queued(self) -> float:
        """The part of `elapsed` that was spent waiting to start."""
        return self._own.counts()[3]

    @property
    def warnings(self) -> list[QueryWarning]:
        return [
            *self._earlier_warnings,
            *(record(QueryWarning, one) for one in self._own.warnings()),
        ]

    @property
    def estimate(self) -> EstimateReport | None:
        fields = self._own.estimate()
        return record(EstimateReport, fields) if fields else None

    @property
    def bootstrap(self) -> BootstrapReport | None:
        fields = self._own.bootstrap()
        return record(BootstrapReport, fields) if fields else None

    def scalar(self) -> Any:
        """The first cell of the first row."""
        for row in self._own.rows(0, 1, False):
            return row[0]
        raise DataError("the result has no rows")

    def fetchmany(self, size: int = 1) -> list[tuple[Any, ...]]:
        """The next `size` rows. The first fetch issues the warnings, each as a `ResultWarning`."""
        if not self._has_warned:
            self._has_warned = True
            self._issue_warnings()
        rows = self._own.rows(self._fetched, min(self._fetched + max(size, 0), len(self)), False)
        self._fetched += len(rows)
        return rows

    def fetchone(self) -> tuple[Any, ...] | None:
        return next(iter(self.fetchmany()), None)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """The rows that have not been fetched. The next fetch starts again from the first row."""
        rows = self.fetchmany(len(self))
        self._fetched = 0
        return rows

    def __len__(self) -> int:
        return self._own.counts()[0]

    @overload
    def __getitem__(self, index: int) -> tuple[Any, ...]: ...
    @overload
    def __getitem__(self, index: slice) -> list[tuple[Any, ...]]: ...
    def __getitem__(self, index: int | slice) -> tuple[Any, ...] | list[tuple[Any, ...]]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no row {index}: the result has {len(self)}")
        return self._own.rows(index % len(self), index % len(self) + 1, False)[0]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for start in range(0, len(self), _PAGE_ROWS):
            yield from self._own.rows(start, start + _PAGE_ROWS, False)

    def _issue_warnings(self) -> None:
        for warning in self.warnings:
            _warnings.issue(warning.code, _printable(warning.message))

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        self._issue_warnings()
        return self._own.arrow_stream()

    def to_arrow(self) -> pyarrow.Table:
        return importlib.import_module("pyarrow").table(self)

    def to_polars(self) -> polars.DataFrame:
        frame: polars.DataFrame = importlib.import_module("polars").DataFrame(self)
        return frame

    def to_pandas(self) -> pandas.DataFrame:
        """Needs pyarrow. DECIMAL and HUGEINT columns, and so sums of integers, become floats."""
        arrow = importlib.import_module("pyarrow")
        table = self.to_arrow()
        for place, field in enumerate(table.schema):
            if arrow.types.is_decimal(field.type):
                # Go through text: a direct cast does not always give the nearest float.
                floats = table[place].cast("string").cast("float64")
                table = table.set_column(place, field.name, floats)
        frame = table.to_pandas(date_as_object=False)
        series = importlib.import_module("pandas").Series
        place = 0
        for index, column in enumerate(self.columns):
            if column.type.startswith(_OBJECT_TYPES) and not column.is_estimated:
                frame.isetitem(place, series(self._own.cells(index), dtype=object))
            place += 3 if column.is_estimated else 1
        return frame

    # DuckDB's names for the same conversions.
    df = to_pandas
    pl = to_polars

    def show(self, *, max_rows: int | None = None, max_width: int | None = None) -> None:
        """Prints the table and its warnings. `max_width` is the terminal's unless it is given."""
        print(self._text(_SHOWN_ROWS if max_rows is None else max_rows, max_width))

    def plot(self, *, ax: Axes | None = None, x: str | None = None, y: str | None = None) -> Axes:
        """Draws a column with its intervals on `ax`, or in a new figure. Needs matplotlib.

        `y` names the column, and is by default the first estimated number. `x` names the key to
        draw it by, and is by default the first time, or else the first key. A time or a number
        gives a line in a band, and any other key gives bars. Further keys give several series.
        """
        self._issue_warnings()
        return _plot.plot(self.columns, self, ax, x, y)

    def __repr__(self) -> str:
        return self._text(_SHOWN_ROWS, None)

    def _text(self, rows: int, width: int | None) -> str:
        width = width or shutil.get_terminal_size((120, 0)).columns
        text = self._own.table_text(rows, width) if self.columns else self._own.summary()
        return text + "".join(f"\nwarning: {_printable(one.message)}" for one in self.warnings)

    def _repr_html_(self) -> str:
        notes = [self._own.summary(), *(f"warning: {one.message}" for one in self.warnings)]
        if len(self) > _SHOWN_ROWS:
            notes[0] += f" · first {_SHOWN_ROWS} rows shown"
        rows = self._own.rows(0, _SHOWN_ROWS, False)
        texts = self._own.cell_texts(_SHOWN_ROWS)
        return _notebook.table([column.name for column in self.columns], rows, texts, notes)


def _printable(text: str) -> str:
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)
