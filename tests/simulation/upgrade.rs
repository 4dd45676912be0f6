//! The first start on a directory of format 1, whose catalogs gain the members of `citext`, cut short by a crash.

use std::process::Command;
use std::sync::{Arc, PoisonError};

use cottle::{Config, Server, StartError};
use cottle_storage::disk::{Disk, Faults, SimulatedDisk};

use crate::ALONE;
use crate::client::Connection;

/// The upgrade is the last thing that a start writes, so a crash comes at each of this many last operations.
const LAST_OPERATIONS: u64 = 12;
/// Before those, it comes at this many points.
const EARLIER_POINTS: u64 = 4;

/// It needs the upgraded catalog, and shows a member that was made twice.
const QUESTION: &str = "
    select (select count(*) from pg_type where typname = 'citext'), (select count(*) from pg_opclass where opcname = 'citext_ops'),
        (select count(*) from pg_operator where oprname = '=' and oprleft = 9000), citextin('a') = citextin('A')";
const DATABASES: [&str; 3] = ["in_public", "in_schema", "never_created"];

/// The files that format 1's own server left when it was killed.
fn released_files() -> Vec<(String, Vec<u8>)> {
    let folder = tempfile::tempdir().unwrap();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/whole/format-1/directory.tar.gz");
    assert!(Command::new("tar").args(["-xzf", fixture, "-C"]).arg(folder.path()).status().unwrap().success());
    let read =
        |entry: std::fs::DirEntry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap());
    std::fs::read_dir(folder.path()).unwrap().map(|entry| read(entry.unwrap())).collect()
}

fn disk_with(files: &[(String, Vec<u8>)], seed: u64) -> SimulatedDisk {
    let disk = SimulatedDisk::new(seed);
    for (name, bytes) in files {
        let file = disk.create(name).unwrap();
        file.write_at(bytes, 0).and_then(|()| file.sync()).unwrap();
    }
    disk.sync().unwrap();
    disk
}

fn start(disk: &SimulatedDisk) -> Result<Server, StartError> {
    let config = Config::new("simulated").port(0).set("worker_threads", "1").set("worker_affinity", "off");
    Server::start(config.simulate(Arc::new(disk.clone()), |options| options.pool_pages = 2048))
}

/// `None` if the server cannot answer.
fn answers(server: &Server) -> Option<Vec<String>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let ask = |database| async move { Connection::to(server.port(), database).await.ok()?.run(QUESTION).await.ok() };
    DATABASES.into_iter().map(|database| runtime.block_on(ask(database))?.pop()).collect()
}

#[test]
fn the_catalog_is_upgraded_once_wherever_a_crash_comes() {
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let files = released_files();
    let disk = disk_with(&files, 0);
    let before = disk.operations();
    let server = start(&disk).unwrap();
    let expected = answers(&server).unwrap();
    assert_eq!(expected, ["1|1|1|t"; 3]);
    let needed = disk.operations() - before;
    server.stop().unwrap();

    let last = needed.saturating_sub(LAST_OPERATIONS);
    for operations in (0..EARLIER_POINTS).map(|point| last * point / EARLIER_POINTS).chain(last..=needed) {
        let disk = disk_with(&files, operations);
        disk.set_faults(Faults { power_fails_after: Some(operations), ..Faults::default() });
        let interrupted = start(&disk);
        drop(interrupted.as_ref().map(answers));
        let disk = disk.cut_power();
        drop(interrupted.map(Server::stop));
        let server = start(&disk).unwrap();
        assert_eq!(answers(&server).as_ref(), Some(&expected), "after a crash at operation {operations} of {needed}");
        server.stop().unwrap();
    }
}
