//! Carries the automatic statistics and the busiest statements over a restart, so that no client waits while they are
//! sampled and compiled again.
//!
//! They are kept in one file, which nothing relies on: it is never synced, and if it is missing or damaged the server
//! starts cold. A statement is saved as its text, since a plan would not fit another version of the server.

mod samples;
mod statements;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cottle_catalog::{Encoding, Stored, stored};
use cottle_storage::disk::Disk;
use parking_lot::Mutex;

use self::samples::TableSample;
use self::statements::SavedStatement;
use crate::cluster::Cluster;

const FILE: &str = "warm-start";
const UNFINISHED_FILE: &str = "warm-start-new";

/// So that most of it outlives a crash too.
const SAVING_INTERVAL: Duration = Duration::from_secs(300);

/// A larger file is none of ours.
const LARGEST_FILE: u64 = 128 << 20;

struct Saved {
    samples: Vec<TableSample>,
    statements: Vec<SavedStatement>,
}

stored! { Saved { samples, statements } }

/// Takes in what the last run saved. No client has connected yet.
pub(super) fn restore(cluster: &Arc<Cluster>) {
    let Ok(bytes) = read(&*cluster.disk) else { return };
    let intact = bytes.split_first_chunk().filter(|(sum, body)| crc32fast::hash(body).to_le_bytes() == **sum);
    match intact.and_then(|(_, body)| Saved::from_stored(body, Encoding::Tagged).ok()) {
        Some(saved) => {
            samples::restore(cluster, saved.samples);
            statements::compile(cluster, &saved.statements);
        }
        None => tracing::info!("the file \"{FILE}\" cannot be read, so statistics and plans are made anew"),
    }
}

fn read(disk: &dyn Disk) -> io::Result<Vec<u8>> {
    let file = disk.open(FILE)?;
    let mut bytes = vec![0; file.size()?.min(LARGEST_FILE) as usize];
    file.read_at(&mut bytes, 0).map(|()| bytes)
}

/// Replaces the file. A disk that has failed or is short of room is left alone.
pub(super) fn save(cluster: &Cluster) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    if cluster.storage.failure().is_some() {
        return;
    }
    let (_turn, disk) = (ONE_AT_A_TIME.lock(), &*cluster.disk);
    let saved = Saved { samples: samples::gather(cluster), statements: statements::gather(cluster) };
    if saved.samples.is_empty() && saved.statements.is_empty() {
        return drop(disk.remove(FILE));
    }
    let body = saved.to_stored();
    let bytes = [&crc32fast::hash(&body).to_le_bytes()[..], &body].concat();
    if let Err(error) = write(disk, &bytes) {
        tracing::debug!("could not save statistics and statements: {error}");
        _ = disk.remove(UNFINISHED_FILE);
    }
}

fn write(disk: &dyn Disk, bytes: &[u8]) -> io::Result<()> {
    /// The file takes no more than one part in this many of the free room.
    const SHARE_OF_ROOM: u64 = 100;
    if bytes.len() as u64 > disk.capacity()?.available / SHARE_OF_ROOM {
        return Err(io::ErrorKind::StorageFull.into());
    }
    let file = disk.create(UNFINISHED_FILE)?;
    file.truncate(0)?;
    file.write_at(bytes, 0)?;
    disk.rename(UNFINISHED_FILE, FILE)
}

/// Saves at intervals, and never resolves.
pub(super) async fn keep_saving(cluster: &Arc<Cluster>) {
    loop {
        tokio::time::sleep(SAVING_INTERVAL).await;
        let cluster = Arc::downgrade(cluster);
        // If no thread can be had, the next interval will do.
        _ = std::thread::Builder::new().name("warm-start".into()).spawn(move || cluster.upgrade().map(|it| save(&it)));
    }
}
