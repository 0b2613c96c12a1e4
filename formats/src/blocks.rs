//! Reads a text file as UTF-8, in blocks of whole rows that threads can parse independently.
//!
//! [`Blocks`] decompresses and decodes the file as a stream. It fills a buffer, asks the file's
//! format where the last complete row ends, and carries the remainder over to the next block.
//!
//! The encoding comes from a byte-order mark or from the user. With neither, the choice waits for
//! the first byte that is not ASCII: the file is UTF-8 if that byte starts a valid character, and
//! otherwise the `chardetng` crate guesses.

use crate::compression::decompressed;
use crate::input::Input;
use crate::limits::{CSV_BLOCK_BYTES, ENCODING_SAMPLE_BYTES, MAX_CSV_ROW_BYTES};
use crate::pieces::{Piece, PieceStream};
use ballparkdb_catalog::{Error, Reservation, Result, error, text};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr_iter, memrchr2};
use std::fmt::Display;
use std::io::{self, Cursor, Read};
use std::sync::Arc;

const ENCODING_ADVICE: &str = "name its encoding, as in read_csv(…, encoding = 'windows-1250')";

/// Whole rows of text, with the file and line that they come from.
pub struct Block {
    pub text: Vec<u8>,
    pub path: Arc<str>,
    first_line: usize,
    _reservation: Reservation,
}

/// Counts the line breaks in `text`. Each of `\n`, `\r\n` and a lone `\r` counts once.
pub fn line_breaks(text: &[u8]) -> usize {
    let lone_returns = memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    memchr_iter(b'\n', text).count() + lone_returns.count()
}

impl Block {
    /// An error that names the file and the line of byte `offset`. `detail` directly follows the
    /// line number, so it must start with its own punctuation.
    pub fn error(&self, offset: usize, detail: impl Display) -> Error {
        error!(File, "{}, line {}{detail}", self.path, self.line_at(offset))
    }

    pub fn line_at(&self, offset: usize) -> usize {
        self.first_line + line_breaks(&self.text[..offset])
    }
}

/// A reader that returns one file's text a [`Block`] at a time.
pub struct Blocks {
    input: Input,
    stream: Box<dyn Read + Send>,
    /// Text that has been read from the stream, but not yet returned in a block.
    pending: Vec<u8>,
    /// Accounts for `pending` once a long row has made it larger than a normal block.
    reservation: Reservation,
    block_bytes: usize,
    /// The number of the line on which `pending` starts.
    line: usize,
    ended: bool,
    /// True while no encoding was named, no byte-order mark was found, and all the text so far has
    /// been ASCII.
    is_encoding_unknown: bool,
}

