//! Why a request failed, and ClickHouse's exceptions in a user's words.

use ballparkdb_catalog::{Error, error};
use std::io::Read;

/// An exception's text goes on to quote the query, and sometimes a stack trace.
const LONGEST_MESSAGE: usize = 1500;
/// How much of a reply is searched for an exception.
const SEARCHED_BYTES: u64 = 1 << 20;

const BAD_LOGIN: [u32; 4] = [192, 193, 194, 516];
/// The user is read-only, or a constraint holds the setting.
const LOCKED_SETTING: [u32; 2] = [164, 452];
/// Our guards give the first, and decimals the second.
const OVERFLOW: [u32; 2] = [395, 407];
const LOST_SHARD: [u32; 4] = [32, 209, 210, 279];
/// Too many rows, columns or bytes were read or returned.
const OVER_A_LIMIT: [u32; 4] = [158, 161, 307, 396];
const UNKNOWN_SETTING: u32 = 115;

#[derive(Debug)]
pub struct Failure {
    /// The code of the server's exception, if it gave one.
    code: Option<u32>,
    error: Error,
}

impl Failure {
    /// The exception that a reply holds, wherever in `body` it starts. `header_code` is that of the header
    /// `X-ClickHouse-Exception-Code`, which older servers do not send.
    pub fn of_reply(origin: &str, header_code: Option<u32>, body: impl Read) -> Option<Self> {
        let mut bytes = Vec::new();
        // A newer server breaks the connection after an exception, so the error of this read tells nothing.
        let _ = body.take(SEARCHED_BYTES).read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let written = text.match_indices("Code: ").find_map(|(at, prefix)| {
            let (code, rest) = text[at + prefix.len()..].split_once([',', '.'])?;
            Some((code.parse::<u32>().ok()?, rest.split_once("Exception: ")?.1))
        });
        let code = header_code.or(written.map(|(code, _)| code))?;
        let said = written.map_or("it gave no reason", |(_, said)| said);
        // Older servers end the message with the first of these, and newer ones with a frame around it.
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

    /// Whether the server is in reach with all its shards, and refused only this query.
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

fn explained(origin: &str, code: u32, said: &str) -> Error {
    match code {
        _ if BAD_LOGIN.contains(&code) => {
            error!(Remote, "{origin} refused the user or the password")
        }
        _ if LOCKED_SETTING.contains(&code) => error!(
            Remote,
            "{origin} does not let this user change settings that could cut or alter an answer; it needs \
             readonly = 2, and not 1, and no constraint on them: {said}"
        ),
        _ if OVERFLOW.contains(&code) => error!(
            Value,
            "overflow in ClickHouse: a value does not fit its type, or 64 bits with its decimal places"
        ),
        _ if LOST_SHARD.contains(&code) => {
            error!(Remote, "{origin} cannot reach a shard, so rows would be missing: {said}")
        }
        _ => error!(Remote, "{origin} failed with code {code}: {said}"),
    }
}

/// Sets a query that the server refused apart, as an inner error, from a server that is out of reach.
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
