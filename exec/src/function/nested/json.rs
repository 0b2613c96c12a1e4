//! Functions that read and make JSON. Text and nested values are accepted wherever JSON is.

use super::json_path::{self, Step};
use super::json_structure::structure;
use super::row::{Outcome, Row, Stop, computed, count, truth, written};
use super::{FunctionDef, Overload, element_of, is_text, list_type};
use crate::function::Arguments;
use crate::function::def::KernelFn;
use crate::function::size;
use crate::{Expr, ExprKind, wider};
use ballparkdb_catalog::DataType::{self, BigInt, Boolean, Varchar};
use ballparkdb_catalog::nested::{
    self, Json, JsonKind, write_json, write_json_string, write_sequence,
};
use ballparkdb_catalog::{Result, Scalar, Vector};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["json_extract", "json_extract_path", "->"], |args| {
        with_path(args, DataType::Json, |args| at_path(args, |json| Some(minified(json?))))
            .filter(|_| args.len() == 2)
    }),
    FunctionDef::polymorphic(&["json_extract_string", "json_extract_path_text", "->>"], |args| {
        with_path(args, Varchar, |args| {
            at_path(args, |json| {
                json.filter(|json| json.kind() != JsonKind::Null)
                    .map(|json| Scalar::Bytes(json.text().into()))
            })
        })
        .filter(|_| args.len() == 2)
    }),
    FunctionDef::polymorphic(&["json_value"], |args| {
        with_path(args, Varchar, |args| {
            at_path(args, |json| {
                json.filter(|json| {
                    !matches!(json.kind(), JsonKind::Null | JsonKind::Array | JsonKind::Object)
                })
                .map(minified)
            })
        })
    }),
    FunctionDef::polymorphic(&["json_exists"], |args| {
        with_path(args, Boolean, |args| at_path(args, |json| Some(truth(json.is_some()))))
    }),
    FunctionDef::polymorphic(&["json_type"], |args| {
        with_path(args, Varchar, |args| at_path(args, |json| Some(Scalar::text(type_name(json?)))))
    }),
    FunctionDef::polymorphic(&["json_array_length"], |args| {
        with_path(args, BigInt, |args| at_path(args, |json| Some(count(json?.elements().count()))))
    })
    .with_range(size::within_first),
    FunctionDef::polymorphic(&["json_keys"], |args| {
        with_path(args, list_type(Varchar)?, |args| {
            at_path(args, |json| {
                let mut keys = Vec::new();
                json?.entries().for_each(|(key, _)| nested::push_string(&mut keys, &key));
                Some(Scalar::Bytes(keys.into()))
            })
        })
    }),
    FunctionDef::polymorphic(&["json_valid"], |args| {
        let is_valid: KernelFn =
            |args| computed(args, &|row| Ok(truth(Json::parse(row.bytes(0)?).is_some())));
        Overload::new(&[Varchar], Boolean, is_valid).infallible().if_accepts(args)
    }),
    FunctionDef::polymorphic(&["json"], |args| {
        of_documents(args, 1, |args| {
            written(args, &|row, out| row.json(0).map(|json| json.write(out)))
        })
    }),
    FunctionDef::polymorphic(&["json_pretty"], |args| {
        let overload = of_documents(args, 1, |args| {
            written(args, &|row, out| row.shallow_json(0).map(|json| pretty(json, 0, out)))
        })?;
        Some(Overload { returns: Varchar, ..overload })
    }),
    FunctionDef::polymorphic(&["json_structure"], |args| {
        of_documents(args, 1, |args| {
            written(args, &|row, out| row.shallow_json(0).map(|json| structure(&[json], out)))
        })
    }),
    FunctionDef::polymorphic(&["json_contains"], |args| {
        let overload = of_documents(args, 2, |args| {
            computed(args, &|row| Ok(truth(contains(row.shallow_json(0)?, row.json(1)?))))
        })?;
        Some(Overload { returns: Boolean, ..overload })
    }),
    FunctionDef::polymorphic(&["to_json", "json_quote", "array_to_json", "row_to_json"], |args| {
        of_any_values(args, |args| {
            written(args, &|row, out| match row.scalar(0) {
                Scalar::Null => Err(Stop::Null),
                value => {
                    write_json(out, &value, row.ty(0));
                    Ok(())
                }
            })
        })
        .filter(|_| args.len() == 1)
    }),
    FunctionDef::polymorphic(&["json_array"], |args| {
        of_any_values(args, |args| {
            written(args, &|row, out| {
                write_sequence(out, b"[]", 0..row.width(), |out, arg| {
                    write_json(out, &row.scalar(arg), row.ty(arg))
                });
                Ok(())
            })
        })
    }),
    FunctionDef::polymorphic(&["json_object"], |args| {
        let has_keys = args.len() % 2 == 0 && args.iter().step_by(2).all(|key| key.ty == Varchar);
        of_any_values(args, |args| written(args, &object)).filter(|_| has_keys)
    }),
];