impl Blocks {
    /// Opens the file, decompressing it if it is gzip or zstd. A byte-order mark takes precedence
    /// over `encoding`.
    pub fn open(input: &Input, encoding: Option<&str>) -> Result<Self> {
        let named = |label: &str| {
            let known = Encoding::for_label_no_replacement(
                label.to_lowercase().replace("latin-1", "latin1").as_bytes(),
            );
            known.ok_or_else(|| {
                input.error(format_args!(
                    "the encoding {label:?} is not known; use a name such as 'latin1' or 'utf-16le'"
                ))
            })
        };
        let mut start = Vec::new();
        decompressed(input)?.take(3).read_to_end(&mut start).map_err(|cause| input.error(cause))?;
        // UTF-8 is not decoded, so that a bad byte is reported later and does not silently become
        // U+FFFD. The decoder lets only a UTF-16 byte-order mark override a named encoding, so the
        // UTF-8 mark is checked here.
        let needs_decoding =
            |&named: &&Encoding| named != encoding_rs::UTF_8 && start != "\u{feff}".as_bytes();
        let is_encoding_unknown = encoding.is_none() && Encoding::for_bom(&start).is_none();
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
            is_encoding_unknown,
        })
    }

    /// Sets the approximate size of a block.
    pub fn of_size(self, block_bytes: usize) -> Self {
        Self { block_bytes, ..self }
    }

    /// Reads until `pending` holds `bytes` bytes or the file ends.
    fn fill(&mut self, bytes: usize) -> Result<()> {
        if bytes > CSV_BLOCK_BYTES {
            // A long row is held three times: as raw text, unescaped, and in its column.
            self.reservation.resize(3 * bytes)?;
        }
        let wanted = bytes.saturating_sub(self.pending.len());
        self.pending.reserve(wanted);
        let read = self.stream.by_ref().take(wanted as u64).read_to_end(&mut self.pending);
        self.ended |= read.map_err(|cause| self.input.failure(cause))? < wanted;
        if self.is_encoding_unknown && !self.pending.is_ascii() {
            self.settle_encoding()?;
            return self.fill(bytes);
        }
        Ok(())
    }

    /// Chooses the encoding at the first byte that is not ASCII, and puts the text from there on
    /// back into the stream, behind a decoder if one is needed. The choice does not depend on where
    /// blocks end, so every pass over a file sees the same text at the same offsets.
    fn settle_encoding(&mut self) -> Result<()> {
        let mut ahead = self.pending.split_off(Encoding::ascii_valid_up_to(&self.pending));
        let missing = ENCODING_SAMPLE_BYTES.saturating_sub(ahead.len());
        let read = self.stream.by_ref().take(missing as u64).read_to_end(&mut ahead);
        read.map_err(|cause| self.input.failure(cause))?;
        let guess = self.guess_encoding(&ahead[..ahead.len().min(ENCODING_SAMPLE_BYTES)]);

        let unread = std::mem::replace(&mut self.stream, Box::new(io::empty()));
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(guess).bom_sniffing(false);
        self.stream = Box::new(decoder.build(Cursor::new(ahead).chain(unread)));
        self.is_encoding_unknown = false;
        self.ended = false;
        Ok(())
    }

    /// Guesses the encoding of `sample`, which follows the pending text, and warns about the guess.
    /// Returns `None` if the sample starts with a valid UTF-8 character. A bad byte further on is
    /// then reported as damage, and not taken as a sign of another encoding.
    fn guess_encoding(&self, sample: &[u8]) -> Option<&'static Encoding> {
        if !sample.utf8_chunks().next()?.valid().is_empty() {
            return None;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.pending, false);
        detector.feed(sample, false);
        let encoding = detector.guess(None, Utf8Detection::Deny);

        // The warning quotes the first word that the guess affects, so the user can check it.
        let is_letter = |byte: &&u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
        let start = self.pending.len() - self.pending.iter().rev().take_while(is_letter).count();
        let end = sample.iter().take_while(is_letter).count();
        let word = [&self.pending[start..], &sample[..end]].concat();
        let word = text::quoted(encoding.decode_without_bom_handling(&word).0.as_bytes());
        let detail = format!(
            "it is not UTF-8, and is read as {}; if {word} is wrong, {ENCODING_ADVICE}",
            encoding.name()
        );
        self.input.warn("assumed_encoding", self.line + line_breaks(&self.pending), detail);
        Some(encoding)
    }

    /// Returns about one block of the text ahead, up to its last line break, without consuming it.
    pub fn sample(&mut self) -> Result<&[u8]> {
        self.fill(CSV_BLOCK_BYTES)?;
        let last_break = memrchr2(b'\n', b'\r', &self.pending).filter(|_| !self.ended);
        Ok(&self.pending[..last_break.unwrap_or(self.pending.len())])
    }

    /// Discards the next `bytes` bytes of decoded text.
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
        Block { text, path: Arc::clone(&self.input.path), first_line, _reservation }
    }

    /// Returns the next block, or `None` at the end of the file. `end_of_last_row` is given text
    /// that starts at the start of a row, and returns the offset just past its last complete row.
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
                let detail = format!(
                    ": the row is over {limit} MiB long, which is the limit; shorten it, or close any quote that was left open"
                );
                return Err(self.take(0).error(0, detail));
            }
            // The two extra bytes hold the longest row's line break, and the byte after it, which
            // shows whether a `\r` is the start of `\r\n`.
            wanted = (2 * wanted).min(MAX_CSV_ROW_BYTES + 2);
        };
        let block = self.take(end);
        if let Err(bad) = str::from_utf8(&block.text) {
            let detail = format!(": it is not UTF-8; {ENCODING_ADVICE}");
            return Err(block.error(bad.valid_up_to(), detail));
        }
        Ok((end > 0).then_some(block))
    }

    /// Turns the rest of the file into a stream of pieces, each of which runs `work` on one block.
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
