//! Decoding the pieces of a source on every thread, and giving out their results in order.
//!
//! Work goes in passes. In each, the threads take pieces until enough is decoded. A small piece of a file can
//! decode to any size, so one whose results have used up its thread's share of memory is paused until they
//! have been given out.

use ballparkdb_catalog::{Error, Reservation, Result, Runner};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;

/// Work that can run on any thread, and gives its results a step at a time.
pub type Piece<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// A source, cut into pieces in order. Each comes with the share of the source done after it.
pub type PieceStream<T> = Box<dyn Iterator<Item = Result<(Piece<T>, f64)>> + Send>;

/// Several sources as one. Each is opened only when its turn comes.
pub fn chained<S: Send + 'static, T: 'static>(
    sources: Vec<S>,
    split: impl Fn(S) -> Result<PieceStream<T>> + Send + 'static,
) -> PieceStream<T> {
    let count = sources.len() as f64;
    Box::new(sources.into_iter().enumerate().flat_map(move |(done, source)| {
        let pieces = split(source).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
        pieces.map(move |split| split.map(|(piece, share)| (piece, (done as f64 + share) / count)))
    }))
}

/// How much of a pass one result makes up, and the memory that it holds.
pub struct Size {
    pub weight: usize,
    pub bytes: usize,
}

/// A piece that has been taken, with the results that have not been given out.
struct Started<T> {
    number: usize,
    progress: Progress<T>,
    results: Vec<(T, Reservation)>,
    bytes: usize,
}

enum Progress<T> {
    Unfinished(Piece<T>),
    Finished,
    Failed(Error),
}

impl<T> Started<T> {
    /// Goes on until the piece ends or its results hold `most_bytes`. Returns the size of the new results.
    async fn advance(
        &mut self,
        most_bytes: usize,
        size_of: fn(&T) -> Size,
        runner: &impl Runner,
    ) -> Size {
        let mut added = Size { weight: 0, bytes: 0 };
        while let Progress::Unfinished(piece) = &mut self.progress
            && self.bytes < most_bytes
        {
            let Some(result) = piece.next() else {
                self.progress = Progress::Finished;
                break;
            };
            let kept = result.and_then(|result| {
                let Size { weight, bytes } = size_of(&result);
                self.results.push((result, runner.memory().reserve(bytes)?));
                self.bytes += bytes;
                added = Size { weight: added.weight + weight, bytes: added.bytes + bytes };
                Ok(())
            });
            if let Err(error) = kept.and(runner.pause().await) {
                self.progress = Progress::Failed(error);
            }
        }
        added
    }
}

/// What the threads share.
struct Source<T> {
    piece_stream: std::iter::Fuse<PieceStream<T>>,
    paused: VecDeque<Started<T>>,
    taken: usize,
    share: f64,
    /// What this pass may still add before it takes no new piece.
    room: Size,
}

impl<T> Source<T> {
    fn take(&mut self) -> Option<Started<T>> {
        if !self.paused.is_empty() || self.room.weight == 0 || self.room.bytes == 0 {
            return self.paused.pop_front();
        }
        let progress = match self.piece_stream.next()? {
            Ok((piece, share)) => {
                self.share = share;
                Progress::Unfinished(piece)
            }
            Err(error) => Progress::Failed(error),
        };
        self.taken += 1;
        Some(Started { number: self.taken, progress, results: Vec::new(), bytes: 0 })
    }
}

pub struct Pieces<T> {
    source: Arc<Mutex<Source<T>>>,
    /// The pieces that are unfinished, or come after one that is, in order.
    started: Vec<Started<T>>,
    size_of: fn(&T) -> Size,
}

impl<T: Send + 'static> Pieces<T> {
    pub fn new(piece_stream: PieceStream<T>, size_of: fn(&T) -> Size) -> Self {
        let room = Size { weight: 0, bytes: 0 };
        let source = Source {
            piece_stream: piece_stream.fuse(),
            paused: VecDeque::new(),
            taken: 0,
            share: 0.0,
            room,
        };
        Self { source: Arc::new(source.into()), started: Vec::new(), size_of }
    }

    pub fn share_done(&self) -> f64 {
        self.source.lock().share
    }

    /// Decodes pieces until their results weigh `wanted` or memory calls for a pause; `None` at the end of
    /// the source. Results come in order, and so does an error: it is the source's first.
    pub async fn decode(
        &mut self,
        wanted: usize,
        runner: &impl Runner,
    ) -> Result<Option<Vec<(T, Reservation)>>> {
        let held: usize = self.started.iter().map(|piece| piece.bytes).sum();
        {
            let mut source = self.source.lock();
            source.room =
                Size { weight: wanted, bytes: runner.memory().job_bytes().saturating_sub(held) };
            let is_paused =
                |piece: &mut Started<T>| matches!(piece.progress, Progress::Unfinished(_));
            source.paused.extend(self.started.extract_if(.., is_paused));
        }
        let size_of = self.size_of;
        let lanes = vec![Arc::clone(&self.source); runner.threads()];
        let lanes = runner.map(lanes, move |runner, source| decode_some(source, size_of, runner));
        self.started.extend(lanes.await?.into_iter().flatten());
        if self.started.is_empty() {
            return Ok(None);
        }
        self.started.sort_by_key(|piece| piece.number);
        self.give_out().map(Some)
    }

    /// The results of the finished pieces at the front, and those so far of the next.
    fn give_out(&mut self) -> Result<Vec<(T, Reservation)>> {
        let mut results = Vec::new();
        let mut finished = 0;
        for piece in &mut self.started {
            results.append(&mut piece.results);
            piece.bytes = 0;
            match &piece.progress {
                Progress::Unfinished(_) => break,
                Progress::Finished => finished += 1,
                Progress::Failed(error) => return Err(error.clone()),
            }
        }
        self.started.drain(..finished);
        Ok(results)
    }
}

/// One thread's part of a pass. It ends with a piece that it has to pause, so each thread has at most one.
async fn decode_some<T>(
    source: Arc<Mutex<Source<T>>>,
    size_of: fn(&T) -> Size,
    runner: impl Runner,
) -> Result<Vec<Started<T>>> {
    let most_bytes = runner.memory().job_bytes() / runner.threads();
    let mut done = Vec::new();
    loop {
        let Some(mut piece) = source.lock().take() else { return Ok(done) };
        let added = piece.advance(most_bytes, size_of, &runner).await;
        let room = &mut source.lock().room;
        room.weight = room.weight.saturating_sub(added.weight);
        room.bytes = room.bytes.saturating_sub(added.bytes);
        match done.push_mut(piece).progress {
            Progress::Finished => {}
            Progress::Unfinished(_) => return Ok(done),
            Progress::Failed(_) => room.weight = 0,
        }
    }
}

/// Passes the results of every piece to `take`, in order. They must be small.
pub async fn for_each<T: Send + 'static>(
    piece_stream: PieceStream<T>,
    runner: &impl Runner,
    mut take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    const PIECES_PER_PASS: usize = 64;
    let mut pieces = Pieces::new(piece_stream, |_| Size { weight: 1, bytes: 0 });
    while let Some(results) = pieces.decode(PIECES_PER_PASS, runner).await? {
        results.into_iter().try_for_each(|(result, _)| take(result))?;
    }
    Ok(())
}
