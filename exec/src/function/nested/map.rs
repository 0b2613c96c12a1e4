//! Functions on maps. A map keeps its entries in the order in which they were given.

use super::list::extend;
use super::row::{Outcome, Row, computed, count, picked, truth, written};
use super::{FunctionDef, Overload, element_of, in_common, list_type};
use crate::function::def::KernelFn;
use crate::function::size;
use crate::{Expr, common_type, wider};
use ballparkdb_catalog::DataType::{self, BigInt, Boolean};
use ballparkdb_catalog::nested::{self, MapType, Reader};
use std::collections::HashMap;

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["map"], |args| match args {
        [] => Some(Overload::new(&[], map_type(DataType::Null, DataType::Null)?, |args| {
            written(args, &|_, _| Ok(()))
        })),
        [keys, values] => {
            let (key, value) = (element_of(keys)?, element_of(values)?);
            Some(Overload::new(
                &[list_type(key)?, list_type(value)?],
                map_type(key, value)?,
                |args| written(args, &from_lists),
            ))
        }
        _ => None,
    }),
    FunctionDef::polymorphic(&["map_from_entries"], |args| {
        let [entries] = args else { return None };
        let entry = wider(element_of(entries)?, DataType::row_of([DataType::Null; 2]).ok()?)?;
        let DataType::Struct(entry) = entry else { return None };
        let [key, value] = entry.fields() else { return None };
        Some(Overload::new(
            &[list_type(DataType::Struct(entry))?],
            map_type(key.ty, value.ty)?,
            |args| {
                written(args, &|row, out| {
                    out.extend(row.bytes(0)?);
                    check_keys(row, out)
                })
            },
        ))
    }),
    FunctionDef::polymorphic(&["map_keys"], |args| {
        of_map(
            args,
            |map| list_type(map.key()),
            |args| written(args, &|row, out| extend(out, entries(row, 0)?.map(|entry| entry.0))),
        )
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["map_values"], |args| {
        of_map(
            args,
            |map| list_type(map.value()),
            |args| written(args, &|row, out| extend(out, entries(row, 0)?.map(|entry| entry.1))),
        )
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["map_entries"], |args| {
        of_map(
            args,
            |map| list_type(DataType::Struct(map.entry())),
            |args| written(args, &|row, out| extend(out, [row.bytes(0)?])),
        )
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["cardinality"], |args| {
        of_map(
            args,
            |_| Some(BigInt),
            |args| computed(args, &|row| Ok(count(row.members(0)?.count()))),
        )
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["map_extract_value"], |args| {
        by_key(args, Some, |args| picked(args, &value_for_key))
    }),
    FunctionDef::polymorphic(&["map_extract", "element_at"], |args| {
        by_key(args, list_type, |args| {
            written(args, &|row, out| {
                row.bytes(0)?;
                extend(out, value_for_key(row).unwrap_or_default())
            })
        })
    }),
    FunctionDef::polymorphic(&["map_contains"], contains),
    FunctionDef::polymorphic(&["map_contains", "contains"], |args| {
        contains(args).filter(|_| args[0].ty.is_nested())
    }),
    FunctionDef::polymorphic(&["map_contains_value"], |args| {
        let [map, value] = args else { return None };
        let map = members_of(map)?;
        let value = in_common(map.value(), value)?;
        Some(Overload::new(&[map_type(map.key(), value)?, value], Boolean, |args| {
            computed(args, &|row| {
                let sought = row.as_member(1)?;
                Ok(truth(entries(row, 0)?.any(|entry| entry.1 == sought)))
            })
        }))
    }),
    FunctionDef::polymorphic(&["map_concat"], |args| {
        let ty = DataType::Map(members_of(&Expr::null(common_type(args)?))?);
        Some(
            Overload::new(&vec![ty; args.len()], ty, |args| written(args, &concatenate))
                .infallible(),
        )
    }),
];

fn map_type(key: DataType, value: DataType) -> Option<DataType> {
    DataType::map_of(key, value).ok()
}

/// Returns the description of a map. A bare `NULL` is taken as a map.
fn members_of(map: &Expr) -> Option<MapType> {
    match if map.ty == DataType::Null { map_type(map.ty, map.ty)? } else { map.ty } {
        DataType::Map(map) => Some(map),
        _ => None,
    }
}

fn of_map(
    args: &[Expr],
    returns: fn(MapType) -> Option<DataType>,
    run: KernelFn,
) -> Option<Overload> {
    let [map] = args else { return None };
    let map = members_of(map)?;
    Some(Overload::new(&[DataType::Map(map)], returns(map)?, run).infallible())
}

/// Resolves a function of a map and a key. `returns` gives its type from that of the map's values.
fn by_key(
    args: &[Expr],
    returns: fn(DataType) -> Option<DataType>,
    run: KernelFn,
) -> Option<Overload> {
    let [map, key] = args else { return None };
    let map = members_of(map)?;
    let key = in_common(map.key(), key)?;
    Some(
        Overload::new(&[map_type(key, map.value())?, key], returns(map.value())?, run).infallible(),
    )
}

fn contains(args: &[Expr]) -> Option<Overload> {
    by_key(
        args,
        |_| Some(Boolean),
        |args| computed(args, &|row| Ok(truth(value_for_key(row)?.is_some()))),
    )
}

/// Iterates over a map's keys and values, as they are encoded.
fn entries(row: Row<'_>, arg: usize) -> Outcome<impl Iterator<Item = (&[u8], &[u8])>> {
    let DataType::Map(map) = row.ty(arg) else { unreachable!("a map") };
    Ok(row.members(arg)?.filter_map(move |entry| {
        let entry = nested::contents(entry)?;
        Some(entry.split_at(Reader::new(entry).encoded(map.key())?.len()))
    }))
}

fn value_for_key(row: Row<'_>) -> Outcome<Option<&[u8]>> {
    let sought = row.as_member(1)?;
    Ok(entries(row, 0)?.find(|entry| entry.0 == sought).map(|entry| entry.1))
}

fn push_entry(out: &mut Vec<u8>, (key, value): (&[u8], &[u8])) -> Outcome {
    nested::push_nested(out, |out| extend(out, [key, value]))
}

fn check_keys(row: Row, entries: &[u8]) -> Outcome {
    let DataType::Map(map) = row.returns() else { unreachable!("a map") };
    match nested::has_valid_keys(entries, map) {
        true => Ok(()),
        false => Err(row.fail("the keys of a map must be different, and cannot be NULL")),
    }
}

fn from_lists(row: Row, out: &mut Vec<u8>) -> Outcome {
    let keys = row.members(0)?;
    let values = row.members(1)?;
    if keys.clone().count() != values.clone().count() {
        return Err(row.fail("there must be as many keys as values"));
    }
    keys.zip(values).try_for_each(|entry| push_entry(out, entry))?;
    check_keys(row, out)
}

/// Merges the maps that are not NULL. A key keeps its first place, and takes its last value.
fn concatenate(row: Row, out: &mut Vec<u8>) -> Outcome {
    (0..row.width()).find(|&arg| row.bytes(arg).is_ok()).ok_or(super::row::Stop::Null)?;
    let all = || (0..row.width()).filter_map(|arg| entries(row, arg).ok()).flatten();
    let mut latest: HashMap<&[u8], &[u8]> = all().collect();
    all()
        .filter_map(|(key, _)| latest.remove_entry(key))
        .try_for_each(|entry| push_entry(out, entry))
}
