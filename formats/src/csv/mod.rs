//! CSV, with the separator, header, types and NULL spellings detected.
//!
//! Types are guessed from the first block. If a later value proves the guess wrong, the whole file
//! is surveyed and read again, so the result is always as if every row had been looked at.
//!
//! The tokenizer is our own because NULL spellings depend on whether a field was quoted, which the
//! `csv` crate does not report.

mod blocks;
mod decode;
mod dialect;
mod encode;
mod evidence;
mod notation;
mod reading;
mod schema;
mod tokenize;

pub use encode::encoder;

use crate::input::Input;
use crate::load::{Cutter, Piece, Pieces};
use crate::{CsvOptions, Destination, Loaded};
use ballparkdb_catalog::{Result, Runner};
use blocks::{Block, Blocks};
use dialect::Dialect;
use schema::Schema;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A file, and how it is laid out.
#[derive(Clone)]
struct CsvFile {
    input: Input,
    encoding: Option<String>,
    dialect: Dialect,
    /// The bytes of text above the first row of data.
    preamble: usize,
}

impl CsvFile {
    /// Cuts the file into blocks, and makes a piece of running `work` on each.
    fn cut<T: 'static>(
        &self,
        work: impl Fn(&Block) -> Result<T> + Clone + Send + 'static,
    ) -> Result<Cutter<T>> {
        let mut blocks = Blocks::open(&self.input, self.encoding.as_deref())?;
        blocks.skip(self.preamble)?;
        let (input, dialect) = (self.input.clone(), self.dialect);
        let piece = move |block: Block| {
            let work = work.clone();
            (Box::new(std::iter::once_with(move || work(&block))) as Piece<T>, input.progress())
        };
        let blocks = std::iter::from_fn(move || blocks.next(dialect).transpose());
        Ok(Box::new(blocks.map(move |block| block.map(&piece))))
    }

    /// Settles the schema's types on the evidence of every row.
    async fn survey(&self, schema: &mut Schema, runner: &impl Runner) -> Result<()> {
        const BLOCKS_PER_PASS: usize = 64;
        let (dialect, guess) = (self.dialect, Arc::new(schema.clone()));
        let pieces = Pieces::new(self.cut(move |block| guess.evidence_in(block, dialect))?);
        while let Some(blocks) = pieces.decode(BLOCKS_PER_PASS, |_| 1, runner).await? {
            blocks.iter().for_each(|evidence| schema.learn(evidence));
        }
        schema.is_final = true;
        Ok(())
    }
}

pub async fn load(
    input: &Input,
    options: &CsvOptions,
    destination: &impl Destination,
    runner: &impl Runner,
) -> Result<Loaded> {
    let mut blocks = Blocks::open(input, options.encoding.as_deref())?;
    let layout = dialect::detect(blocks.sample()?, options).map_err(|cause| input.error(cause))?;
    blocks.skip(layout.preamble)?;
    let first = blocks.next(layout.dialect)?.ok_or_else(|| input.error("it has no rows"))?;
    let (mut schema, header_bytes) =
        Schema::guess(&first, layout.dialect, options, destination.fields())?;
    let file = CsvFile {
        input: input.clone(),
        encoding: options.encoding.clone(),
        dialect: layout.dialect,
        preamble: layout.preamble + header_bytes,
    };
    if schema.has_open_notation() {
        file.survey(&mut schema, runner).await?;
    }
    loop {
        let guess_failed = Arc::new(AtomicBool::new(false));
        let decoder =
            Arc::new(decode::Decoder::new(&schema, file.dialect, Arc::clone(&guess_failed)));
        let cutter = file.cut(move |block| decoder.decode(block))?;
        match crate::load::load(cutter, &schema.fields(), destination, runner).await {
            Err(_) if guess_failed.load(Relaxed) && !schema.is_final => {
                file.survey(&mut schema, runner).await?;
            }
            loaded => {
                let warnings =
                    layout.warning(&input.path).into_iter().chain(schema.warnings(&input.path));
                return Ok(Loaded { warnings: warnings.collect(), ..loaded? });
            }
        }
    }
}
