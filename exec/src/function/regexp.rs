//! The functions that match regular expressions. Each takes the text and the pattern first, and optionally a string
//! of option letters last.
//!
//! A constant pattern is compiled once, when the call is resolved. Any other is compiled when it differs from that of
//! the row before.

use super::def::KernelFn;
use super::regex_syntax::compile;
use super::rowwise::{Problem, RowResult, Utf8, function};
use super::string::{TOO_LONG, next_char};
use super::{Arguments, FunctionDef, Overload, constant_text, size};
use crate::Expr;
use crate::expr::map::place;
use crate::limits::MAX_BUILT_STRING_BYTES;
use ballparkdb_catalog::DataType::{self, BigInt, Boolean, Varchar};
use ballparkdb_catalog::{Field, Result, Scalar, Vector, nested};
use regex::bytes::{CaptureLocations, Regex};
use std::cell::RefCell;

const FULL_MATCH: &str = "regexp_full_match";

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["regexp_matches"], |args| testing(args, false)),
    FunctionDef::polymorphic(&[FULL_MATCH], |args| testing(args, true)),
    FunctionDef::polymorphic(&["regexp_replace"], |args| {
        signature(args, &[Varchar], Varchar, false, replace)
    })
    .with_range(size::regexp_replaced),
    FunctionDef::polymorphic(&["regexp_extract"], |args| extracting(args, Some, extract))
        .with_range(size::within_first),
    FunctionDef::polymorphic(&["regexp_extract_all"], |args| {
        extracting(args, |ty| DataType::list_of(ty).ok(), extract_all)
    })
    .with_range(size::pieces),
    FunctionDef::polymorphic(
        &["regexp_split_to_array", "string_split_regex", "str_split_regex"],
        |args| signature(args, &[], DataType::list_of(Varchar).ok()?, false, split),
    )
    .with_range(|_, args| size::at_most(args[0].high + 2.0)),
    function!(["regexp_escape"], (text: &str) -> Varchar, escape(text))
        .with_range(|_, args| size::scaled(args, 2.0)),
];

/// Returns the index of a call's options, which come last and follow `required` other arguments.
fn options_of(args: &[Expr], required: usize) -> Option<&Expr> {
    args.get(required..)?.last().filter(|options| options.ty == Varchar)
}

/// Resolves a function that takes `middle` between its pattern and its options.
fn signature(
    args: &[Expr],
    middle: &[DataType],
    returns: DataType,
    is_whole: bool,
    run: KernelFn,
) -> Option<Overload> {
    let mut params = [&[Varchar; 2], middle].concat();
    let options = match args.get(params.len()) {
        Some(options) => {
            params.push(Varchar);
            constant_text(options)
        }
        None => Some(""),
    };
    let overload = Overload::new(&params, returns, run).if_accepts(args)?;
    let constants = constant_text(&args[1]).zip(options);
    let regex = constants.and_then(|(pattern, options)| compile(pattern, options, is_whole).ok());
    Some(Overload { regex: regex.map(Into::into), ..overload })
}

fn testing(args: &[Expr], is_whole: bool) -> Option<Overload> {
    let overload = signature(args, &[], Boolean, is_whole, |args| {
        by_match(args, 2, |regex, text, _| Ok(regex.is_match(text)))
    })?;
    Some(if overload.regex.is_some() { overload.infallible() } else { overload })
}

/// Resolves a function that extracts the whole match, one group by its number, or the first groups as the fields of
/// a struct. `returns` gives the result's type from that of one match.
fn extracting(
    args: &[Expr],
    returns: fn(DataType) -> Option<DataType>,
    run: KernelFn,
) -> Option<Overload> {
    match args.get(2).map(|third| (third.ty, third.as_constant())) {
        None | Some((Varchar, _)) if args.len() < 4 => {
            signature(args, &[], returns(Varchar)?, false, run)
        }
        Some((ty @ DataType::List(_), Some(Scalar::Bytes(names))))
            if ty.element() == Some(Varchar) =>
        {
            let mut fields: Vec<Field> = Vec::new();
            for name in nested::elements(names, Varchar) {
                let Scalar::Bytes(name) = name else { return None };
                let name = String::from_utf8_lossy(&name);
                fields.iter().all(|field| !field.name.eq_ignore_ascii_case(&name)).then_some(())?;
                fields.push(Field::new(name, Varchar));
            }
            let groups =
                DataType::struct_of(Some(fields).filter(|fields| !fields.is_empty())?).ok()?;
            signature(args, &[ty], returns(groups)?, false, run)
        }
        _ => signature(args, &[BigInt], returns(Varchar)?, false, run),
    }
}

