//! `LIKE`, in which `%` matches any run of characters and `_` matches any one. There is no escape character
//! unless the query names one.
//!
//! A pattern is split at each `%` into pieces. The first piece must match at the start of the text and the last
//! at its end, and the others are searched for from left to right.

use super::{Arguments, FunctionDef, Kernel, Role};
use crate::expr::map::{FailedRow, nulls_of, place, rows_of};
use crate::{Expr, ExprKind};
use ballparkdb_catalog::DataType::{Boolean, Varchar};
use ballparkdb_catalog::{Data, Result, Scalar, Vector};
use memchr::memmem::Finder;
use std::cmp::Reverse;
use std::sync::OnceLock;

/// A pattern's pieces are counted in this much text, to find the rarest.
const EXAMPLE_BYTES: usize = 16 << 10;

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::fixed(&["LIKE"], &[Varchar; 2], Boolean, Kernel::infallible(like))
        .with_role(Role::Like),
    FunctionDef::fixed(&["like_escape"], &[Varchar; 3], Boolean, Kernel::fallible(like)),
];

fn like(args: &Arguments) -> Result<Vector> {
    let rows = rows_of(args.values);
    let nulls = nulls_of(args.values, rows);
    let string = |arg: usize, row| args.values[arg].strings().get(place(args.values[arg], row));
    let constant = rows_of(&args.values[1..]) == 1;
    let mut pattern = None;
    let mut matches = vec![0; rows];
    for row in (0..rows).filter(|&row| !nulls.as_ref().is_some_and(|nulls| nulls[row])) {
        if !constant || pattern.is_none() {
            let escape = if args.values.len() > 2 { string(2, row) } else { b"" };
            let compiled = Pattern::compile(string(1, row), escape);
            pattern = Some(compiled.map_err(|problem| args.error(FailedRow(row), problem))?);
        }
        matches[row] =
            pattern.as_ref().is_some_and(|pattern| pattern.matches(string(0, row))).into();
    }
    Ok(Vector { data: Data::Int(matches), nulls })
}

/// The part of a pattern between two `%` signs, or between one and the pattern's start or end.
#[derive(Debug)]
struct Piece {
    /// The bytes to match, with `None` for each `_`.
    units: Vec<Option<u8>>,
    /// A substring searcher, if the piece has no `_`.
    finder: Option<Finder<'static>>,
}

/// A compiled `LIKE` pattern. It has at least one piece.
#[derive(Debug)]
pub(crate) struct Pattern {
    pieces: Vec<Piece>,
    /// The index of the piece that a scan searches for. The choice affects only the speed.
    rarest: OnceLock<Option<usize>>,
}

/// Returns the length of the UTF-8 character that starts with this byte.
fn char_len(first_byte: u8) -> usize {
    first_byte.leading_ones().max(1) as usize
}

fn starts_char(byte: u8) -> bool {
    byte.leading_ones() != 1
}

impl Piece {
    /// Returns the offset at which the piece ends, if it matches at `start`.
    fn match_at(&self, text: &[u8], start: usize) -> Option<usize> {
        self.units.iter().try_fold(start, |at, unit| match (*unit, *text.get(at)?) {
            (None, first_byte) => Some(at + char_len(first_byte)),
            (Some(wanted), byte) => (wanted == byte).then_some(at + 1),
        })
    }

    /// Returns the offset at which the piece's earliest match ends, searching from `start`.
    fn find_from(&self, text: &[u8], start: usize) -> Option<usize> {
        match &self.finder {
            Some(finder) => finder.find(&text[start..]).map(|at| start + at + self.units.len()),
            None => (start..text.len())
                .filter(|&at| starts_char(text[at]))
                .find_map(|at| self.match_at(text, at)),
        }
    }

    /// Returns the offset at which the piece would have to start in order to end where the text does.
    fn start_of_suffix(&self, text: &[u8]) -> Option<usize> {
        self.units.iter().rev().try_fold(text.len(), |at, unit| match unit {
            Some(_) => at.checked_sub(1),
            None => text[..at].iter().rposition(|&byte| starts_char(byte)),
        })
    }
}

