//! Choosing each column's type and notation. What one column's values leave open, the file's others may settle.

use super::profile::ColumnProfile;
use crate::{CsvOptions, Notation};
use ballparkdb_catalog::DataType;

/// Notations that can give the same cell different values.
const RIVALS: [[Notation; 2]; 2] =
    [[Notation::DecimalComma, Notation::DecimalPoint], [Notation::DayFirst, Notation::MonthFirst]];

#[derive(Clone, Copy)]
pub enum Reading {
    Plain,
    In(Notation),
    /// Either rival fits, and other columns use this one.
    LikeOthers(Notation),
    /// Either fits, and nothing says which.
    Open([Notation; 2]),
}

impl Reading {
    pub fn notation(self) -> Option<Notation> {
        match self {
            Self::In(notation) | Self::LikeOthers(notation) => Some(notation),
            Self::Plain | Self::Open(_) => None,
        }
    }
}

/// What is known of a file's notations before its values are seen.
#[derive(Clone, Copy)]
pub struct Conventions {
    named: [Option<Notation>; 2],
    /// Then one odd column is no reason to take the points in others for thousands.
    is_comma_separated: bool,
}

impl Conventions {
    pub fn new(options: &CsvOptions, separator: u8) -> Self {
        Self { named: [options.numbers, options.dates], is_comma_separated: separator == b',' }
    }

    pub fn readings<'a>(
        self,
        columns: impl Iterator<Item = &'a ColumnProfile> + Clone,
    ) -> Vec<Reading> {
        let usual = RIVALS.map(|[one, other]| {
            let is_needed = |needed, rival| {
                columns.clone().any(|column| column.fits(needed) && !column.fits(rival))
            };
            let needed = [is_needed(one, other), is_needed(other, one)];
            (needed[0] != needed[1]).then_some(if needed[0] { one } else { other })
        });
        columns.map(|column| self.reading(column, usual)).collect()
    }

    fn reading(self, column: &ColumnProfile, usual: [Option<Notation>; 2]) -> Reading {
        // Of plain values, only those with a point can mean something else.
        let has_points = match column.data_type(None) {
            DataType::Varchar => false,
            DataType::Double if column.fits(Notation::DecimalComma) => true,
            _ => return Reading::Plain,
        };
        for ((rivals, named), usual) in RIVALS.into_iter().zip(self.named).zip(usual) {
            match (rivals.map(|notation| column.fits(notation)), named, usual) {
                (_, Some(named), _) if column.fits(named) => return Reading::In(named),
                (_, Some(_), _) | ([false, false], ..) => {}
                ([true, true], ..) if !column.has_marks && !has_points => {
                    return Reading::In(rivals[1]);
                }
                ([true, true], _, Some(Notation::DecimalComma)) if !self.is_comma_separated => {
                    return Reading::LikeOthers(Notation::DecimalComma);
                }
                _ if has_points => return Reading::Plain,
                ([true, true], _, Some(usual)) => return Reading::LikeOthers(usual),
                ([true, true], ..) => return Reading::Open(rivals),
                ([is_first, _], ..) => return Reading::In(rivals[usize::from(!is_first)]),
            }
        }
        if column.fits(Notation::NamedMonth) {
            return Reading::In(Notation::NamedMonth);
        }
        Reading::Plain
    }
}