/// Builds the result by calling `f` with each row's regular expression, text and number. Any options follow at least
/// `required` arguments.
fn by_match<'a, C: RowResult>(
    args: &'a Arguments,
    required: usize,
    f: impl Fn(&Regex, &'a [u8], usize) -> Result<C, Problem>,
) -> Result<Vector> {
    // Threads that share a `Regex` contend for its scratch space at every match. A clone has its own, but starts cold.
    const ROWS_FOR_CLONE: usize = 1024;
    let shared = args.call.regex.as_deref();
    let own = shared.filter(|_| args.rows >= ROWS_FOR_CLONE).cloned();
    let constant = own.as_ref().or(shared);
    let latest = RefCell::new(None::<((&str, &str), Regex)>);
    args.by_row(|row| {
        let Utf8(text) = args.get(0, row);
        if let Some(regex) = constant {
            return f(regex, text, row);
        }
        let source = (args.get(1, row), options_at(args, required, row));
        let latest = &mut *latest.borrow_mut();
        match latest {
            Some((known, regex)) if *known == source => f(regex, text, row),
            _ => {
                let regex = compile(source.0, source.1, args.call.name == FULL_MATCH)?;
                f(&latest.insert((source, regex)).1, text, row)
            }
        }
    })
}

fn options_at<'a>(args: &'a Arguments, required: usize, row: usize) -> &'a str {
    options_of(&args.call.args, required).map_or("", |_| args.get(args.values.len() - 1, row))
}

/// Replaces the first match, or with the option `g` every match. In the replacement, `\1` stands for the first group.
fn replace(args: &Arguments) -> Result<Vector> {
    by_match(args, 3, |regex, text, row| {
        let Utf8(replacement) = args.get(2, row);
        let most = if options_at(args, 3, row).contains('g') { usize::MAX } else { 1 };
        let mut groups = replacement.contains(&b'\\').then(|| regex.capture_locations());
        let mut out = Vec::with_capacity(text.len());
        let mut copied = 0;
        for found in regex.find_iter(text).take(most) {
            // An empty match may be found between the bytes of one character.
            if text.get(found.start()).is_some_and(|byte| byte.leading_ones() == 1) {
                continue;
            }
            out.extend(&text[copied..found.start()]);
            copied = found.end();
            let limit = text.len() + MAX_BUILT_STRING_BYTES;
            match &mut groups {
                Some(groups) => {
                    regex.captures_read_at(groups, text, found.start());
                    expand(replacement, text, groups, &mut out, limit)?;
                }
                None => out.extend(replacement),
            }
            if out.len() > limit {
                return Err(TOO_LONG);
            }
        }
        out.extend(&text[copied..]);
        Ok(out)
    })
}

/// Appends the replacement for one match, unless that would make `out` longer than `limit`.
fn expand(
    replacement: &[u8],
    text: &[u8],
    groups: &CaptureLocations,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<(), Problem> {
    let mut rest = replacement.iter().copied();
    while let Some(byte) = rest.next() {
        match if byte == b'\\' { rest.next() } else { Some(b'\\') } {
            _ if out.len() > limit => return Err(TOO_LONG),
            Some(b'\\') => out.push(byte),
            Some(digit @ b'0'..=b'9') if usize::from(digit - b'0') < groups.len() => {
                out.extend(group(text, groups, (digit - b'0').into()).unwrap_or_default())
            }
            _ => {
                return Err(
                    r"in the replacement, \ must be followed by the number of a group, or by \",
                );
            }
        }
    }
    Ok(())
}

fn group<'a>(text: &'a [u8], groups: &CaptureLocations, number: usize) -> Option<&'a [u8]> {
    groups.get(number).map(|(start, end)| &text[start..end])
}

const NO_SUCH_GROUP: Problem = "the pattern has no such group";

