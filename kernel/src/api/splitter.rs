//! Finds where statements end in a script that arrives piece by piece.
//!
//! [`Splitter`] is a small state machine that follows the lexer's rules for quotes and comments.
//! Unlike the lexer, it can stop inside either and resume when more text arrives, so a long
//! statement is not scanned again for each new line.

use std::ops::Range;

/// What some SQL text starts with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Split {
    /// Only white space, comments and semicolons.
    Blank,
    /// A statement that starts at this byte, and whose `;` has not arrived yet.
    Unfinished(usize),
    /// A complete statement in this range of bytes, which includes its `;`.
    Statement(Range<usize>),
}

/// Does what [`crate::split_statement`] does, for text that grows. Each byte is scanned once.
///
/// ```
/// use ballparkdb::{Split, Splitter};
/// let mut splitter = Splitter::default();
/// assert_eq!(splitter.split("SELECT ';"), Split::Unfinished(0));
/// assert_eq!(splitter.split("SELECT ';'; SELECT 2;"), Split::Statement(0..11));
/// assert_eq!(splitter.split(" SELECT 2;"), Split::Statement(1..10));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Splitter {
    scanned: usize,
    /// The offset of the statement's first token, once it has been seen.
    start: Option<usize>,
    inside: Inside,
}

#[derive(Clone, Copy, Debug, Default)]
enum Inside {
    #[default]
    Code,
    /// A doubled quote needs no rule of its own, because it closes one quote and opens another.
    Quote(char),
    LineComment,
    BlockComment {
        start: usize,
        depth: usize,
    },
}

impl Splitter {
    /// Finds the first statement. `text` must start with the text of the previous call, unless that
    /// call found a whole statement, after which the splitter starts afresh.
    pub fn split(&mut self, text: &str) -> Split {
        while let Some(rest) = text.get(self.scanned..)
            && let Some(first) = rest.chars().next()
        {
            let at = self.scanned;
            match (self.inside, rest, self.start) {
                // This may be the first half of `--` or `/*`, so it is left for the next call.
                (Inside::Code, "-" | "/", start) => return Split::Unfinished(start.unwrap_or(at)),
                (Inside::BlockComment { .. }, "*" | "/", _) => break,
                (Inside::Code, _, Some(start)) if first == ';' => {
                    *self = Self::default();
                    return Split::Statement(start..at + 1);
                }
                _ => self.step(first, rest),
            }
        }
        match (self.start, self.inside) {
            (Some(start), _) | (None, Inside::BlockComment { start, .. }) => {
                Split::Unfinished(start)
            }
            (None, _) => Split::Blank,
        }
    }

    /// Advances past one character, one two-character symbol, or the contents of a quote.
    fn step(&mut self, first: char, rest: &str) {
        use Inside::{BlockComment, Code, LineComment, Quote};
        let one = first.len_utf8();
        let (inside, bytes) = match (self.inside, rest.as_bytes()) {
            (Code, [b'-', b'-', ..]) => (LineComment, 2),
            (Code, [b'/', b'*', ..]) => (BlockComment { start: self.scanned, depth: 1 }, 2),
            (Code, _) if first.is_whitespace() || matches!(first, ';' | '\u{feff}') => (Code, one),
            (Code, token) => {
                self.start.get_or_insert(self.scanned);
                match token {
                    [b'\'' | b'"', ..] => (Quote(first), 1),
                    [b'/', b'/', ..] => (Code, 2),
                    _ => (Code, one),
                }
            }
            (Quote(quote), _) if first == quote => (Code, 1),
            (Quote(quote), _) => (Quote(quote), rest.find(quote).unwrap_or(rest.len())),
            (LineComment, [b'\n' | b'\r', ..]) => (Code, 1),
            (BlockComment { depth: 1, .. }, [b'*', b'/', ..]) => (Code, 2),
            (BlockComment { start, depth }, [b'*', b'/', ..]) => {
                (BlockComment { start, depth: depth - 1 }, 2)
            }
            (BlockComment { start, depth }, [b'/', b'*', ..]) => {
                (BlockComment { start, depth: depth + 1 }, 2)
            }
            (comment, _) => (comment, one),
        };
        self.inside = inside;
        self.scanned += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::tokens;
    use rand::SeedableRng;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;

    fn by_lexer(text: &str) -> Split {
        let mut tokens = tokens(text, 0)
            .skip_while(|token| token.as_ref().is_ok_and(|one| one.ends_statement()));
        let Some(first) = tokens.next() else { return Split::Blank };
        let start = first.map_or_else(|error| error.offset.unwrap(), |token| token.at);
        match tokens.map_while(Result::ok).find(|token| token.is(";")) {
            Some(end) => Split::Statement(start..end.at + 1),
            None => Split::Unfinished(start),
        }
    }

    #[test]
    fn the_splitter_agrees_with_the_lexer_on_every_prefix() {
        let pieces = ["'", "\"", "-", "--", "/", "*", "/*", "*/", ";", " ", "\n", "\r", "é", "1e"];
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let text: String = (0..12).map(|_| *pieces.choose(&mut rng).unwrap()).collect();
            let mut splitter = Splitter::default();
            for end in (0..=text.len()).filter(|&end| text.is_char_boundary(end)) {
                let found = splitter.split(&text[..end]);
                assert_eq!(found, by_lexer(&text[..end]), "{:?}", &text[..end]);
                if matches!(found, Split::Statement(_)) {
                    break;
                }
            }
        }
    }

    #[test]
    fn text_that_has_been_scanned_is_not_read_again() {
        let mut splitter = Splitter::default();
        assert_eq!(splitter.split("SELECT ';\n"), Split::Unfinished(0));
        // If the first line were scanned again, its changed text would end the statement.
        assert_eq!(splitter.split("SELECT  ;\n';"), Split::Statement(0..12));
    }
}
