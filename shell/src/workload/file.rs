//! Parses a workload file.
//!
//! A workload is a SQL script. A statement that follows a comment such as
//! `-- workload: rate=100/s deadline=5ms` is replayed with those settings. The other statements run
//! once, beforehand.

use ballparkdb::{Split, split_statement};
use std::time::Duration;

const MARK: &str = "workload:";
const DEFAULT_CLIENTS: usize = 8;
const MAX_CLIENTS: usize = 1024;

/// How the arrivals of a replayed statement are spaced in time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrivals {
    /// At a fixed period.
    Even,
    /// As a Poisson process.
    Random,
}

/// How one statement is replayed.
#[derive(Debug, PartialEq)]
pub struct Stream {
    pub name: String,
    /// The mean number of arrivals in a second.
    pub rate: f64,
    pub arrivals: Arrivals,
    /// The number of threads that run the statement, and so the most runs in progress at once.
    pub clients: usize,
    pub deadline: Option<Duration>,
    pub priority: Option<i64>,
}

/// One statement of the file. `stream` is `None` if the statement runs only once.
pub struct Entry<'a> {
    pub sql: &'a str,
    pub line: usize,
    pub stream: Option<Stream>,
}

/// Parses a duration: a number followed by `us`, `ms` or `s`.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    let with_unit = |(unit, seconds): (&str, f64)| {
        Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * seconds)
    };
    let seconds = [("us", 1e-6), ("ms", 1e-3), ("s", 1.0)].into_iter().find_map(with_unit);
    let seconds = seconds.filter(|seconds| (1e-6..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a time such as 500us, 10ms or 5s")
}

fn stream(settings: &str, line: usize) -> Result<Stream, String> {
    let name = format!("line {line}");
    let clients = DEFAULT_CLIENTS;
    let mut stream = Stream {
        name,
        rate: 0.0,
        arrivals: Arrivals::Random,
        clients,
        deadline: None,
        priority: None,
    };
    for setting in settings.split([' ', '\t', ',']).filter(|setting| !setting.is_empty()) {
        let bad = |expected: &str| format!("cannot read {setting:?}: {expected}");
        match setting.split_once('=').unwrap_or_default() {
            ("name", name) => stream.name = name.into(),
            ("rate", rate) => {
                let rate = rate
                    .strip_suffix("/s")
                    .unwrap_or(rate)
                    .parse()
                    .ok()
                    .filter(|rate: &f64| rate.is_normal() && *rate > 0.0);
                stream.rate = rate.ok_or_else(|| bad("expected a rate such as 100/s"))?;
                stream.arrivals = Arrivals::Random;
            }
            ("every", period) => {
                stream.rate = 1.0 / time(period).map_err(bad)?.as_secs_f64();
                stream.arrivals = Arrivals::Even;
            }
            ("deadline", allowed) => stream.deadline = Some(time(allowed).map_err(bad)?),
            ("priority", number) => {
                stream.priority = Some(number.parse().map_err(|_| bad("expected a whole number"))?)
            }
            ("clients", number) => {
                let clients =
                    number.parse().ok().filter(|clients| (1..=MAX_CLIENTS).contains(clients));
                stream.clients = clients
                    .ok_or_else(|| bad(&format!("expected a number from 1 to {MAX_CLIENTS}")))?;
            }
            _ => {
                return Err(bad(
                    "expected name=, rate=, every=, deadline=, priority= or clients=, with no spaces",
                ));
            }
        }
    }
    if stream.rate == 0.0 {
        Err("a replayed statement needs rate=100/s or every=10ms".into())
    } else {
        Ok(stream)
    }
}

/// Finds the workload comments in `text`, and yields the line number and settings of each.
fn marks(text: &str, first_line: usize) -> impl Iterator<Item = (usize, &str)> {
    (first_line..).zip(text.lines()).filter_map(|(number, line)| {
        let (word, settings) =
            line.trim().strip_prefix("--")?.trim_start().split_at_checked(MARK.len())?;
        word.eq_ignore_ascii_case(MARK).then_some((number, settings))
    })
}

/// Returns the file's statements, or the line number and description of its first mistake.
pub fn read(text: &str) -> Result<Vec<Entry<'_>>, (usize, String)> {
    let mut rest = text.trim_start_matches('\u{feff}');
    let mut line = 1;
    let mut entries = Vec::new();
    loop {
        let (start, end) = match split_statement(rest) {
            Split::Statement(found) => (found.start, found.end),
            Split::Unfinished(start) => (start, rest.len()),
            _ => (rest.len(), rest.len()),
        };
        let mut marked = None;
        for (number, settings) in marks(&rest[..start], line) {
            if marked.is_some() || start == end {
                return Err((
                    number,
                    "each workload line needs a statement of its own after it".into(),
                ));
            }
            marked = Some(stream(settings, number).map_err(|cause| (number, cause))?);
        }
        let first_line = line + rest[..start].matches('\n').count();
        if let Some((number, _)) = marks(&rest[start..end], first_line).next() {
            return Err((
                number,
                "a workload line is inside a statement; is a semicolon missing before it?".into(),
            ));
        }
        if start == end {
            return Ok(entries);
        }
        entries.push(Entry { sql: &rest[start..end], line: first_line, stream: marked });
        line += rest[..end].matches('\n').count();
        rest = &rest[end..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_marks_the_statement_after_it() {
        let entries = read("\u{feff}SELECT '-- workload: x';\r\n\r\n--Workload: name=a, every=10ms priority=-1\r\nSELECT 2").unwrap();
        assert_eq!(
            (entries[0].stream.is_none(), entries[1].sql, entries[1].line),
            (true, "SELECT 2", 4)
        );
        let Stream { rate, arrivals, priority, .. } = entries[1].stream.as_ref().unwrap();
        assert_eq!((*rate, *arrivals, *priority), (100.0, Arrivals::Even, Some(-1)));
    }

    #[test]
    fn mistakes_name_their_line() {
        assert!(read("SELECT 1\n-- workload: rate=1\n, 2").is_err());
        for bad in [
            "rate=0\nSELECT 1",
            "rate=1 deadline=5\nSELECT 1",
            "name=a\nSELECT 1",
            "rate=1 clients=1025\nSELECT 1",
            "rate = 1\nSELECT 1",
            "rate=1",
        ] {
            assert_eq!(
                read(&format!("SELECT 1;\n-- workload: {bad}")).err().map(|mistake| mistake.0),
                Some(2),
                "{bad}"
            );
        }
    }
}
