//! The size classes of an expression's values, and the rows in the rare ones.
//!
//! A class holds the values of one sign between two adjacent powers of two. The classes that occur give the expression
//! a range, even where interval arithmetic gives none or a far wider one, as for `cost / amount`. The rows of the rare
//! classes are listed, so the largest values can be drawn more often than the rest, or all be read.

use super::directory::{Directory, Listing, PartSet};
use super::{TableExprs, obtain};
use crate::estimate::EstimateOptions;
use crate::expr::Range;
use crate::scan::Span;
use crate::{Context, Expr, TableScan};
use ballparkdb_catalog::{Data, Result, Vector};
use std::sync::Arc;

const MANTISSA_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The exponent of NaN and the infinities.
const NON_FINITE: i64 = 0x7ff;
/// Values below 2^-40 share a class, so that there are few classes near zero.
const LEAST_EXPONENT: i64 = 1023 - 40;

/// Each value's class, which is its sign times the exponent of its raw value as a float. Zero is a class of its own.
pub(crate) fn classes(values: &Vector) -> Vector {
    let class = |value: f64| {
        let exponent = ((value.abs().to_bits() >> MANTISSA_BITS) as i64).max(LEAST_EXPONENT);
        if value == 0.0 {
            0
        } else if value < 0.0 {
            -exponent
        } else {
            exponent
        }
    };
    let classes = match &values.data {
        Data::Int(values) => values.iter().map(|&value| class(value as f64)).collect(),
        Data::Wide(values) => values.iter().map(|&value| class(value as f64)).collect(),
        _ => values.floats().iter().copied().map(class).collect(),
    };
    Vector { data: Data::Int(classes), nulls: values.nulls.clone() }
}

/// The range of the raw values in a class.
fn range_of(class: i64) -> Range {
    let power = |exponent: i64| f64::from_bits((exponent as u64) << MANTISSA_BITS);
    let sizes = match class.abs() {
        0 => Range::at(0.0),
        NON_FINITE => return Range::ANY,
        LEAST_EXPONENT => Range::new(0.0, power(LEAST_EXPONENT + 1)),
        exponent => Range::new(power(exponent), power(exponent + 1)),
    };
    sizes.map(|size| if class < 0 { -size } else { size })
}

/// One size class that has rows in the sampled segments.
#[derive(Clone, Copy)]
pub(crate) struct Class {
    /// Its entry in the directory.
    pub entry: usize,
    pub range: Range,
    pub rows: u64,
    pub is_listed: bool,
}

/// The size classes of one aggregate's argument.
pub(crate) struct Magnitudes {
    pub directory: Arc<Directory>,
    pub parts: PartSet,
    /// The classes from the largest in size to the smallest. NULL is last.
    pub classes: Vec<Class>,
}

impl Magnitudes {
    /// Returns the classes of an argument in some `segments` of a scan, if it reads only that table and they are at hand.
    pub async fn of(
        argument: &Expr,
        scan: &TableScan,
        segments: &[Span],
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<Option<Self>> {
        let Some(input) = TableExprs::new([argument], scan).filter(|_| argument.ty.is_numeric())
        else {
            return Ok(None);
        };
        let Some(directory) =
            obtain(Listing::Magnitudes(input), &scan.table, request, context).await?.flatten()
        else {
            return Ok(None);
        };
        let parts = directory.parts(segments);
        let values = &directory.values[0];
        let mut entries: Vec<usize> = (0..values.len()).collect();
        entries.sort_by_key(|&entry| {
            (values.is_null(entry), -values.ints()[entry].abs(), values.ints()[entry])
        });
        let class = |entry: usize| Class {
            entry,
            range: if values.is_null(entry) { Range::NULL } else { range_of(values.ints()[entry]) },
            rows: directory.rows(entry, &parts),
            is_listed: directory.entries[entry].is_listed,
        };
        let classes = entries.into_iter().map(class).filter(|class| class.rows > 0).collect();
        Ok(Some(Self { directory, parts, classes }))
    }

    /// The number of the largest classes whose rows are all listed.
    pub fn listed_classes(&self) -> usize {
        self.classes.iter().take_while(|class| class.is_listed && class.range.width() > 0.0).count()
    }

    /// So many of the largest classes, as [`classes`] numbers them.
    pub fn largest(&self, count: usize) -> Vec<i64> {
        self.classes[..count]
            .iter()
            .map(|class| self.directory.values[0].ints()[class.entry])
            .collect()
    }

    /// The range of the raw values that are left without so many of the largest classes.
    pub fn range_without(&self, largest: usize) -> Range {
        let rest = self.classes[largest..].iter().map(|class| class.range);
        rest.fold(Range { nullable: false, ..Range::NULL }, Range::union)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_lies_in_the_range_of_its_class() {
        let sizes = [0.0, 1e-300, 2f64.powi(-40), 0.75, 1.0, 2.0, 1e18, f64::MAX, f64::INFINITY];
        let values: Vec<f64> = sizes.iter().flat_map(|&size| [size, -size]).collect();
        let found = classes(&Data::Float(values.clone()).into());
        for (value, &class) in values.into_iter().zip(found.ints()) {
            assert!(range_of(class).holds(value), "{value}");
        }
        let nan = classes(&Data::Float(vec![f64::NAN]).into());
        assert!(!range_of(nan.ints()[0]).is_bounded());
        assert_eq!(range_of(classes(&vec![5].into()).ints()[0]), Range::new(4.0, 8.0));
    }
}
