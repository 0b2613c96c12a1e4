//! The error and warning types that all of Ballpark's internal crates share.
//!
//! An [`Error`] has a kind for programs to act on, a message for people, and optionally a place in the statement's
//! text. Most are built with the `error!` macro.

/// A result with Ballpark's internal error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a statement failed, for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The text is not a statement.
    Syntax,
    /// A table, column or other name is unknown, ambiguous or taken.
    Name,
    /// An operation does not apply to these types.
    Type,
    /// The statement is valid SQL that Ballpark does not run.
    Unsupported,
    /// A value is out of range or cannot be converted.
    Value,
    /// A write would break a constraint, or a rule of transactions.
    Constraint,
    /// A file cannot be read or written.
    File,
    /// The memory limit or another bound was reached.
    Limit,
    /// The deadline passed.
    Timeout,
    /// The statement was cancelled.
    Cancelled,
    /// Too many statements are waiting.
    Overloaded,
    /// A bug in Ballpark.
    Internal,
    /// A server added with `ATTACH` cannot be reached, or has reported a failure.
    Remote,
}

impl ErrorKind {
    /// The kind's name in JSON output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Syntax => "syntax",
            Self::Name => "name",
            Self::Type => "type",
            Self::Unsupported => "unsupported",
            Self::Value => "value",
            Self::Constraint => "constraint",
            Self::File => "file",
            Self::Limit => "limit",
            Self::Timeout => "timeout",
            Self::Cancelled => "cancelled",
            Self::Overloaded => "overloaded",
            Self::Internal => "internal",
            Self::Remote => "remote",
        }
    }
}

/// The reason that a statement failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    /// The byte offset in the statement's text that the message is about.
    pub offset: Option<usize>,
    /// Whether the cause was a lack of memory, so that freeing some, or doing less at once, may help.
    pub is_out_of_memory: bool,
}

impl Error {
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), offset: None, is_out_of_memory: false }
    }

    #[cold]
    pub fn out_of_memory(cause: impl std::fmt::Display) -> Self {
        let message = format!("out of memory: {cause}");
        Self { is_out_of_memory: true, ..Self::new(ErrorKind::Limit, message) }
    }

    /// Records the byte offset that the error is about. An offset that is already set is kept, because it was set
    /// closer to the cause and is the more precise.
    #[must_use]
    pub fn at(mut self, offset: usize) -> Self {
        self.offset.get_or_insert(offset);
        self
    }
}

/// Builds an [`Error`] from a kind and a format string.
#[macro_export]
macro_rules! error {
    ($kind:ident, $($format:tt)*) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($format)*))
    };
}

/// Something that the user should know about a statement that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    /// A stable name for the kind of warning, such as `torn_write`, for programs to match on.
    pub code: &'static str,
    pub message: String,
}