impl Pattern {
    /// If the condition is `column [NOT] LIKE constant`, returns the pattern and whether a row that matches it
    /// passes.
    pub fn of(condition: &Expr) -> Option<(Self, bool)> {
        match &condition.kind {
            ExprKind::Not(input) => Self::of(input).map(|(pattern, passes)| (pattern, !passes)),
            ExprKind::Call(call)
                if call.role() == Some(Role::Like) && call.args[0].as_column().is_some() =>
            {
                let Scalar::Bytes(text) = call.args[1].as_constant()? else { return None };
                Some((Self::compile(text, b"").ok()?, true))
            }
            _ => None,
        }
    }

    /// Returns some text that every match contains, which is a piece that lies between two `%` signs and has no `_`. Of
    /// several, it is the one that is rarest in the first `example` that this is called with.
    pub fn required_text(&self, example: &[u8]) -> Option<&[u8]> {
        let rarest = self.rarest.get_or_init(|| {
            let example = &example[..example.len().min(EXAMPLE_BYTES)];
            let finders = (1..self.pieces.len() - 1)
                .filter_map(|at| Some((at, self.pieces[at].finder.as_ref()?)));
            let rank = |finder: &Finder| {
                (finder.find_iter(example).count(), Reverse(finder.needle().len()))
            };
            let literals = finders.filter(|(_, finder)| !finder.needle().is_empty());
            literals.min_by_key(|(_, finder)| rank(finder)).map(|(at, _)| at)
        });
        Some(self.pieces[(*rarest)?].finder.as_ref()?.needle())
    }

    fn compile(mut pattern: &[u8], escape: &[u8]) -> Result<Self, &'static str> {
        if escape.first().is_some_and(|&first| char_len(first) != escape.len()) {
            return Err("the escape must be one character");
        }
        let mut pieces = Vec::new();
        let mut units = Vec::new();
        while !pattern.is_empty() {
            let escaped = pattern.strip_prefix(escape).filter(|_| !escape.is_empty());
            let (&byte, rest) =
                escaped.unwrap_or(pattern).split_first().ok_or("the pattern ends in its escape")?;
            match byte {
                b'%' if escaped.is_none() => pieces.push(std::mem::take(&mut units)),
                b'_' if escaped.is_none() => units.push(None),
                _ => units.push(Some(byte)),
            }
            pattern = rest;
        }
        pieces.push(units);
        let piece = |units: Vec<Option<u8>>| {
            let bytes: Option<Vec<u8>> = units.iter().copied().collect();
            Piece { finder: bytes.map(|bytes| Finder::new(&bytes).into_owned()), units }
        };
        Ok(Self { pieces: pieces.into_iter().map(piece).collect(), rarest: OnceLock::new() })
    }

    /// Tests whether the whole text matches. Each piece's earliest match leaves the most text for the pieces
    /// after it, so there is no need to backtrack.
    pub fn matches(&self, text: &[u8]) -> bool {
        let [first, middle @ .., last] = &self.pieces[..] else {
            return self.pieces[0].match_at(text, 0) == Some(text.len());
        };
        let fits = || {
            let start = first.match_at(text, 0)?;
            let end = middle.iter().try_fold(start, |at, piece| piece.find_from(text, at))?;
            last.match_at(text, last.start_of_suffix(text).filter(|&suffix| suffix >= end)?)
        };
        fits() == Some(text.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_backtracking(text: &[char], pattern: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['%', rest @ ..] => (0..=text.len()).any(|skip| by_backtracking(&text[skip..], rest)),
            [unit, rest @ ..] => {
                text.first().is_some_and(|c| *unit == '_' || c == unit)
                    && by_backtracking(&text[1..], rest)
            }
        }
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(5000))]
        #[test]
        fn matches_like_a_backtracking_matcher(text in "[aé€]{0,6}", pattern in "[aé€%_]{0,5}") {
            let chars = |text: &str| text.chars().collect::<Vec<_>>();
            let compiled = Pattern::compile(pattern.as_bytes(), b"").unwrap();
            assert_eq!(compiled.matches(text.as_bytes()), by_backtracking(&chars(&text), &chars(&pattern)));
        }
    }
}
