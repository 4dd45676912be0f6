//! Threads that convert the pieces ahead of the one that the statement is storing.
//!
//! They only save time. Pieces come back in order, and one with anything unusual in it comes back unconverted, so
//! that errors, notices and skipped rows are those of a reader that works alone.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use cottle_types::{Environment, Error, Kind, Result, Type, ValueSettings};

use super::fields::Fields;
use super::options::CopyOptions;
use super::piece::Piece;

/// One thread stores rows about as fast as this many convert them.
const MOST_THREADS: usize = 4;

const PIECES_PER_THREAD: usize = 4;
const MOST_BYTES_AHEAD: usize = 8 << 20;

/// How often a wait for a piece looks for a cancel request.
const PATIENCE: Duration = Duration::from_millis(20);

fn needs_no_catalog(ty: Type) -> bool {
    let ty = ty.element().unwrap_or(ty);
    ty.builtin().is_some() && ty.kind != Kind::Record && !ty.kind.is_object_name()
}

/// Dropping it ends the threads.
pub(super) struct Converters {
    threads: Vec<(Sender<Piece>, Receiver<Piece>)>,
    /// For each piece that is out, in order: its thread and its size.
    out: VecDeque<(usize, usize)>,
}

impl Converters {
    /// `None` if the columns' types need the session, or no thread can be started.
    pub fn start(most: usize, options: &CopyOptions, session: &dyn Environment) -> Option<Self> {
        if options.columns.is_empty() || !options.columns.iter().all(|column| needs_no_catalog(column.data_type)) {
            return None;
        }
        let settings = ValueSettings::of(session);
        let start = |_| {
            let ((give, given), (finish, finished)) = (channel::<Piece>(), channel());
            let (options, settings, mut splitter) = (options.clone(), settings.clone(), Fields::default());
            let work = move || {
                given.into_iter().try_for_each(|mut piece| {
                    piece.try_to_convert(&mut splitter, &options, &settings);
                    finish.send(piece).ok()
                })
            };
            let thread = std::thread::Builder::new().name("copy".into());
            cottle_fiber::affinity::unconfined(|| thread.spawn(work)).ok().map(|_| (give, finished))
        };
        let threads: Vec<_> = (0..most.min(MOST_THREADS)).map_while(start).collect();
        (!threads.is_empty()).then(|| Self { threads, out: VecDeque::new() })
    }

    pub fn have_room(&self) -> bool {
        self.out.len() < self.threads.len() * PIECES_PER_THREAD
            && self.out.iter().map(|(_, size)| size).sum::<usize>() < MOST_BYTES_AHEAD
    }

    pub fn give(&mut self, piece: Piece) {
        let thread = self.out.back().map_or(0, |(last, _)| (last + 1) % self.threads.len());
        self.out.push_back((thread, piece.bytes.len()));
        // That a thread has ended shows when its piece is taken.
        drop(self.threads[thread].0.send(piece));
    }

    /// The first of the pieces that are out.
    #[expect(clippy::disallowed_methods, reason = "the fiber leaves its worker first")]
    pub fn take(&mut self, session: &dyn Environment) -> Result<Option<Piece>> {
        let Some((thread, _)) = self.out.pop_front() else { return Ok(None) };
        cottle_fiber::leave_worker();
        loop {
            match self.threads[thread].1.recv_timeout(PATIENCE) {
                Ok(piece) => return Ok(Some(piece)),
                Err(RecvTimeoutError::Timeout) => session.check_interrupt()?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::internal("a thread that converts rows has ended"));
                }
            }
        }
    }
}