pub(super) fn is_document(arg: &Expr) -> bool {
    is_text(arg) || arg.ty.is_nested()
}

/// Resolves a function from this many JSON values to another.
pub(super) fn of_documents(args: &[Expr], count: usize, run: KernelFn) -> Option<Overload> {
    (args.len() == count && args.iter().all(is_document))
        .then(|| Overload::new(&vec![DataType::Json; count], DataType::Json, run))
}

fn of_any_values(args: &[Expr], run: KernelFn) -> Option<Overload> {
    Some(Overload::new(&args.iter().map(|arg| arg.ty).collect::<Vec<_>>(), DataType::Json, run))
}

/// Returns the steps of a path that is a valid constant.
fn constant_path(path: &Expr) -> Option<Vec<Step>> {
    match (path.as_constant()?, path.ty) {
        (Scalar::Bytes(path), Varchar) => json_path::parse(path).ok(),
        (Scalar::Int(index), _) => Some(vec![Step::of_index(*index)]),
        _ => None,
    }
}

/// Makes `json ->> path`. A constant path to a struct's field reads that field alone, and writes no JSON for the rest.
pub fn extract_text(json: Expr, path: Expr) -> Result<Expr> {
    let args = match field_at(&json, &path) {
        Some(field) if matches!(field.ty, Varchar | Boolean) || field.ty.is_integer() => {
            return field.cast_to(Varchar);
        }
        Some(field) => {
            vec![field.cast_to(DataType::Json)?, Expr::constant(Scalar::text("$"), Varchar)]
        }
        None => vec![json, path],
    };
    crate::function::call("json_extract_string", args)
}

/// Returns the field that a path leads to, if the JSON is written from a struct that has one there.
fn field_at(json: &Expr, path: &Expr) -> Option<Expr> {
    let whole = match &json.kind {
        _ if json.ty != DataType::Json => json.clone(),
        ExprKind::Cast(input) => (**input).clone(),
        ExprKind::Call(call) if call.name == "json_extract" => {
            field_at(&call.args[0], &call.args[1])?
        }
        _ => return None,
    };
    let steps = constant_path(path).filter(|steps| !steps.is_empty())?;
    steps.iter().try_fold(whole, |value, step| {
        let DataType::Struct(ty) = value.ty else { return None };
        let key = step.key().filter(|key| !key.is_empty())?;
        super::field(value, ty.fields().iter().position(|field| field.name.as_bytes() == key)?).ok()
    })
}

/// Resolves a function that gives a `returns` for the value at a path, or for the whole value if there is no path. It
/// gives a list of them for a list of paths, and for a constant path with a wildcard.
fn with_path(args: &[Expr], returns: DataType, run: KernelFn) -> Option<Overload> {
    args.first().filter(|json| is_document(json))?;
    let path = match &args[1..] {
        [] => return Some(Overload::new(&[DataType::Json], returns, run).infallible()),
        [path] => path,
        _ => return None,
    };
    let steps = constant_path(path);
    let (param, is_list) = match path.ty {
        _ if is_text(path) => (Varchar, steps.iter().flatten().any(Step::is_wildcard)),
        ty if ty.is_integer() => (BigInt, false),
        _ => (list_type(wider(element_of(path)?, Varchar).filter(|ty| *ty == Varchar)?)?, true),
    };
    let overload = Overload::new(
        &[DataType::Json, param],
        if is_list { list_type(returns)? } else { returns },
        run,
    );
    Some(if steps.is_some() { overload.infallible() } else { overload })
}

/// Parses a path that must lead to one value.
pub(super) fn single_path(row: Row, path: &[u8]) -> Outcome<Vec<Step>> {
    let steps = json_path::parse(path)?;
    match steps.iter().any(Step::is_wildcard) {
        true => Err(row.fail(
            "a path can have a wildcard only if it is a single constant, and is used for reading",
        )),
        false => Ok(steps),
    }
}

