//! Packs what an aggregate needs of each row into one value, as a plan gives each aggregate a single argument. SQL
//! cannot call these functions.
//!
//! Two numbers make a *pair*. A value and its sort keys make an [`Entry`].

use super::{Arguments, FunctionDef, Overload, apply};
use crate::expr::map::{map2, place, rows_of};
use crate::{Expr, ExprKind};
use ballparkdb_catalog::DataType::{self, Blob, Double, HugeInt, Varchar};
use ballparkdb_catalog::{Data, Result, Scalar, Strings, Vector, nested};

static PAIR: FunctionDef = FunctionDef::polymorphic(&["pair"], |_| None);

/// Makes a `HUGEINT` that holds the bits of two floats, and is NULL if either is.
pub fn pair(y: Expr, x: Expr) -> Result<Expr> {
    let pack = |args: &Arguments| {
        // Adding zero turns a negative zero into a positive one, so that `DISTINCT` sees them as equal.
        let bits = |value: f64| i128::from((value + 0.0).to_bits());
        map2(args.values[0], args.values[1], |y, x| Some(bits(y) << 64 | bits(x)))
            .map_err(|row| args.overflow(row))
    };
    apply(&PAIR, Overload::new(&[Double; 2], HugeInt, pack).infallible(), vec![y, x])
}

#[inline]
pub fn unpack_pair(pair: i128) -> (f64, f64) {
    (f64::from_bits((pair >> 64) as u64), f64::from_bits(pair as u64))
}

/// Undoes [`pair`], also inside the `CASE` of a `FILTER`, and returns the expressions for `y` and `x`. The pair is NULL
/// where either of them is. Returns `None` for an expression of any other form.
pub fn members_of_pair(pair: &Expr) -> Option<[Expr; 2]> {
    match (&pair.kind, pair.children()) {
        (ExprKind::Call(call), [y, x]) if std::ptr::eq(call.def, &PAIR) => {
            Some([y.clone(), x.clone()])
        }
        (ExprKind::Case(_), [filter, pair, otherwise])
            if otherwise.as_constant() == Some(&Scalar::Null) && !filter.is_volatile() =>
        {
            let parts = |member| vec![filter.clone(), member, Expr::null(Double)];
            let filtered = |member| Expr { kind: ExprKind::Case(parts(member)), ty: Double };
            Some(members_of_pair(pair)?.map(filtered))
        }
        _ => None,
    }
}

/// A key by which an aggregate orders its rows.
pub struct OrderKey {
    pub value: Expr,
    pub descending: bool,
    /// Whether NULL comes first or last. It is `None` if a row whose key is NULL is left out.
    pub nulls_first: Option<bool>,
}

impl OrderKey {
    /// Makes a key that a row must have in order to count.
    pub fn required(value: Expr, descending: bool) -> Self {
        Self { value, descending, nulls_first: None }
    }
}

/// A row's sort keys and value, followed by the length of the keys. Each is encoded as a member of a nested value is,
/// with a descending key's bits inverted, so the order of the keys' bytes is the order of the rows.
#[derive(Clone, Copy)]
pub struct Entry<'a>(pub &'a [u8]);

impl<'a> Entry<'a> {
    #[inline]
    fn split(self) -> (&'a [u8], &'a [u8]) {
        let (members, length) = self.0.split_last_chunk().expect("an entry ends in a length");
        members.split_at(u32::from_le_bytes(*length) as usize)
    }

    #[inline]
    pub fn keys(self) -> &'a [u8] {
        self.split().0
    }

    /// Returns the value as a member of a nested value.
    pub fn encoded(self) -> &'a [u8] {
        self.split().1
    }

    pub fn value(self, ty: DataType) -> Scalar {
        nested::Reader::new(self.encoded()).value(ty).unwrap_or(Scalar::Null)
    }
}

static ENTRY: FunctionDef = FunctionDef::polymorphic(&["entry"], |_| None);

// A constant follows each of the function's arguments, and says in these words how it is treated.
const DESCENDING: &str = "desc ";
const NULLS_FIRST: &str = "nulls first";
const NULLS_LAST: &str = "nulls last";
const NOT_NULL: &str = "not null";

/// Makes the [`Entry`] of each row. It is NULL for a row that is to be left out.
pub fn entry(value: Expr, keeps_nulls: bool, keys: Vec<OrderKey>) -> Result<Expr> {
    let treatment = |descending: bool, nulls_first: Option<bool>| {
        let direction = if descending { DESCENDING } else { "" };
        let nulls =
            nulls_first.map_or(NOT_NULL, |first| if first { NULLS_FIRST } else { NULLS_LAST });
        Expr::constant(Scalar::text(&format!("{direction}{nulls}")), Varchar)
    };
    let mut args = vec![value, treatment(false, keeps_nulls.then_some(false))];
    for OrderKey { value, descending, nulls_first } in keys {
        args.push(match value.ty {
            DataType::Interval => super::call("interval_length", vec![value])?,
            _ => value,
        });
        args.push(treatment(descending, nulls_first));
    }
    let params: Vec<DataType> = args.iter().map(|arg| arg.ty).collect();
    apply(&ENTRY, Overload::new(&params, Blob, pack_entries).infallible(), args)
}

/// One of the values in an entry, for all rows.
struct Member<'a> {
    values: &'a Vector,
    ty: DataType,
    is_descending: bool,
    has_nulls_first: bool,
    is_required: bool,
}

impl Member<'_> {
    #[inline]
    fn push_to(&self, entry: &mut Vec<u8>, row: usize) {
        let row = place(self.values, row);
        let start = entry.len();
        nested::push_row(entry, self.values, row, self.ty);
        // The first byte tells NULL from a value, and is greater for NULL.
        if self.has_nulls_first {
            entry[start] = !entry[start];
        }
        if self.is_descending {
            entry[start + 1..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
}

fn pack_entries(args: &Arguments) -> Result<Vector> {
    let member = |arg: usize| {
        let treatment: &str = args.get(arg + 1, 0);
        Member {
            values: args.values[arg],
            ty: args.call.args[arg].ty,
            is_descending: treatment.starts_with(DESCENDING),
            has_nulls_first: treatment.ends_with(NULLS_FIRST),
            is_required: treatment.ends_with(NOT_NULL),
        }
    };
    let members: Vec<Member> = (0..args.values.len()).step_by(2).map(member).collect();
    args.reserve_for(members.iter().map(|member| member.values))?;
    let rows = rows_of(args.values);
    let mut entries = Strings::with_capacity(rows);
    for row in 0..rows {
        entries.push_with(|entry| {
            let start = entry.len();
            members[1..].iter().for_each(|key| key.push_to(entry, row));
            let length = (entry.len() - start) as u32;
            members[0].push_to(entry, row);
            entry.extend(length.to_le_bytes());
        });
    }
    let required = members.iter().filter(|member| member.is_required);
    let required: Vec<&Vector> = required.map(|member| member.values).collect();
    Ok(Vector { data: Data::Bytes(entries), nulls: crate::expr::map::nulls_of(&required, rows) })
}
