//! The public error type.
//!
//! Inside the engine, an error carries a byte offset into the SQL. [`Error`] converts the offset to
//! a line and column as the error leaves the API.

use crate::ErrorKind;
use std::fmt;

/// The result of any call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A statement that fails has changed nothing.
///
/// ```
/// # use ballparkdb::{Database, ErrorKind};
/// let error = Database::new().execute("SELECT rnge FROM range(3)").unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Name);
/// assert_eq!(error.to_string(), r#"line 1, column 8: there is no column "rnge"; did you mean "range"?"#);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    place: Option<(usize, usize)>,
}

impl Error {
    /// Converts an internal error. `text` is the SQL that its offset points into.
    pub(crate) fn new(error: ballparkdb_catalog::Error, text: &str) -> Self {
        let place =
            error.offset.filter(|_| !text.is_empty()).and_then(|offset| text.get(..offset)).map(
                |before| {
                    let line = before.rsplit('\n').next().unwrap_or_default();
                    (before.matches('\n').count() + 1, line.chars().count() + 1)
                },
            );
        Self { kind: error.kind, message: error.message, place }
    }

    /// Converts an internal error from a call that has no SQL text.
    pub(crate) fn unplaced(error: ballparkdb_catalog::Error) -> Self {
        Self::new(error, "")
    }

    /// The class of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause and, where there is one, the remedy. The wording may change between releases.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The line of the SQL text at which the error lies, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.place.map(|(line, _)| line)
    }

    /// The position in that line, in characters counted from 1.
    pub fn column(&self) -> Option<usize> {
        self.place.map(|(_, column)| column)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((line, column)) = self.place {
            write!(f, "line {line}, column {column}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
