//! Functions that make, cut and rearrange lists. Positions start at 1, and a negative one counts from the end.

use super::row::{Members, Outcome, Row, Stop, computed, count, picked, written};
use super::{
    FunctionDef, Overload, apply_as_typed, element_of, in_common, is_list, is_text, is_whole,
    list_type,
};
use crate::function::def::KernelFn;
use crate::function::size;
use crate::limits::MAX_FOLDED_BYTES;
use crate::{Expr, ExprKind, result_type, wider};
use ballparkdb_catalog::DataType::{self, BigInt, Boolean, Varchar};
use ballparkdb_catalog::nested::{self, NULL_MEMBER};
use ballparkdb_catalog::{Result, Scalar, error};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(
        &["array_length", "length", "len", "cardinality"],
        |args| match args {
            [list] if is_list(list) => Some(Overload::new(&[list.ty], BigInt, LENGTH).infallible()),
            _ => None,
        },
    )
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["array_length"], |args| {
        let is_first_dimension =
            args.get(1).is_none_or(|arg| arg.as_constant() == Some(&Scalar::Int(1)));
        with_numbers(args, 0..=1, LENGTH)
            .filter(|_| is_first_dimension)
            .map(|overload| Overload { returns: BigInt, ..overload })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_extract", "list_element", "array_extract"], |args| {
        let overload = with_numbers(args, 1..=1, |args| {
            picked(args, &|row| Ok(at(row.members(0)?, row.int(1)?)))
        })?;
        Some(Overload { returns: element_of(&args[0])?, ..overload }.infallible())
    }),
    FunctionDef::polymorphic(&["list_slice", "array_slice"], |args| {
        with_numbers(args, 2..=3, |args| written(args, &slice))
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_extract", "list_element", "array_extract"], |args| {
        Overload::new(&[Varchar, BigInt], Varchar, |args| {
            written(args, &|row, out| slice_text(row, row.int(1)?, out))
        })
        .if_accepts(args)
    }),
    FunctionDef::polymorphic(&["list_slice", "array_slice"], |args| {
        Overload::new(&[Varchar, BigInt, BigInt], Varchar, |args| {
            written(args, &|row, out| slice_text(row, row.int(2)?, out))
        })
        .if_accepts(args)
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["array_pop_back"], |args| {
        rearranging(args, |args| {
            written(args, &|row, out| {
                extend(out, row.members(0)?.take(row.members(0)?.count().saturating_sub(1)))
            })
        })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["array_pop_front"], |args| {
        rearranging(args, |args| written(args, &|row, out| extend(out, row.members(0)?.skip(1))))
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_reverse", "array_reverse"], |args| rearranging(args, REVERSE))
        .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_reverse", "reverse"], |args| {
        rearranging(args, REVERSE).filter(|_| is_list(&args[0]))
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_concat", "list_cat", "array_concat", "array_cat"], |args| {
        of_lists(args, CONCATENATE)
    })
    .with_range(size::joined),
    FunctionDef::polymorphic(&["list_concat", "+"], |args| {
        of_lists(args, CONCATENATE).filter(|_| args.len() == 2 && args.iter().any(is_list))
    }),
    FunctionDef::polymorphic(&["||"], |args| {
        args.iter().find(|arg| is_list(arg)).filter(|_| args.len() == 2)?;
        of_lists(args, |args| {
            written(args, &|row, out| extend(out, [row.bytes(0)?, row.bytes(1)?]))
        })
    })
    .with_range(size::joined),
    FunctionDef::polymorphic(&["list_append", "array_append", "array_push_back"], |args| {
        adding(args, 0, |args| written(args, &|row, out| join(row, [0, 1], 0, out)))
    })
    .with_range(size::pieces),
    FunctionDef::polymorphic(&["list_prepend", "array_prepend"], |args| {
        adding(args, 1, |args| written(args, &|row, out| join(row, [0, 1], 1, out)))
    }),
    FunctionDef::polymorphic(&["array_push_front"], |args| {
        adding(args, 0, |args| written(args, &|row, out| join(row, [1, 0], 0, out)))
    }),
    FunctionDef::polymorphic(&["flatten"], |args| {
        let [lists] = args else { return None };
        let inner = list_type(element_of(&Expr::null(element_of(lists)?))?)?;
        let flatten: KernelFn = |args| {
            written(args, &|row, out| extend(out, row.members(0)?.filter_map(nested::contents)))
        };
        Some(Overload::new(&[list_type(inner)?], inner, flatten).infallible())
    }),
    FunctionDef::polymorphic(&["list_sort", "array_sort"], |args| {
        with_options(args, 2, |args| {
            written(args, &|row, out| extend(out, sorted(row, false)?.into_iter().map(|one| one.1)))
        })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_reverse_sort", "array_reverse_sort"], |args| {
        with_options(args, 1, |args| {
            written(args, &|row, out| extend(out, sorted(row, true)?.into_iter().map(|one| one.1)))
        })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_grade_up", "array_grade_up", "grade_up"], |args| {
        let overload = with_options(args, 2, |args| {
            written(args, &|row, out| {
                sorted(row, false)?
                    .iter()
                    .for_each(|(place, _)| nested::push_value(out, &count(place + 1), BigInt));
                Ok(())
            })
        })?;
        Some(Overload { returns: list_type(BigInt)?, ..overload })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_select", "array_select"], |args| {
        choosing(args, BigInt, |args| written(args, &select))
    }),
    FunctionDef::polymorphic(&["list_where", "array_where"], |args| {
        choosing(args, Boolean, |args| written(args, &select))
    }),
    FunctionDef::polymorphic(&["list_resize", "array_resize"], |args| {
        let mut overload = with_numbers(args.get(..2)?, 1..=1, |args| written(args, &resize))
            .filter(|_| args.len() <= 3)?;
        overload.params.extend(args.get(2).and(element_of(&args[0])));
        Some(overload)
    }),
    FunctionDef::polymorphic(&["list_repeat", "repeat"], |args| {
        args.first().filter(|list| is_list(list))?;
        with_numbers(args, 1..=1, |args| written(args, &repeat))
    }),
    FunctionDef::polymorphic(&["list_zip", "array_zip"], |args| {
        let lists = &args[..args.len() - usize::from(args.last()?.ty == Boolean)];
        let elements = lists
            .iter()
            .map(element_of)
            .collect::<Option<Vec<_>>>()
            .filter(|all| !all.is_empty())?;
        let mut params =
            elements.iter().map(|&element| list_type(element)).collect::<Option<Vec<_>>>()?;
        params.resize(args.len(), Boolean);
        Some(Overload::new(&params, list_type(DataType::row_of(elements).ok()?)?, |args| {
            written(args, &zip)
        }))
    }),
    FunctionDef::polymorphic(&["array_to_string"], |args| {
        let [list, separator] = args else { return None };
        element_of(list).filter(|_| is_text(separator))?;
        Some(
            Overload::new(&[list_type(Varchar)?, Varchar], Varchar, |args| {
                written(args, &to_string)
            })
            .infallible(),
        )
    }),
    FunctionDef::polymorphic(&["string_split", "str_split", "string_to_array", "split"], |args| {
        Overload::new(&[Varchar; 2], list_type(Varchar)?, |args| written(args, &split))
            .infallible()
            .if_accepts(args)
    })
    .with_range(size::pieces),
];

const LENGTH: KernelFn = |args| computed(args, &|row| Ok(count(row.members(0)?.count())));

const REVERSE: KernelFn = |args| {
    written(args, &|row, out| extend(out, row.members(0)?.collect::<Vec<_>>().into_iter().rev()))
};

const CONCATENATE: KernelFn = |args| {
    written(args, &|row, out| extend(out, (0..row.width()).filter_map(|arg| row.bytes(arg).ok())))
};

static LIST: FunctionDef = FunctionDef::polymorphic(&["list_value"], |_| None);

/// Makes a list of these values, converted to one type.
pub fn list_of(values: Vec<Expr>) -> Result<Expr> {
    let element = result_type(&values).ok_or_else(|| {
        let other = values.iter().find(|value| wider(value.ty, values[0].ty).is_none());
        let types = other
            .map_or("these types".into(), |other| format!("{} with {}", values[0].ty, other.ty));
        error!(Type, "cannot mix {types} in a list; add a CAST")
    })?;
    let ty = DataType::list_of(element)?;
    let values =
        values.into_iter().map(|value| value.cast_to(element)).collect::<Result<Vec<_>>>()?;
    // Folding would refuse a long list. This one is no larger than its elements, which the plan holds already.
    let is_short =
        |value: &&Scalar| !matches!(value, Scalar::Bytes(bytes) if bytes.len() > MAX_FOLDED_BYTES);
    let constants: Option<Vec<_>> =
        values.iter().map(|value| Some((value.as_constant().filter(is_short)?, element))).collect();
    if let Some(constants) = constants {
        return Ok(Expr::constant(nested::encode(constants), ty));
    }
    let overload = Overload::new(&[], ty, |args| {
        written(args, &|row, out| {
            (0..row.width()).for_each(|arg| row.push(out, arg));
            Ok(())
        })
    });
    apply_as_typed(&LIST, overload.infallible(), values)
}

/// Returns the elements of a constant list that is not NULL.
pub fn constant_elements(list: &Expr) -> Option<Vec<Expr>> {
    let (ExprKind::Constant(Scalar::Bytes(bytes)), DataType::List(ty)) = (&list.kind, list.ty)
    else {
        return None;
    };
    Some(
        nested::elements(bytes, ty.element())
            .map(|value| Expr::constant(value, ty.element()))
            .collect(),
    )
}

/// Resolves a function that takes a list and some whole numbers, and returns a list of the same type.
fn with_numbers(
    args: &[Expr],
    numbers: std::ops::RangeInclusive<usize>,
    run: KernelFn,
) -> Option<Overload> {
    let (list, others) = args.split_first()?;
    let mut params = vec![list_type(element_of(list)?)?];
    params.resize(args.len(), BigInt);
    (numbers.contains(&others.len()) && others.iter().all(is_whole))
        .then(|| Overload::new(&params, params[0], run))
}

/// Resolves a function from a list to a list of the same type, which cannot fail.
pub(super) fn rearranging(args: &[Expr], run: KernelFn) -> Option<Overload> {
    with_numbers(args, 0..=0, run).map(Overload::infallible)
}

/// Resolves a function that takes a list and up to `most` options as text.
fn with_options(args: &[Expr], most: usize, run: KernelFn) -> Option<Overload> {
    let (list, options) = args.split_first()?;
    let mut params = vec![list_type(element_of(list)?)?];
    params.resize(args.len(), Varchar);
    (options.len() <= most && options.iter().all(is_text))
        .then(|| Overload::new(&params, params[0], run))
}

/// Resolves a function that takes lists of a common type, and returns another.
pub(super) fn of_lists(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let element =
        args.iter().try_fold(DataType::Null, |element, list| wider(element, element_of(list)?))?;
    let is_all_null = args.iter().all(|list| list.ty == DataType::Null);
    let run = if is_all_null {
        |args: &crate::function::Arguments| computed(args, &|_| Err(Stop::Null))
    } else {
        run
    };
    let ty = list_type(element).filter(|_| !args.is_empty())?;
    Some(Overload::new(&vec![ty; args.len()], ty, run).infallible())
}

/// Resolves a function that adds an element to a list, which is the argument at `list`.
fn adding(args: &[Expr], list: usize, run: KernelFn) -> Option<Overload> {
    let [_, _] = args else { return None };
    let element = in_common(element_of(&args[list])?, &args[1 - list])?;
    let mut params = [element; 2];
    params[list] = list_type(element)?;
    Some(Overload::new(&params, params[list], run).infallible())
}

/// Resolves a function that chooses from a list by a second list, whose elements have the type `by`.
fn choosing(args: &[Expr], by: DataType, run: KernelFn) -> Option<Overload> {
    let [list, choices] = args else { return None };
    let ty = list_type(element_of(list)?)?;
    (wider(element_of(choices)?, by)? == by).then_some(Overload::new(
        &[ty, list_type(by)?],
        ty,
        run,
    ))
}

/// Appends encoded members.
pub(super) fn extend<'a>(
    out: &mut Vec<u8>,
    members: impl IntoIterator<Item = &'a [u8]>,
) -> Outcome {
    members.into_iter().for_each(|member| out.extend_from_slice(member));
    Ok(())
}

