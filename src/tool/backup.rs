//! `cottle backup` and `cottle restore`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use cottle_storage::backup::{RestoreError, Target, Time, back_up, restore};
use cottle_storage::disk::{Directory, Disk};
use cottle_storage::{Options, Storage};
use jiff::Timestamp;

use super::{Data, Outcome, say, with_progress};

#[derive(Args)]
pub struct Backup {
    #[command(flatten)]
    data: Data,
    /// A new or empty directory for the backup
    #[arg(value_name = "BACKUP")]
    to: PathBuf,
}

#[derive(Args)]
pub struct Restore {
    /// What `cottle backup` made
    #[arg(value_name = "BACKUP")]
    from: PathBuf,
    #[command(flatten)]
    data: Data,
    /// The server's log_archive_directory, from which to repeat the commits made since the backup
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
    /// Leave out the commits after this time, such as '2026-03-01 14:30:00+01'
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Time>,
}

fn time(text: &str) -> Result<Time, &'static str> {
    let parsed = text.trim().parse::<Timestamp>().ok().and_then(|time| time.as_microsecond().try_into().ok());
    parsed.ok_or("expected a date, a time and an offset from UTC, such as '2026-03-01 14:30:00+01'")
}

fn shown(time: Time) -> String {
    Timestamp::from_microsecond(time as i64).unwrap_or_default().strftime("%F %T%.6f+00").to_string()
}

fn source(path: &Path, what: &str) -> Outcome<Arc<dyn Disk>> {
    let directory = Directory::existing(path)?;
    if !Directory::is_formatted(path) {
        return Err(format!("\"{}\" is not a Cottle {what}, or was never finished", path.display()).into());
    }
    Ok(Arc::new(directory))
}

/// Runs `fill` on a new or empty directory, which is left empty if that fails.
fn fill_new<T>(path: &Path, fill: impl FnOnce(&Arc<dyn Disk>) -> Outcome<T>) -> Outcome<T> {
    let occupied = || format!("\"{}\" is not empty; choose a new or empty directory", path.display());
    if !Directory::shared(path)?.list()?.is_empty() {
        return Err(occupied().into());
    }
    let disk: Arc<dyn Disk> = Arc::new(Directory::lock(path)?);
    if !disk.list()?.is_empty() {
        return Err(occupied().into());
    }
    fill(&disk).inspect_err(|_| disk.list().into_iter().flatten().for_each(|name| drop(disk.remove(&name))))
}

impl Backup {
    pub fn run(self) -> Outcome {
        let data = source(&self.data.path, "data directory")?;
        let reached = fill_new(&self.to, |to| Ok(with_progress("copying", |progress| back_up(&data, to, progress))?))?;
        say(format!("The backup in {} holds every commit up to {}.", self.to.display(), shown(reached)));
        Ok(())
    }
}

impl Restore {
    pub fn run(self) -> Outcome {
        let backup = source(&self.from, "backup")?;
        let archive = self.archive.as_deref().map(Directory::existing).transpose()?;
        let target = Target { archive: archive.map(|found| Arc::new(found) as Arc<dyn Disk>), until: self.until };
        let reached = fill_new(&self.data.path, |to| {
            let reached =
                with_progress("copying", |progress| restore(&backup, to, &target, progress)).map_err(explain)?;
            let spinner = indicatif::ProgressBar::new_spinner().with_message("repeating the log");
            spinner.enable_steady_tick(std::time::Duration::from_millis(100));
            let recovered = Storage::open(to.clone(), &Options::default()).and_then(|storage| {
                storage.roll_back_abandoned()?;
                storage.close()
            });
            spinner.finish_and_clear();
            Ok(recovered.map(|()| reached)?)
        })?;
        say(format!("{} holds every commit up to {}.", self.data.path.display(), shown(reached)));
        Ok(())
    }
}

fn explain(error: RestoreError) -> String {
    match error {
        RestoreError::Storage(error) => error.to_string(),
        RestoreError::TooEarly(time) => format!("this backup cannot go back beyond {}; use an older one", shown(time)),
        RestoreError::Unreached(time) => format!(
            "the log ends before the time given to --until, with a commit at {0}. If the archive is whole, leave --until \
             out or give it as '{0}'",
            shown(time)
        ),
        RestoreError::Broken(error, time) => {
            format!("in the archive, {error}. To restore what comes before that, add --until '{}'", shown(time))
        }
    }
}