/// Runs a function that [`with_path`] resolved. `read` gets the value at a path, if there is one.
fn at_path(args: &Arguments, read: fn(Option<Json>) -> Option<Scalar>) -> Result<Vector> {
    let read = |json: Option<Json>| read(json).unwrap_or(Scalar::Null);
    let element = || args.returns.element().expect("a list");
    match args.call.args.get(1).map_or(Some(Vec::new()), constant_path) {
        Some(path) if path.iter().any(Step::is_wildcard) && args.returns.is_nested() => {
            written(args, &|row, out| {
                for json in json_path::find_all(row.shallow_json(0)?, &path) {
                    nested::push_value(out, &read(Some(json)), element());
                }
                Ok(())
            })
        }
        Some(path) if !path.iter().any(Step::is_wildcard) => {
            computed(args, &|row| Ok(read(json_path::find(row.json(0)?, &path))))
        }
        _ if args.call.args[1].ty.is_nested() => written(args, &|row, out| {
            let json = row.json(0)?;
            for path in nested::elements(row.bytes(1)?, Varchar) {
                let Scalar::Bytes(path) = path else {
                    return Err(row.fail("a path cannot be NULL"));
                };
                nested::push_value(
                    out,
                    &read(json_path::find(json, &single_path(row, &path)?)),
                    element(),
                );
                row.reserve(out.len())?;
            }
            Ok(())
        }),
        _ => computed(args, &|row| {
            let json = row.json(0)?;
            let path = match row.ty(1) {
                BigInt => vec![Step::of_index(row.int(1)?)],
                _ => single_path(row, row.bytes(1)?)?,
            };
            Ok(read(json_path::find(json, &path)))
        }),
    }
}

fn minified(json: Json) -> Scalar {
    let mut out = Vec::with_capacity(json.raw().len());
    json.write(&mut out);
    Scalar::Bytes(out.into())
}

/// Names the kind of a value as `json_type` does.
pub(super) fn type_name(json: Json) -> &'static str {
    let digits = || str::from_utf8(json.raw()).unwrap_or_default();
    match json.kind() {
        JsonKind::Null => "NULL",
        JsonKind::Boolean => "BOOLEAN",
        JsonKind::String => "VARCHAR",
        JsonKind::Array => "ARRAY",
        JsonKind::Object => "OBJECT",
        JsonKind::Number if digits().parse::<u64>().is_ok() => "UBIGINT",
        JsonKind::Number if digits().parse::<i64>().is_ok() => "BIGINT",
        JsonKind::Number => "DOUBLE",
    }
}

fn object(row: Row, out: &mut Vec<u8>) -> Outcome {
    let key = |arg| Ok((row.bytes(arg).map_err(|_| row.fail("a key cannot be NULL"))?, arg + 1));
    let entries = (0..row.width()).step_by(2).map(key).collect::<Outcome<Vec<_>>>()?;
    write_sequence(out, b"{}", entries, |out, (key, value)| {
        write_json_string(out, key);
        out.push(b':');
        write_json(out, &row.scalar(value), row.ty(value));
    });
    Ok(())
}

/// Writes a value with each member on a line of its own.
fn pretty(json: Json, depth: usize, out: &mut Vec<u8>) {
    const INDENT: usize = 4;
    let new_line = |out: &mut Vec<u8>, depth: usize| {
        out.push(b'\n');
        out.resize(out.len() + INDENT * depth, b' ');
    };
    if json_path::children(json).next().is_none() {
        return json.write(out);
    }
    let brackets = if json.kind() == JsonKind::Array { b"[]" } else { b"{}" };
    let members = json
        .elements()
        .map(|value| (None, value))
        .chain(json.entries().map(|(key, value)| (Some(key), value)));
    write_sequence(out, brackets, members, |out, (key, value)| {
        new_line(out, depth + 1);
        if let Some(key) = key {
            write_json_string(out, &key);
            out.extend(b": ");
        }
        pretty(value, depth + 1, out);
    });
    out.pop();
    new_line(out, depth);
    out.push(brackets[1]);
}

/// Tests whether `part` matches the value or anything inside it.
fn contains(json: Json, part: Json) -> bool {
    covers(json, part) || json_path::children(json).any(|child| contains(child, part))
}

/// Tests whether the value equals `part`, apart from having more elements or keys.
fn covers(json: Json, part: Json) -> bool {
    json.kind() == part.kind()
        && match part.kind() {
            JsonKind::Array => {
                part.elements().all(|part| json.elements().any(|own| covers(own, part)))
            }
            JsonKind::Object => part
                .entries()
                .all(|(key, part)| json.get(&key).is_some_and(|own| covers(own, part))),
            _ => json.text() == part.text(),
        }
}