/// Writes two arguments in this order. The one at `list` is a list, where NULL has no elements, and the other an element.
fn join(row: Row, order: [usize; 2], list: usize, out: &mut Vec<u8>) -> Outcome {
    for arg in order {
        match arg == list {
            true => out.extend(row.bytes(arg).unwrap_or_default()),
            false => row.push(out, arg),
        }
    }
    Ok(())
}

fn at(mut list: Members<'_>, position: i64) -> Option<&[u8]> {
    let place = if position < 0 { list.clone().count() as i64 + position } else { position - 1 };
    list.nth(place.try_into().ok()?)
}

/// Returns the places, counted from zero, from position `first` through position `last` of `length` items.
fn span(first: i64, last: i64, length: usize) -> std::ops::Range<usize> {
    let length = length as i64;
    let start = (if first < 0 { length + first } else { first - 1 }).clamp(0, length);
    let end = (if last < 0 { length + last + 1 } else { last }).clamp(start, length);
    start as usize..end as usize
}

fn slice(row: Row, out: &mut Vec<u8>) -> Outcome {
    let list: Vec<&[u8]> = row.members(0)?.collect();
    let (first, last) = (row.int(1)?, row.int(2)?);
    match if row.width() > 3 { row.int(3)? } else { 1 } {
        0 => Err(row.fail("the step cannot be zero")),
        step @ 1.. => {
            extend(out, list[span(first, last, list.len())].iter().copied().step_by(step as usize))
        }
        step => extend(
            out,
            list[span(last, first, list.len())]
                .iter()
                .copied()
                .rev()
                .step_by(step.unsigned_abs() as usize),
        ),
    }
}

