//! Turns ClickHouse's exceptions into errors that a user can act on.
//!
//! A [`Failure`] keeps the server's numeric exception code beside the error, so that callers can recognise the failures
//! that they can work around, such as an unknown setting or a limit on the rows read.

use ballparkdb_catalog::{Error, error};
use std::io::Read;

/// The most bytes of an exception's text to keep. The text goes on to quote the query, and sometimes a stack trace.
const LONGEST_MESSAGE: usize = 1500;
/// How much of a reply is searched for an exception.
const SEARCHED_BYTES: u64 = 1 << 20;

/// The exception codes for an unknown user, or a wrong or missing password.
const BAD_LOGIN: [u32; 4] = [192, 193, 194, 516];
/// The codes for a setting that cannot be changed, because the user is read-only or a constraint fixes its value.
const LOCKED_SETTING: [u32; 2] = [164, 452];
/// The codes for an overflow. The `throwIf` checks in Ballpark's SQL raise the first, and decimal arithmetic the
/// second.
const OVERFLOW: [u32; 2] = [395, 407];
/// The codes for a network failure between the server and one of its shards.
const LOST_SHARD: [u32; 4] = [32, 209, 210, 279];
/// The codes for a query that reads or returns more rows, columns or bytes than the user's limits allow.
const OVER_A_LIMIT: [u32; 4] = [158, 161, 307, 396];
const UNKNOWN_SETTING: u32 = 115;

#[derive(Debug)]
pub struct Failure {
    /// The code of the server's exception, if it gave one.
    code: Option<u32>,
    error: Error,
}

impl Failure {
    /// Finds the exception in a reply, wherever in `body` it starts. Returns `None` if there is none. `header_code` is
    /// the value of the header `X-ClickHouse-Exception-Code`, which older servers do not send.
    pub fn of_reply(origin: &str, header_code: Option<u32>, body: impl Read) -> Option<Self> {
        let mut bytes = Vec::new();
        // A read error is ignored, because newer servers break the connection on purpose after sending an exception.
        let _ = body.take(SEARCHED_BYTES).read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let written = text.match_indices("Code: ").find_map(|(at, prefix)| {
            let (code, rest) = text[at + prefix.len()..].split_once([',', '.'])?;
            Some((code.parse::<u32>().ok()?, rest.split_once("Exception: ")?.1))
        });
        let code = header_code.or(written.map(|(code, _)| code))?;
        let said = written.map_or("it gave no reason", |(_, said)| said);
        // Older servers follow the message with `e.what()`, and newer ones with an `__exception__` marker.
        let said = said.split(", e.what()").next().unwrap_or_default();
        let said = said.split("__exception__").next().unwrap_or_default();
        let said = &said[..said.floor_char_boundary(LONGEST_MESSAGE)];
        let said = said.split_whitespace().collect::<Vec<_>>().join(" ");
        Some(Self { code: Some(code), error: explained(origin, code, &said) })
    }

    pub fn into_error(self) -> Error {
        self.error
    }

    fn is_any(&self, codes: &[u32]) -> bool {
        self.code.is_some_and(|code| codes.contains(&code))
    }

    /// Whether the server refused only this query: the login was accepted, and the server and its shards are reachable.
    pub fn is_about_the_query(&self) -> bool {
        self.code.is_some() && !self.is_any(&BAD_LOGIN) && !self.is_any(&LOST_SHARD)
    }

    pub fn is_locked_setting(&self) -> bool {
        self.is_any(&LOCKED_SETTING)
    }

    pub fn is_unknown_setting(&self) -> bool {
        self.is_any(&[UNKNOWN_SETTING])
    }

    pub fn is_over_a_limit(&self) -> bool {
        self.is_any(&OVER_A_LIMIT)
    }
}

/// Builds the user's error for an exception with this code and text.
fn explained(origin: &str, code: u32, said: &str) -> Error {
    match code {
        _ if BAD_LOGIN.contains(&code) => {
            error!(Remote, "{origin} refused the user or the password")
        }
        _ if LOCKED_SETTING.contains(&code) => error!(
            Remote,
            "{origin} does not let this user change settings that could truncate or alter an answer; give the \
             user readonly = 2 instead of 1, and no constraint on those settings: {said}"
        ),
        _ if OVERFLOW.contains(&code) => error!(
            Value,
            "overflow in ClickHouse: a value does not fit its type, or 64 bits with its decimal places; \
             cast the operands to a wider type, such as DOUBLE"
        ),
        _ if LOST_SHARD.contains(&code) => {
            error!(Remote, "{origin} cannot reach a shard, so rows would be missing: {said}")
        }
        _ => error!(Remote, "{origin} failed with code {code}: {said}"),
    }
}

/// Separates two kinds of failure. If the server refused only this query, the result is `Ok(Err(_))`, and the caller
/// can carry on without the answer. Any other failure stays the outer error.
pub fn unless_refused<T>(outcome: Result<T, Failure>) -> Result<Result<T, Error>, Failure> {
    match outcome {
        Err(failure) if failure.is_about_the_query() => Ok(Err(failure.error)),
        other => other.map(Ok),
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { code: None, error }
    }
}
