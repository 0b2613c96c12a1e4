"""The exception classes of the DB-API (PEP 249), with a subclass for each kind of error.

The native module raises its errors through `of_kind`.
"""


class Warning(Exception):
    """The base of the warnings that Ballpark issues through `warnings.warn`."""


class Error(Exception):
    """The base of all errors. `line` and `column`, if set, locate it in the SQL, from 1."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.line = line
        self.column = column

    def __str__(self) -> str:
        place = "" if self.line is None else f"line {self.line}, column {self.column}: "
        return place + self.message


class InterfaceError(Error):
    """The connection or cursor is closed, was inherited through fork, or has no result."""


class DatabaseError(Error):
    """A statement failed, and changed nothing."""


class DataError(DatabaseError):
    """A value is out of range, or cannot be converted."""


class IntegrityError(DatabaseError):
    """A write would break a constraint, or a rule of transactions."""


class InternalError(DatabaseError):
    """A bug in Ballpark."""


class NotSupportedError(DatabaseError):
    """The statement is valid SQL that Ballpark does not run."""


class ProgrammingError(DatabaseError):
    """The statement is wrong."""


class SqlSyntaxError(ProgrammingError):
    """The text is not a statement."""


class SqlNameError(ProgrammingError):
    """A name is unknown, ambiguous or taken."""


class SqlTypeError(ProgrammingError):
    """An operation does not apply to these types."""


class OperationalError(DatabaseError):
    """The statement could not be carried out."""


class FileError(OperationalError):
    """A file cannot be read or written."""


class LimitError(OperationalError):
    """The memory limit or another bound was reached."""


class DeadlineError(OperationalError):
    """The deadline passed."""


class CancelledError(OperationalError):
    """The statement was interrupted."""


class OverloadedError(OperationalError):
    """Too many statements are waiting."""


class RemoteError(OperationalError):
    """An attached server cannot be reached, or failed."""


_KINDS: dict[str, type[Error]] = {
    "closed": InterfaceError,
    "value": DataError,
    "constraint": IntegrityError,
    "internal": InternalError,
    "unsupported": NotSupportedError,
    "syntax": SqlSyntaxError,
    "name": SqlNameError,
    "type": SqlTypeError,
    "file": FileError,
    "limit": LimitError,
    "timeout": DeadlineError,
    "cancelled": CancelledError,
    "overloaded": OverloadedError,
    "remote": RemoteError,
}


def of_kind(kind: str, message: str, line: int | None, column: int | None) -> Error:
    return _KINDS.get(kind, DatabaseError)(message, line, column)
