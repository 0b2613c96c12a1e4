//! Choosing a file's reader, and naming its columns.

use crate::input::Input;
use crate::{CsvOptions, Destination, FileSpec, Format, Loaded};
use ballparkdb_catalog::{Result, Runner, error};
use std::collections::HashSet;

pub async fn load_file(
    file: &FileSpec,
    destination: &impl Destination,
    runner: &impl Runner,
) -> Result<Loaded> {
    let input = Input::open(&file.path, runner).await?;
    // By name too, so that a damaged Parquet file is not read as text.
    let is_parquet = input.magic()?.starts_with(b"PAR1\x15") || file.path.ends_with(".parquet");
    match file.format.unwrap_or(if is_parquet { Format::Parquet } else { Format::Csv }) {
        Format::Parquet if file.csv != CsvOptions::default() => {
            Err(input.error("it is Parquet, to which CSV options do not apply"))
        }
        #[cfg(feature = "csv")]
        Format::Csv => crate::csv::load(&input, &file.csv, destination, runner).await,
        #[cfg(feature = "parquet")]
        Format::Parquet => crate::parquet::load(&input, destination, runner).await,
        #[allow(unreachable_patterns)]
        format => {
            Err(error!(Unsupported, "this build of Ballpark leaves out the {format:?} reader"))
        }
    }
}

/// Names that SQL can tell apart: a missing one is `column3`, and a repeated one `a_1`.
pub fn unique_names(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut taken = HashSet::new();
    let unique = |(index, name): (usize, String)| {
        let name = if name.is_empty() { format!("column{index}") } else { name };
        let numbered = (1..).map(|number| format!("{name}_{number}"));
        let mut choices = std::iter::once(name.clone()).chain(numbered);
        choices.find(|choice| taken.insert(choice.to_ascii_lowercase())).expect("endless choices")
    };
    names.into_iter().enumerate().map(unique).collect()
}