/// Writes the characters from the position in the second argument through position `last`.
fn slice_text(row: Row, last: i64, out: &mut Vec<u8>) -> Outcome {
    let text = row.text(0)?;
    let span = span(row.int(1)?, last, text.chars().count());
    out.extend(text.chars().take(span.end).skip(span.start).collect::<String>().as_bytes());
    Ok(())
}

/// Returns the elements in order, each with its place. The arguments after the list are the direction, unless the
/// sort `is_reversed`, and the place of NULLs.
fn sorted<'a>(row: Row<'a>, is_reversed: bool) -> Outcome<Vec<(usize, &'a [u8])>> {
    let option = |arg: usize, [no, yes]: [&str; 2]| {
        let word = if arg < row.width() { row.text(arg)?.to_ascii_uppercase() } else { no.into() };
        match word.replace("ENDING", "") {
            word if word == no || word == yes => Ok(word == yes),
            _ => Err(row.fail(format_args!("expected '{no}' or '{yes}'"))),
        }
    };
    let is_descending = is_reversed || option(1, ["ASC", "DESC"])?;
    let has_nulls_first = option(2 - usize::from(is_reversed), ["NULLS LAST", "NULLS FIRST"])?;
    let mut list: Vec<_> = row.members(0)?.enumerate().collect();
    list.sort_by(|(_, a), (_, b)| {
        let is_flipped =
            if [*a, *b].contains(&NULL_MEMBER) { has_nulls_first } else { is_descending };
        if is_flipped { b.cmp(a) } else { a.cmp(b) }
    });
    Ok(list)
}

