//! A file as UTF-8 text, in blocks of whole rows.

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

pub struct Block {
    pub text: Vec<u8>,
    pub path: Arc<str>,
    first_line: usize,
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
    /// Whether the encoding is still unknown: none was named or marked, and all text so far has been ASCII.
    is_encoding_unknown: bool,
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
        if self.is_encoding_unknown && !self.pending.is_ascii() {
            self.settle_encoding()?;
            return self.fill(bytes);
        }
        Ok(())
    }

    /// Settles the encoding at the first byte that is not ASCII, and puts the text from there on back into the
    /// stream, behind a decoder if it needs one. The choice does not depend on where blocks end, so each pass over
    /// a file sees the same text at the same offsets.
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

    /// Guesses the encoding of `sample`, which follows the pending text, and warns of the guess. Returns `None` if
    /// its first character is UTF-8: a bad byte further on is then damage to report, and no sign of another encoding.
    fn guess_encoding(&self, sample: &[u8]) -> Option<&'static Encoding> {
        if !sample.utf8_chunks().next()?.valid().is_empty() {
            return None;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.pending, false);
        detector.feed(sample, false);
        let encoding = detector.guess(None, Utf8Detection::Deny);

        // The warning quotes the first word that the guess affects, so that its reader can check it.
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
        Block { text, path: Arc::clone(&self.input.path), first_line, _reservation }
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
        if let Err(bad) = str::from_utf8(&block.text) {
            let detail = format!(": it is not UTF-8; {ENCODING_ADVICE}");
            return Err(block.error(bad.valid_up_to(), detail));
        }
        Ok((end > 0).then_some(block))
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
