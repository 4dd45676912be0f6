//! The threads that look after an open data directory.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::engine::Engine;
use crate::log::Journal;
use crate::{Error, Options, Result};

/// How often each looks for work. It also bounds what `synchronous_commit = off` can lose.
const TICK: Duration = Duration::from_millis(50);

/// Room goes back to the file system soon, but not at a checkpoint for each dropped table.
const RETURN_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Keepers {
    stop: Arc<Stop>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Default)]
struct Stop {
    requested: Mutex<bool>,
    signal: Condvar,
}

impl Stop {
    /// False once the storage is closing.
    #[expect(clippy::disallowed_methods, reason = "it runs on a keeper's own thread")]
    fn sleep(&self, time: Duration) -> bool {
        let mut requested = self.requested.lock();
        if !*requested && !time.is_zero() {
            self.signal.wait_for(&mut requested, time);
        }
        !*requested
    }
}

/// Storage cannot go on without any of its threads, so a panic in one stops it.
pub(crate) fn spawn(
    name: &'static str,
    engine: &Arc<Engine>,
    work: impl FnOnce(&Engine) + Send + 'static,
) -> Result<JoinHandle<()>> {
    let engine = engine.clone();
    let guarded = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&engine))).is_err() {
            let failure = Error::Stopped(format!("its {name} thread met a bug").into());
            engine.logs.iter().for_each(|log| log.stop_if_fatal(&failure));
            engine.brake.set(false);
        }
    };
    let refused = |error| Error::Directory(format!("could not start storage's {name} thread: {error}").into());
    std::thread::Builder::new().name(name.into()).spawn(guarded).map_err(refused)
}

impl Keepers {
    pub fn start(&self, engine: &Arc<Engine>, options: &Options) -> Result<()> {
        let most_kept_log = options.most_kept_log;
        self.keep("watch", engine, move |engine| watch(engine, most_kept_log).map(|()| true))?;
        self.keep("purge", engine, |engine| engine.purge_with_brake(TICK))?;
        self.keep("rollback", engine, |engine| engine.roll_back_abandoned(TICK))?;
        if options.archive.is_some() {
            self.keep("archive", engine, |engine| engine.archive_log().map(|()| true))?;
        }
        let options = options.clone();
        self.keep("checkpoint", engine, move |engine| {
            if checkpoint_is_due(engine, &options) {
                engine.checkpoint_gently(options.checkpoint_log_size / 4)?;
            }
            Ok(true)
        })
    }

    /// Runs `chore` at every tick, again at once while it says that it has not finished, and less often while it fails.
    fn keep(
        &self,
        name: &'static str,
        engine: &Arc<Engine>,
        chore: impl Fn(&Engine) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        let stop = self.stop.clone();
        let thread = spawn(name, engine, move |engine| {
            let mut pause = TICK;
            while stop.sleep(pause) {
                pause = match chore(engine) {
                    Ok(false) => Duration::ZERO,
                    Ok(true) | Err(Error::HeldByBackup) => TICK,
                    Err(Error::Stopped(_)) => return,
                    Err(error) => {
                        tracing::warn!("{name} failed, and will be tried again: {error}");
                        (pause * 4).clamp(TICK, Duration::from_secs(5))
                    }
                };
            }
        })?;
        self.threads.lock().push(thread);
        Ok(())
    }

    #[expect(clippy::disallowed_methods, reason = "storage is closing")]
    pub fn stop(&self, engine: &Engine) {
        *self.stop.requested.lock() = true;
        engine.awaiting_checkpoint.fetch_add(1, Ordering::Relaxed);
        self.stop.signal.notify_all();
        self.threads.lock().drain(..).for_each(|thread| drop(thread.join()));
        engine.brake.set(false);
    }
}

/// The small things that must happen on time, whatever else is slow or failing.
fn watch(engine: &Engine, most_kept_log: Option<u64>) -> Result<()> {
    let log = engine.log(Journal::Durable);
    log.request(log.end());
    engine.stop_if_a_sync_failed();
    engine.locks.tick();
    engine.bound_kept_log(most_kept_log);
    if engine.space.parked.load(Ordering::Relaxed) > 0 {
        let segments: Vec<_> = engine.segments.read().values().cloned().collect();
        drop(segments.iter().try_for_each(|segment| segment.file.unpark()));
    }
    // A writer that needs the reserve meets the same error, and reports it.
    drop(engine.space.top_up(engine.pledges(), true));
    log.failure().map_or(Ok(()), Err)
}

fn checkpoint_is_due(engine: &Engine, options: &Options) -> bool {
    let (checkpoints, log) = (engine.checkpoints.lock(), engine.log(Journal::Durable));
    let (grown, since) = (log.end().0 - checkpoints.last.redo.0, checkpoints.finished_at.elapsed());
    let reclaimable = log.purged().0 - checkpoints.last.purged.0;
    let has_room_to_return = engine.has_room_to_return.load(Ordering::Relaxed);
    checkpoints.is_pending()
        || grown >= options.checkpoint_log_size
        || engine.commits.load(Ordering::Relaxed) - checkpoints.commits >= options.checkpoint_commits
        || since >= options.checkpoint_interval && (grown > 0 || reclaimable > 0)
        || since >= RETURN_INTERVAL && (has_room_to_return || reclaimable >= grown + options.checkpoint_log_size)
}