/// Returns the number of the group that a row asks for, which is 0 for the whole match.
fn group_number(args: &Arguments, row: usize) -> Result<usize, Problem> {
    let is_given = args.call.args.get(2).is_some_and(|group| group.ty == BigInt);
    if is_given { args.get::<i64>(2, row).try_into().map_err(|_| NO_SUCH_GROUP) } else { Ok(0) }
}

fn text_value(text: Option<&[u8]>) -> Scalar {
    text.map_or(Scalar::Null, |text| Scalar::Bytes(text.into()))
}

/// Extracts a group of the first match. A group that does not match is empty.
fn extract(args: &Arguments) -> Result<Vector> {
    let DataType::Struct(names) = args.returns else {
        return by_match(args, 2, |regex, text, row| {
            let found = match group_number(args, row)? {
                0 => regex.find(text),
                number => regex.captures(text).and_then(|groups| groups.get(number)),
            };
            Ok(found.map_or(&text[..0], |found| found.as_bytes()))
        });
    };
    by_match(args, 2, |regex, text, _| {
        let mut groups = regex.capture_locations();
        let is_found = regex.captures_read(&mut groups, text).is_some();
        let mut fields = Vec::new();
        for number in 1..=names.fields().len() {
            (number < groups.len()).then_some(()).ok_or(NO_SUCH_GROUP)?;
            let found = group(text, &groups, number).filter(|_| is_found).unwrap_or_default();
            nested::push_value(&mut fields, &text_value(Some(found)), Varchar);
        }
        Ok(fields)
    })
}

/// Lists a group of every match. A group that does not match is NULL.
fn extract_all(args: &Arguments) -> Result<Vector> {
    let element = args.returns.element().expect("a list");
    by_match(args, 2, |regex, text, row| {
        let mut groups = regex.capture_locations();
        let mut list = Vec::new();
        let mut start = 0;
        while start <= text.len()
            && let Some(found) = regex.captures_read_at(&mut groups, text, start)
        {
            let value = |number: usize| {
                (number < groups.len())
                    .then(|| text_value(group(text, &groups, number)))
                    .ok_or(NO_SUCH_GROUP)
            };
            let item = match element {
                DataType::Struct(names) => {
                    let fields =
                        (1..=names.fields().len()).map(value).collect::<Result<Vec<_>, _>>()?;
                    nested::encode(fields.iter().map(|field| (field, Varchar)))
                }
                _ => value(group_number(args, row)?)?,
            };
            nested::push_value(&mut list, &item, element);
            start = if found.is_empty() { next_char(text, found.end()) } else { found.end() };
        }
        Ok(list)
    })
}

/// Lists the parts between matches. A NULL pattern leaves the text whole.
fn split(args: &Arguments) -> Result<Vector> {
    let lists = by_match(args, 2, |regex, text, _| Ok(parts_between(regex, text)))?;
    let [texts, patterns] = [args.values[0], args.values[1]];
    if patterns.nulls.is_none() {
        return Ok(lists);
    }
    args.reserve_for([texts, &lists].into_iter())?;
    let mut all = Vector::with_capacity(lists.physical(), lists.len());
    for row in 0..lists.len() {
        let text = texts.get(place(texts, row));
        let is_whole = patterns.is_null(place(patterns, row)) && text != Scalar::Null;
        all.push(&if is_whole { nested::encode([(&text, Varchar)]) } else { lists.get(row) });
    }
    Ok(all)
}

/// Splits text at each match. An empty match at the start of a part ends it after one character.
fn parts_between(regex: &Regex, text: &[u8]) -> Vec<u8> {
    let mut list = Vec::new();
    let mut start = 0;
    while start < text.len()
        && let Some(found) = regex.find_at(text, start)
    {
        let separator = match next_char(text, start) {
            _ if found.end() > start => found.range(),
            next if next == text.len() => break,
            next => next..next,
        };
        nested::push_value(&mut list, &text_value(Some(&text[start..separator.start])), Varchar);
        start = separator.end;
    }
    if !text.is_empty() || !regex.as_str().is_empty() {
        nested::push_value(&mut list, &text_value(Some(&text[start..])), Varchar);
    }
    list
}

fn escape(text: &str) -> String {
    let is_special = |c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && c != '_';
    text.chars().flat_map(|c| is_special(c).then_some('\\').into_iter().chain([c])).collect()
}
