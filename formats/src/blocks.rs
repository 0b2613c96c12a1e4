//! A file as UTF-8 text, in blocks of whole rows.

use crate::compression::decompressed;
use crate::input::Input;
use crate::limits::{CSV_BLOCK_BYTES, MAX_CSV_ROW_BYTES};
use crate::pieces::{Piece, PieceStream};
use ballparkdb_catalog::{Error, Reservation, Result, error, text};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr_iter, memrchr2};
use std::fmt::Display;
use std::io::Read;
use std::sync::Arc;

pub struct Block {
    pub text: Vec<u8>,
    pub path: Arc<str>,
    first_line: usize,
    /// Whether each of its characters was one byte in the file.
    is_widened: bool,
    _reservation: Reservation,
}

pub fn line_breaks(text: &[u8]) -> usize {
    let lone_returns = memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    memchr_iter(b'\n', text).count() + lone_returns.count()
}

impl Block {
    /// An error at a byte of the block. `detail` follows the line number.
    pub fn error(&self, offset: usize, detail: impl Display) -> Error {
        error!(File, "{}, line {}{detail}", self.path, self.line_at(offset))
    }

    /// The bytes that [`Blocks::skip`] must pass, for this many of the text.
    pub fn source_len(&self, len: usize) -> usize {
        if self.is_widened {
            String::from_utf8_lossy(&self.text[..len]).chars().count()
        } else {
            len
        }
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
    /// For that, once it is more than a usual block.
    reservation: Reservation,
    block_bytes: usize,
    line: usize,
    ended: bool,
    charset: Charset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Charset {
    /// None was named, and all has been ASCII.
    Open,
    Utf8,
    Windows1252,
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
        let is_open = encoding.is_none() && Encoding::for_bom(&start).is_none();
        let charset = if is_open { Charset::Open } else { Charset::Utf8 };
        let encoding = encoding.map(named).transpose()?.filter(needs_decoding);
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).bom_override(true);
        let stream = Box::new(decoder.build(decompressed(input)?));
        Ok(Self {
            input: input.clone(),
            stream,
            pending: Vec::new(),
            reservation: input.memory.open(),
            block_bytes: CSV_BLOCK_BYTES,
            line: 1,
            ended: false,
            charset,
        })
    }

    /// The same, in blocks of about this size.
    pub fn of_size(self, block_bytes: usize) -> Self {
        Self { block_bytes, ..self }
    }

    fn fill(&mut self, bytes: usize) -> Result<()> {
        if bytes > CSV_BLOCK_BYTES {
            // A long row is also held unescaped, and then in its column.
            self.reservation.resize(3 * bytes)?;
        }
        let wanted = bytes.saturating_sub(self.pending.len());
        self.pending.reserve(wanted);
        let read = self.stream.by_ref().take(wanted as u64).read_to_end(&mut self.pending);
        self.ended |= read.map_err(|cause| self.input.failure(cause))? < wanted;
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
        let _reservation = std::mem::replace(&mut self.reservation, self.input.memory.open());
        Block {
            text,
            path: Arc::clone(&self.input.path),
            first_line,
            is_widened: false,
            _reservation,
        }
    }

    /// `end_of_last_row` is given text that starts with a row.
    pub fn next(
        &mut self,
        end_of_last_row: impl Fn(&[u8]) -> Option<usize>,
    ) -> Result<Option<Block>> {
        let mut wanted = self.block_bytes.max(1);
        let end = loop {
            self.fill(wanted)?;
            if self.ended && self.pending.len() <= MAX_CSV_ROW_BYTES {
                // DOS ends a file with Ctrl-Z.
                self.pending.pop_if(|last| *last == 0x1a);
                break self.pending.len();
            }
            if let Some(end) = end_of_last_row(&self.pending) {
                break end;
            }
            if self.pending.len() > MAX_CSV_ROW_BYTES + 1 || self.ended {
                let limit = MAX_CSV_ROW_BYTES >> 20;
                let detail = format!(": the row is over {limit} MiB long; is a quote left open?");
                return Err(self.take(0).error(0, detail));
            }
            // The longest row is followed by a line break, and only the next byte shows that a `\r` is all of it.
            wanted = (2 * wanted).min(MAX_CSV_ROW_BYTES + 2);
        };
        let block = self.take(end);
        self.decoded(block).map(|block| (end > 0).then_some(block))
    }

    fn decoded(&mut self, block: Block) -> Result<Block> {
        const OPTION: &str = "name its encoding, as in read_csv(…, encoding = 'windows-1250')";
        let widened = |bytes| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
        match (self.charset, str::from_utf8(&block.text)) {
            (Charset::Windows1252, _) => {}
            (charset, Ok(valid)) => {
                if charset == Charset::Open && !valid.is_ascii() {
                    self.charset = Charset::Utf8;
                }
                return Ok(block);
            }
            (Charset::Open, Err(bad)) if looks_western(&block.text) => {
                let (before, after) = block.text.split_at(bad.valid_up_to());
                let letters = |byte: &&u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
                let word = before.len() - before.iter().rev().take_while(letters).count()
                    ..before.len() + after.iter().take_while(letters).count();
                let word = text::quoted(widened(&block.text[word]).as_bytes());
                let detail = format!(
                    "it is not UTF-8, and is read as Windows-1252; if {word} is wrong, {OPTION}"
                );
                self.input.warn("assumed_encoding", block.line_at(before.len()), detail);
                self.charset = Charset::Windows1252;
            }
            (_, Err(bad)) => {
                return Err(
                    block.error(bad.valid_up_to(), format_args!(": it is not UTF-8; {OPTION}"))
                );
            }
        }
        Ok(Block { text: widened(&block.text).into_owned().into(), is_widened: true, ..block })
    }

    /// Makes a piece of running `work` on each block that is left.
    pub fn split<T: 'static>(
        mut self,
        end_of_last_row: impl Fn(&[u8]) -> Option<usize> + Send + 'static,
        work: impl Fn(&Block) -> Result<T> + Send + Sync + 'static,
    ) -> PieceStream<T> {
        let input = self.input.clone();
        let work = Arc::new(work);
        let piece = move |block: Block| {
            let work = Arc::clone(&work);
            (Box::new(std::iter::once_with(move || work(&block))) as Piece<T>, input.progress())
        };
        let blocks = std::iter::from_fn(move || self.next(&end_of_last_row).transpose());
        Box::new(blocks.map(move |block| block.map(&piece)))
    }
}

/// Whether bytes that are not UTF-8 look like a western language: no control characters, and accents here
/// and there among plain letters.
fn looks_western(bytes: &[u8]) -> bool {
    let valid = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    let accidents = valid.filter(|c| !c.is_ascii()).count();
    let faults = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    10 * accidents < faults
        && !bytes.iter().any(|&byte| byte < b'\t')
        && 10 * bytes.windows(3).filter(|run| run.iter().all(|byte| !byte.is_ascii())).count()
            < faults
}