/// Chooses elements by a list of positions or of flags. A choice beyond the end of the list gives NULL.
fn select(row: Row, out: &mut Vec<u8>) -> Outcome {
    let list: Vec<&[u8]> = row.members(0)?.collect();
    let by = row.ty(1).element().expect("a list");
    let mut chosen = Vec::new();
    for (place, choice) in nested::elements(row.bytes(1)?, by).enumerate() {
        let place = match choice {
            Scalar::Int(0) if by == Boolean => continue,
            Scalar::Int(_) if by == Boolean => Some(place),
            Scalar::Int(position) => usize::try_from(position.saturating_sub(1)).ok(),
            _ => return Err(row.fail("the second list cannot hold NULL")),
        };
        chosen.push(place.and_then(|place| list.get(place).copied()).unwrap_or(NULL_MEMBER));
    }
    row.reserve(chosen.iter().map(|member| member.len()).sum())?;
    extend(out, chosen)
}

fn resize(row: Row, out: &mut Vec<u8>) -> Outcome {
    let length = usize::try_from(row.int(1).unwrap_or(0))
        .map_err(|_| row.fail("the size cannot be negative"))?;
    let filler = if row.width() > 2 { row.as_member(2).ok() } else { None };
    let filler = filler.as_deref().unwrap_or(NULL_MEMBER);
    row.make_room(length, filler.len())?;
    let mut list = row.members(0)?;
    extend(out, (0..length).map(|_| list.next().unwrap_or(filler)))
}

