//! Writing CSV. NULL is an empty field, and an empty string is `""`.

use super::profile::NULL_SPELLINGS;
use crate::CsvOptions;
use crate::compression::Packer;
use crate::save::Encoder;
use ballparkdb_catalog::{Chunk, DataType, Field, text};
use std::fs::File;
use std::io::{self, Write};

/// What makes a spreadsheet take a cell for a formula.
const FORMULA_STARTS: &[u8] = b"=+-@\t\r\n";

struct Csv {
    stream: Packer,
    types: Vec<DataType>,
    separator: u8,
    quote: u8,
    null: String,
    escapes_formulas: bool,
    lines: Vec<u8>,
}

/// `name` is the file's in lower case. Its ending may ask for tabs or compression.
pub fn encoder(
    file: File,
    name: &str,
    options: &CsvOptions,
    fields: &[Field],
) -> io::Result<Box<dyn Encoder>> {
    let (stream, name) = Packer::new(file, name)?;
    let mut csv = Csv {
        stream,
        types: fields.iter().map(|field| field.ty).collect(),
        separator: options.separator.unwrap_or(if name.ends_with(".tsv") { b'\t' } else { b',' }),
        quote: options.quote.unwrap_or(b'"'),
        null: options.nulls.iter().flatten().next().cloned().unwrap_or_default(),
        escapes_formulas: options.escapes_formulas,
        lines: Vec::new(),
    };
    if csv.separator == csv.quote || csv.null.bytes().any(|byte| csv.is_special(byte)) {
        return Err(io::Error::other(
            "the separator, the quote and the spelling of NULL must differ",
        ));
    }
    if options.header != Some(false) {
        for (column, field) in fields.iter().enumerate() {
            csv.add(field.name.as_bytes(), true);
            csv.end_field(column);
        }
    }
    Ok(Box::new(csv))
}

impl Csv {
    fn is_special(&self, byte: u8) -> bool {
        [self.separator, self.quote, b'\n', b'\r'].contains(&byte)
    }

    fn add(&mut self, value: &[u8], is_text: bool) {
        let first = value.iter().find(|&&byte| byte != b' ');
        let is_escaped = self.escapes_formulas
            && is_text
            && first.is_some_and(|first| FORMULA_STARTS.contains(first));
        let looks_null =
            NULL_SPELLINGS.iter().chain([&"", &&*self.null]).any(|null| null.as_bytes() == value);
        // A spreadsheet may split at another separator than ours, and so start a cell inside this one.
        let may_split = self.escapes_formulas && value.iter().any(|byte| b",;\t".contains(byte));
        let is_padded = value.trim_ascii().len() < value.len();
        let is_quoted =
            looks_null || may_split || is_padded || value.iter().any(|&byte| self.is_special(byte));
        let quote = (is_quoted || (is_escaped && self.is_special(b'\''))).then_some(self.quote);
        self.lines.extend(quote);
        for &byte in is_escaped.then_some(&b'\'').into_iter().chain(value) {
            self.lines.extend(quote.filter(|&quote| quote == byte));
            self.lines.push(byte);
        }
        self.lines.extend(quote);
    }

    fn end_field(&mut self, column: usize) {
        self.lines.push(if column + 1 < self.types.len() { self.separator } else { b'\n' });
    }

    fn send(&mut self) -> io::Result<()> {
        self.stream.send(&mut self.lines)
    }
}

impl Encoder for Csv {
    fn write(&mut self, chunk: &Chunk) -> io::Result<()> {
        let mut shown = Vec::new();
        for row in 0..chunk.rows {
            for (column, values) in chunk.columns.iter().enumerate() {
                match self.types[column] {
                    _ if values.is_null(row) => self.lines.extend(self.null.as_bytes()),
                    DataType::Varchar => self.add(values.strings().get(row), true),
                    ty => {
                        shown.clear();
                        write!(shown, "{}", text::display(&values.get(row), ty))?;
                        self.add(&shown, ty == DataType::Blob);
                    }
                }
                self.end_field(column);
            }
        }
        self.send()
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.send()?;
        self.stream.finish()
    }
}
