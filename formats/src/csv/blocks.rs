//! A file as UTF-8 text, in blocks of whole rows.

use super::Dialect;
use crate::input::Input;
use crate::limits::{CSV_BLOCK_BYTES, MAX_CSV_ROW_BYTES};
use ballparkdb_catalog::{Error, Log, Result, error};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr, memchr_iter, memrchr2};
use std::fmt::Display;
use std::io::{BufReader, Read};
use std::sync::Arc;

pub struct Block {
    pub text: Vec<u8>,
    path: Arc<str>,
    first_line: usize,
}

fn line_breaks(text: &[u8]) -> usize {
    let lone_returns = memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    memchr_iter(b'\n', text).count() + lone_returns.count()
}

impl Block {
    /// An error at a byte of the block. `detail` follows the line number.
    pub fn error(&self, offset: usize, detail: impl Display) -> Error {
        error!(File, "{}, line {}{detail}", self.path, self.line_at(offset))
    }

    pub fn line_at(&self, offset: usize) -> usize {
        self.first_line + line_breaks(&self.text[..offset])
    }
}

pub struct Blocks {
    input: Input,
    stream: Box<dyn Read + Send>,
    /// Read, but not yet given out.
    pending: Vec<u8>,
    line: usize,
    ended: bool,
}

/// Its mark is followed by a small binary number, which tells it from a column of that name.
fn is_database(magic: &[u8]) -> bool {
    magic.strip_prefix(Log::MAGIC).is_some_and(|version| version.ends_with(&[0; 3]))
}

fn decompressed(input: &Input) -> Result<Box<dyn Read + Send>> {
    let (magic, stream) = (input.magic()?, input.stream()?);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(stream)),
        // A frame, or the skippable one that parallel compressors start with.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(stream).map_err(|cause| input.error(cause))?)
        }
        [b'P', b'K', 3, 4, ..] => {
            return Err(input.error("it is a zip archive or a spreadsheet; save it as CSV"));
        }
        _ if is_database(&magic) => {
            return Err(input.error("it is a Ballpark database; open it with --db"));
        }
        _ => Box::new(BufReader::new(stream)),
    })
}

impl Blocks {
    /// Undoes gzip or zstd, and any encoding that is named or has a byte-order mark.
    pub fn open(input: &Input, encoding: Option<&str>) -> Result<Self> {
        let named = |label: &str| {
            let known = Encoding::for_label_no_replacement(
                label.to_lowercase().replace("latin-1", "latin1").as_bytes(),
            );
            known.ok_or_else(|| input.error(format_args!("the encoding {label:?} is not known")))
        };
        let mut start = Vec::new();
        decompressed(input)?.take(3).read_to_end(&mut start).map_err(|cause| input.error(cause))?;
        // UTF-8 passes through, so that a bad byte is an error later and not a silent U+FFFD. Its mark
        // overrules a named encoding, which the decoder sees to only for UTF-16.
        let needs_decoding =
            |&named: &&Encoding| named != encoding_rs::UTF_8 && start != "\u{feff}".as_bytes();
        let encoding = encoding.map(named).transpose()?.filter(needs_decoding);
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).bom_override(true);
        let stream = Box::new(decoder.build(decompressed(input)?));
        Ok(Self { input: input.clone(), stream, pending: Vec::new(), line: 1, ended: false })
    }

    fn fill(&mut self, bytes: usize) -> Result<()> {
        let wanted = bytes.saturating_sub(self.pending.len());
        self.pending.reserve(wanted);
        let read = self.stream.by_ref().take(wanted as u64).read_to_end(&mut self.pending);
        self.ended |= read.map_err(|cause| self.input.error(cause))? < wanted;
        Ok(())
    }

    /// The first whole lines of the text, which stay unread.
    pub fn sample(&mut self) -> Result<&[u8]> {
        self.fill(CSV_BLOCK_BYTES)?;
        let last_break = memrchr2(b'\n', b'\r', &self.pending).filter(|_| !self.ended);
        Ok(&self.pending[..last_break.unwrap_or(self.pending.len())])
    }

    pub fn skip(&mut self, bytes: usize) -> Result<()> {
        self.fill(bytes)?;
        self.take(bytes.min(self.pending.len()));
        Ok(())
    }

    fn take(&mut self, bytes: usize) -> Block {
        let rest = self.pending.split_off(bytes);
        let text = std::mem::replace(&mut self.pending, rest);
        let first_line = self.line;
        self.line += line_breaks(&text);
        Block { text, path: Arc::clone(&self.input.path), first_line }
    }

    pub fn next(&mut self, dialect: Dialect) -> Result<Option<Block>> {
        let mut wanted = CSV_BLOCK_BYTES;
        let end = loop {
            self.fill(wanted)?;
            if self.ended {
                // DOS ends a file with Ctrl-Z.
                self.pending.pop_if(|last| *last == 0x1a);
                break self.pending.len();
            }
            if let Some(end) = end_of_last_row(&self.pending, dialect) {
                break end;
            }
            if wanted > MAX_CSV_ROW_BYTES {
                let limit = MAX_CSV_ROW_BYTES >> 20;
                let detail = format!(": the row is over {limit} MiB long; is a quote left open?");
                return Err(self.take(0).error(0, detail));
            }
            wanted *= 2;
        };
        let block = self.take(end);
        if let Err(bad) = str::from_utf8(&block.text) {
            let detail = ": the text is not UTF-8; name its encoding, \
                          as in read_csv(…, encoding = 'windows-1252')";
            return Err(block.error(bad.valid_up_to(), detail));
        }
        Ok((end > 0).then_some(block))
    }
}

/// Where the last complete row ends, in text that starts with a row. It hops from quote to quote,
/// so that cutting costs far less than parsing.
fn end_of_last_row(text: &[u8], dialect: Dialect) -> Option<usize> {
    // A return at the very end may be half of a line break.
    let text = text.strip_suffix(b"\r").unwrap_or(text);
    let next_quote = |from: usize| memchr(dialect.quote, &text[from..]).map(|at| from + at);
    let (mut at, mut end) = (0, None);
    loop {
        let quote = next_quote(at);
        let unquoted = &text[at..quote.unwrap_or(text.len())];
        end = memrchr2(b'\n', b'\r', unquoted).map(|found| at + found + 1).or(end);
        let Some(quote) = quote else { return end };
        at = quote + 1;
        let before =
            text[..quote].iter().rev().find(|&&byte| !(dialect.skips_spaces && byte == b' '));
        let mut is_open = before.is_none_or(|&byte| dialect.ends_field(byte));
        while is_open {
            let Some(closing) = next_quote(at) else { return end };
            is_open = text.get(closing + 1) == Some(&dialect.quote);
            at = closing + 1 + usize::from(is_open);
        }
    }
}
