//! Helpers for programs, such as the shell, that take SQL and files from a user: one splits a
//! script into statements, and one names a table after its file.

use crate::{Split, Splitter};

/// Finds the first statement of a script, ignoring semicolons in quotes and comments. The
/// statement's grammar is not checked.
///
/// ```
/// use ballparkdb::{Split, split_statement};
/// assert_eq!(split_statement(" SELECT ';'; SELECT 2"), Split::Statement(1..12));
/// assert_eq!(split_statement("SELECT ';"), Split::Unfinished(0));
/// assert_eq!(split_statement("; -- nothing"), Split::Blank);
/// ```
pub fn split_statement(text: &str) -> Split {
    Splitter::default().split(text)
}

/// The table name for a file, which is the file's name without its format and codec extensions.
///
/// ```
/// assert_eq!(ballparkdb::table_name_for("data/flights.csv.gz"), "flights");
/// ```
pub fn table_name_for(path: &str) -> &str {
    fn stem(name: &str) -> &str {
        std::path::Path::new(name).file_stem().and_then(|stem| stem.to_str()).unwrap_or(name)
    }
    let has_extension = |name: &str, extensions: &[&str]| {
        name.rsplit_once('.')
            .is_some_and(|(_, last)| extensions.iter().any(|one| last.eq_ignore_ascii_case(one)))
    };
    // A codec is named after the format, as in `.csv.gz`, or before it, as in `.snappy.parquet`.
    const CODECS: [&str; 6] = ["gz", "gzip", "zst", "zstd", "snappy", "lz4"];
    let name = stem(path);
    if has_extension(path, &CODECS) || has_extension(name, &CODECS) { stem(name) } else { name }
}