fn repeat(row: Row, out: &mut Vec<u8>) -> Outcome {
    let list = row.bytes(0)?;
    let times = row.int(1)?.max(0) as usize * usize::from(!list.is_empty());
    row.make_room(times.saturating_mul(row.members(0)?.count()), 0)?;
    row.reserve(times * list.len())?;
    extend(out, std::iter::repeat_n(list, times))
}

/// Pairs the lists' elements. Shorter lists are padded with NULL, unless a last argument of `true` asks to stop at
/// the shortest.
fn zip(row: Row, out: &mut Vec<u8>) -> Outcome {
    let last = row.width() - 1;
    let has_flag = row.ty(last) == Boolean;
    let mut lists: Vec<Members> =
        (0..row.width() - usize::from(has_flag)).map(|arg| row.members_or_none(arg)).collect();
    let lengths = lists.iter().map(|list| list.clone().count());
    let length =
        if has_flag && matches!(row.int(last), Ok(1)) { lengths.min() } else { lengths.max() };
    for _ in 0..length.unwrap_or(0) {
        nested::push_nested(out, |out| {
            extend(out, lists.iter_mut().map(|list| list.next().unwrap_or(NULL_MEMBER)))
        })?;
    }
    Ok(())
}

/// Joins the elements that are not NULL, with commas if the separator is NULL. The result is NULL if there are elements and all are NULL.
fn to_string(row: Row, out: &mut Vec<u8>) -> Outcome {
    let list = row.bytes(0)?;
    let separator = row.bytes(1).unwrap_or(b",");
    let present = |element| if let Scalar::Bytes(text) = element { Some(text) } else { None };
    let parts: Vec<_> = nested::elements(list, Varchar).filter_map(present).collect();
    if parts.is_empty() && !list.is_empty() {
        return Err(Stop::Null);
    }
    row.reserve(parts.len() * separator.len())?;
    out.extend(parts.join(separator));
    Ok(())
}

fn split(row: Row, out: &mut Vec<u8>) -> Outcome {
    let text = row.text(0)?;
    let mut push = |part: &str| nested::push_string(out, part.as_bytes());
    match row.text(1) {
        Ok("") => text.split_inclusive(|_| true).for_each(push),
        Ok(separator) => text.split(separator).for_each(push),
        Err(_) => push(text),
    }
    Ok(())
}
