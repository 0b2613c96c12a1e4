//! Functions that look for elements in lists, treat lists as sets, or compare them as vectors of numbers.

use super::list::{extend, of_lists, rearranging};
use super::row::{Members, Outcome, Row, Stop, computed, count, truth, written};
use super::{FunctionDef, Overload, element_of, in_common, is_list, list_type};
use crate::Expr;
use crate::function::def::KernelFn;
use crate::function::size;
use ballparkdb_catalog::DataType::{self, BigInt, Boolean, Double, Integer};
use ballparkdb_catalog::Scalar;
use ballparkdb_catalog::nested::{self, NULL_MEMBER};
use std::collections::HashSet;

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(
        &["list_contains", "list_has", "array_contains", "array_has"],
        contains,
    ),
    FunctionDef::polymorphic(&["list_contains", "contains"], |args| {
        contains(args).filter(|_| is_list(&args[0]))
    }),
    FunctionDef::polymorphic(
        &["list_position", "list_indexof", "array_position", "array_indexof"],
        |args| {
            seeking(args, Integer, |args| {
                computed(args, &|row| {
                    let mut sought = Vec::new();
                    row.push(&mut sought, 1);
                    row.members(0)?
                        .position(|member| member == sought)
                        .map(|place| count(place + 1))
                        .ok_or(Stop::Null)
                })
            })
        },
    )
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_distinct", "array_distinct"], |args| {
        rearranging(args, |args| written(args, &|row, out| extend(out, distinct(row.members(0)?))))
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_unique", "array_unique"], |args| {
        let overload = rearranging(args, |args| {
            computed(args, &|row| Ok(count(distinct(row.members(0)?).count())))
        })?;
        Some(Overload { returns: BigInt, ..overload })
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["list_intersect", "array_intersect"], |args| {
        of_lists(args, |args| {
            written(args, &|row, out| {
                // As in DuckDB, the elements come in the order of the longer list.
                let mut lists = [row.members(0)?, row.members_or_none(1)];
                lists.sort_by_cached_key(|list| list.clone().count());
                let [shorter, longer] = lists;
                let others: HashSet<&[u8]> = shorter.collect();
                extend(out, distinct(longer).filter(|member| others.contains(member)))
            })
        })
        .filter(|_| args.len() == 2)
    }),
    FunctionDef::polymorphic(&["list_has_any", "array_has_any", "&&"], |args| {
        of_two_sets(args, |args| {
            computed(args, &|row| Ok(truth(found_in(row, 0)?.any(|is_found| is_found))))
        })
    }),
    FunctionDef::polymorphic(&["list_has_all", "array_has_all", "@>"], |args| {
        of_two_sets(args, |args| {
            computed(args, &|row| Ok(truth(found_in(row, 0)?.all(|is_found| is_found))))
        })
    }),
    FunctionDef::polymorphic(&["<@"], |args| {
        of_two_sets(args, |args| {
            computed(args, &|row| Ok(truth(found_in(row, 1)?.all(|is_found| is_found))))
        })
    }),
    FunctionDef::polymorphic(
        &["list_dot_product", "list_inner_product", "array_dot_product", "array_inner_product"],
        |args| {
            of_two_vectors(args, |args| {
                computed(args, &|row| Ok(Scalar::Float(sum_over_pairs(row, |a, b| a * b)?)))
            })
        },
    ),
    FunctionDef::polymorphic(&["list_distance", "array_distance"], |args| {
        of_two_vectors(args, |args| {
            computed(args, &|row| {
                Ok(Scalar::Float(sum_over_pairs(row, |a, b| (a - b) * (a - b))?.sqrt()))
            })
        })
    }),
    FunctionDef::polymorphic(&["list_cosine_similarity", "array_cosine_similarity"], |args| {
        of_two_vectors(args, |args| computed(args, &|row| cosine(row).map(Scalar::Float)))
    }),
    FunctionDef::polymorphic(&["list_cosine_distance", "array_cosine_distance"], |args| {
        of_two_vectors(args, |args| computed(args, &|row| Ok(Scalar::Float(1.0 - cosine(row)?))))
    }),
];

/// Resolves a function that looks for a value in a list.
fn seeking(args: &[Expr], returns: DataType, run: KernelFn) -> Option<Overload> {
    let [list, value] = args else { return None };
    let element = in_common(element_of(list)?, value)?;
    Some(Overload::new(&[list_type(element)?, element], returns, run).infallible())
}

fn contains(args: &[Expr]) -> Option<Overload> {
    seeking(args, Boolean, |args| {
        computed(args, &|row| {
            if row.bytes(0)?.is_empty() {
                return Ok(truth(false));
            }
            let sought = row.as_member(1)?;
            Ok(truth(row.members(0)?.any(|member| member == sought)))
        })
    })
}

/// Iterates over the first occurrence of each element other than NULL.
fn distinct(list: Members<'_>) -> impl Iterator<Item = &[u8]> {
    let mut seen = HashSet::from([NULL_MEMBER]);
    list.filter(move |member| seen.insert(member))
}

fn of_two_sets(args: &[Expr], run: KernelFn) -> Option<Overload> {
    of_lists(args, run)
        .filter(|_| args.len() == 2)
        .map(|overload| Overload { returns: Boolean, ..overload })
}

/// Tells whether the list at `arg` has each element of the other argument, apart from its NULLs.
fn found_in(row: Row<'_>, arg: usize) -> Outcome<impl Iterator<Item = bool>> {
    let set: HashSet<&[u8]> = row.members(arg)?.collect();
    let sought = row.members(1 - arg)?.filter(|member| *member != NULL_MEMBER);
    Ok(sought.map(move |member| set.contains(member)))
}

fn of_two_vectors(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let is_numbers =
        |list| element_of(list).is_some_and(|ty| ty.is_numeric() || ty == DataType::Null);
    (args.len() == 2 && args.iter().all(is_numbers)).then_some(Overload::new(
        &[list_type(Double)?; 2],
        Double,
        run,
    ))
}

fn sum_over_pairs(row: Row, term: fn(f64, f64) -> f64) -> Outcome<f64> {
    let mut a = nested::elements(row.bytes(0)?, Double);
    let mut b = nested::elements(row.bytes(1)?, Double);
    let mut sum = 0.0;
    loop {
        match (a.next(), b.next()) {
            (Some(Scalar::Float(a)), Some(Scalar::Float(b))) => sum += term(a, b),
            (None, None) => return Ok(sum),
            _ => return Err(row.fail("the lists must have the same length, and no NULL")),
        }
    }
}

/// Returns the cosine of the angle between two vectors. It is NaN if either is zero.
fn cosine(row: Row) -> Outcome<f64> {
    let lengths = (sum_over_pairs(row, |a, _| a * a)? * sum_over_pairs(row, |_, b| b * b)?).sqrt();
    let cosine = sum_over_pairs(row, |a, b| a * b)? / lengths;
    match row.bytes(0)? {
        [] => Err(Stop::Null),
        _ => Ok(cosine.clamp(-1.0, 1.0)),
    }
}
