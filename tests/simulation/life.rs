//! One life of the server: it starts, is checked, works through some trouble, and crashes.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use cottle::{Config, Server};
use cottle_fiber::faults;
use cottle_storage::disk::{Disk, Faults, SimulatedDisk};
use cottle_storage::{Holdings, Options, Storage};
use fastrand::Rng;
use futures_util::future::join_all;

use crate::client::{CLOSED, Client, Connection, Failure, LAST_MESSAGE};

const OPEN_FILES: usize = 6;

/// A life that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    PowerCut,
    FailingDisk,
    /// The call on the disk with this number fails, counted from before the start.
    OneFailure(u64),
    /// The server fills a small disk, perhaps with another program's help.
    FullDisk,
    /// It starts on a disk with no room and no reserve.
    FullAtStart,
    NoDescriptors,
    NoThreads,
    Cancels,
    Panics,
}

impl Trouble {
    pub const ALL: [Self; 11] = {
        use Trouble::*;
        [
            None,
            PowerCut,
            FullDisk,
            FailingDisk,
            NoDescriptors,
            PowerCut,
            FullAtStart,
            NoThreads,
            Cancels,
            Panics,
            PowerCut,
        ]
    };

    /// The errors that it may cause, beside deadlocks.
    fn failures(self) -> &'static [&'static str] {
        match self {
            Self::None | Self::NoThreads => &[],
            // A connection whose rollback fails is ended.
            Self::PowerCut | Self::FailingDisk | Self::OneFailure(_) => &["58030", "57P01", "57P03", CLOSED],
            Self::FullDisk | Self::FullAtStart => &["53100", "53400", CLOSED],
            Self::NoDescriptors => &["53000", "57P01", CLOSED],
            Self::Cancels => &["57014", "57P01", CLOSED],
            Self::Panics => &["XX000", CLOSED],
        }
    }
}

/// A disk, and the clients who know what is on it.
pub struct World {
    seed: u64,
    lives: u64,
    random: Rng,
    disk: SimulatedDisk,
    clients: Vec<Client>,
    is_installed: bool,
}

/// Small enough that pages are evicted, files closed and the log recycled all the time.
fn shrink(options: &mut Options) {
    options.pool_pages = 32;
    options.log_file_size = 256 << 10;
    options.checkpoint_log_size = 512 << 10;
    options.open_files = OPEN_FILES;
}

/// What it leaves in its pool at a crash does not fit in the next life's, and has no room in the files yet.
fn shrink_but_for_the_pool(options: &mut Options) {
    shrink(options);
    options.pool_pages = 1024;
}

/// The server has no more descriptors than it says that it needs.
fn calm() -> Faults {
    Faults { descriptors: Some(OPEN_FILES + Options::OTHER_OPEN_FILES), ..Faults::default() }
}

fn start(disk: &SimulatedDisk, tune: fn(&mut Options)) -> Result<Server, cottle::StartError> {
    let config = Config::new("simulated").port(0).set("worker_threads", "2").set("worker_affinity", "off");
    Server::start(config.simulate(Arc::new(disk.clone()), tune))
}

/// Fails the test, and ends the process, since a server that is in this state may not stop.
fn give_up(place: &str, what: impl std::fmt::Display) -> ! {
    use std::io::Write;
    let last = LAST_MESSAGE.take().unwrap_or_default();
    drop(writeln!(std::io::stderr(), "{place}: {what}\nThe last error was: {last}"));
    std::process::exit(1)
}

impl World {
    pub fn new(seed: u64, clients: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let clients = (0..clients).map(|number| Client::new(number, random.u64(..))).collect();
        Self { seed, lives: 0, random, disk: SimulatedDisk::new(seed), clients, is_installed: false }
    }

    /// Each client runs about `steps` statements. Gives the number of calls on the disk while the trouble lasted.
    pub fn live(&mut self, trouble: Trouble, steps: usize) -> u64 {
        let place = format!("seed {}, life {}, {trouble:?}", self.seed, self.lives);
        self.lives += 1;
        self.prepare(trouble);
        let has_large_pool = trouble == Trouble::PowerCut && self.random.bool();
        let server = start(&self.disk, if has_large_pool { shrink_but_for_the_pool } else { shrink });
        let mut calls = u64::MAX;
        match &server {
            Ok(server) => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                let life = async { tokio::time::timeout(PATIENCE, self.serve(server, trouble, steps)).await };
                match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(life))) {
                    Ok(Ok(Ok(count))) => calls = count,
                    Ok(Ok(Err(failure))) => give_up(&place, failure),
                    Ok(Err(_)) => give_up(&place, "the server hangs"),
                    Err(panic) => give_up(&place, panic.downcast_ref::<String>().map_or("a check failed", |it| it)),
                }
            }
            Err(_) if matches!(trouble, Trouble::OneFailure(_)) => {}
            Err(error) => give_up(&place, format!("no start: {error}")),
        }
        self.crash();
        drop(server.map(Server::stop));
        calls
    }

    fn crash(&mut self) {
        self.disk = if self.random.u8(..4) == 0 { self.disk.kill() } else { self.disk.cut_power() };
    }

    /// Sets the faults that are there from the start, perhaps after some starts that are cut short.
    fn prepare(&mut self, trouble: Trouble) {
        while trouble == Trouble::PowerCut && self.random.u8(..3) == 0 {
            self.disk.set_faults(Faults { power_fails_after: Some(self.random.u64(..150)), ..calm() });
            let interrupted = start(&self.disk, shrink);
            self.crash();
            drop(interrupted.map(Server::stop));
        }
        let faults = match trouble {
            Trouble::OneFailure(call) => Faults { one_fails_after: Some(call), ..calm() },
            Trouble::FullDisk => {
                Faults { capacity: Some(self.disk.used() + self.random.u64(2 << 20..3 << 20)), ..calm() }
            }
            Trouble::FullAtStart if self.is_installed => {
                drop(self.disk.open("reserve").and_then(|reserve| reserve.truncate(0)));
                Faults { capacity: Some(self.disk.used()), ..calm() }
            }
            _ => calm(),
        };
        self.disk.set_faults(faults);
    }

    async fn serve(&mut self, server: &Server, trouble: Trouble, steps: usize) -> Result<u64, String> {
        let (port, storage) = (server.port(), server.storage().upgrade());
        let storage = match (self.settle_in(port).await, storage) {
            (Ok(()), Some(storage)) => storage,
            _ if matches!(trouble, Trouble::OneFailure(_)) => return Ok(u64::MAX),
            (outcome, _) => return Err(format!("after the start: {outcome:?}")),
        };
        self.cause(trouble, &storage)?;
        let (is_over, disk, mut random) = (Cell::new(false), self.disk.clone(), self.random.fork());
        let works = async {
            let works = self.clients.iter_mut().map(|client| work(client, port, trouble, steps, &storage));
            let outcome = tokio::select! {
                outcomes = join_all(works) => outcomes.into_iter().collect::<Result<(), String>>(),
                () = until_dark(&disk) => Ok(()),
            };
            is_over.set(true);
            outcome
        };
        let (worked, watched, ()) =
            tokio::join!(works, watch(port, trouble, &is_over), meddle(port, trouble, &disk, &mut random, &is_over));
        worked.and(watched)?;
        let calls = self.disk.operations();
        if trouble == Trouble::FullDisk {
            let sizes = || {
                let names = disk.list().unwrap_or_default().into_iter();
                names.map(|name| (disk.open(&name).and_then(|file| file.size()).ok(), name)).collect::<Vec<_>>()
            };
            let outcome = self.find_way_back(port).await;
            outcome.map_err(|failure| {
                format!("{failure} on the full disk, with {:?} and {:?}", storage.holdings(), sizes())
            })?;
        }
        faults::refuse_threads(false);
        faults::panic_at_call(0);
        if trouble == Trouble::PowerCut {
            return Ok(calls);
        }
        self.disk.set_faults(calm());
        drop(self.disk.remove("ballast"));
        match self.recover(port, &storage).await {
            // After a failed sync there is no way back but a restart.
            Err(_) if trouble.failures().contains(&"58030") && has_stopped(&storage) => Ok(calls),
            outcome => outcome.map(|()| calls).map_err(|failure| format!("once the trouble was over: {failure}")),
        }
    }

    async fn settle_in(&mut self, port: u16) -> Result<(), Failure> {
        if !self.is_installed {
            let connection = Connection::open(port).await?;
            for client in &self.clients {
                client.install(&connection).await?;
            }
            self.is_installed = true;
        }
        for client in &mut self.clients {
            client.connect(port).await?;
        }
        Ok(())
    }

    fn cause(&mut self, trouble: Trouble, storage: &Storage) -> Result<(), String> {
        let random = &mut self.random;
        match trouble {
            Trouble::PowerCut => self.disk.set_faults(Faults { power_fails_after: Some(random.u64(..2000)), ..calm() }),
            Trouble::FailingDisk => self.disk.set_faults(Faults { failure_rate: 3000, ..calm() }),
            Trouble::NoThreads => faults::refuse_threads(true),
            Trouble::FullDisk => storage.roll_back_abandoned().map_err(|error| error.to_string())?,
            _ => {}
        }
        Ok(())
    }

    /// Fills what room is left with rows, and then does what an operator would.
    async fn find_way_back(&mut self, port: u16) -> Result<(), Failure> {
        let filler = Connection::open(port).await?;
        for rows in [100, 1] {
            let fill = format!("insert into junk select repeat('x', 2000) from generate_series(1, {rows})");
            let refusal = loop {
                if let Err(failure) = filler.run(&fill).await {
                    break failure;
                }
            };
            assert_eq!(refusal, "53100");
        }
        for client in &mut self.clients {
            let connection = client.connect(port).await?;
            client.give_room_back(&connection).await?;
            connection.run("checkpoint").await.map_err(|failure| format!("{failure} for CHECKPOINT"))?;
        }
        filler.run("truncate junk").await.map(drop)
    }

    /// Checks that writes go on, and that nothing is held once the clients have left.
    async fn recover(&mut self, port: u16, storage: &Storage) -> Result<(), String> {
        for client in &mut self.clients {
            let connection = client.connect(port).await?;
            client.work(&connection, &mut 0).await?;
        }
        let mut held = String::new();
        for _ in 0..2000 {
            let cleaned =
                storage.roll_back_abandoned().and_then(|()| storage.purge()).and_then(|()| storage.checkpoint());
            cleaned.and_then(|()| storage.purge()).map_err(|error| error.to_string())?;
            let (holdings, stray) = (storage.holdings(), self.stray_files(storage));
            if holdings == Holdings::default() && stray.is_empty() {
                return Ok(());
            }
            held = format!("{holdings:?} and the files {stray:?} are still held");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Err(held)
    }

    /// Spill files, those of segments that are gone, and log files beyond the few that are ever in use.
    fn stray_files(&self, storage: &Storage) -> Vec<String> {
        let (mut names, mut logs) = (self.disk.list().unwrap_or_default(), 0);
        let live: Vec<_> = storage.segments().into_iter().map(|(id, _)| format!("segment-{}", id.0)).collect();
        names.retain(|name| {
            logs += usize::from(name.starts_with("log-"));
            name.starts_with("spill-")
                || name.starts_with("segment-") && !live.contains(name)
                || name.starts_with("log-") && logs > 8
        });
        names
    }
}

/// Resolves a little after the power has failed. A client may be waiting for a transaction that cannot be undone.
async fn until_dark(disk: &SimulatedDisk) {
    while !disk.is_off() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    tokio::time::sleep(Duration::from_millis(20)).await;
}

/// A checkpoint brings to light a sync that failed as a file was closed.
fn has_stopped(storage: &Storage) -> bool {
    storage.checkpoint().is_err() && storage.failure().is_some()
}

fn check(failure: &Failure, trouble: Trouble) -> Result<(), String> {
    let is_expected = failure == "40P01" || trouble.failures().contains(&&**failure);
    if is_expected { Ok(()) } else { Err(format!("a statement got {failure}")) }
}

/// A client's part, which ends early if the server has.
async fn work(
    client: &mut Client,
    port: u16,
    trouble: Trouble,
    mut steps: usize,
    storage: &Storage,
) -> Result<(), String> {
    let mut connection = None;
    while steps > 0 && storage.failure().is_none() {
        let outcome = match &connection {
            Some(connection) => client.work(connection, &mut steps).await,
            None => client.connect(port).await.map(|opened| connection = Some(opened)).map_err(|failure| {
                // Connecting only reads, which a full disk does not hinder.
                if failure == "53100" { "53100 for a read".into() } else { failure }
            }),
        };
        if let Err(failure) = outcome {
            check(&failure, trouble)?;
            (connection, steps) = (None, steps.saturating_sub(2));
        }
    }
    Ok(())
}

/// Reads the accounts again and again under one snapshot, in which they must balance and never change.
async fn watch(port: u16, trouble: Trouble, is_over: &Cell<bool>) -> Result<(), String> {
    let look = async || {
        let connection = Connection::open(port).await?;
        let sql = "select sum(c0), sum(c1), sum(c2) from account; select * from account order by id";
        let first = connection.run(&format!("begin isolation level repeatable read; {sql}")).await?;
        assert_eq!(first[0], "0|0|0");
        for _ in (0..20).take_while(|_| !is_over.get()) {
            tokio::time::sleep(Duration::from_millis(2)).await;
            assert_eq!(connection.run(sql).await?, first);
        }
        Ok::<(), Failure>(())
    };
    while !is_over.get() {
        if let Err(failure) = look().await {
            check(&failure, trouble)?;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
    Ok(())
}

/// Causes the troubles that come and go.
async fn meddle(port: u16, trouble: Trouble, disk: &SimulatedDisk, random: &mut Rng, is_over: &Cell<bool>) {
    let mut connection = None;
    while !is_over.get() {
        tokio::time::sleep(Duration::from_millis(random.u64(1..6))).await;
        match trouble {
            Trouble::FullDisk if random.u8(..4) == 0 && disk.open("ballast").is_err() => {
                let available = disk.capacity().unwrap().available;
                drop(disk.create("ballast").and_then(|file| file.reserve(available)));
            }
            Trouble::NoDescriptors if random.bool() => disk.set_faults(calm()),
            Trouble::NoDescriptors => {
                let descriptors = Some(disk.open_files().saturating_sub(random.usize(..10)));
                disk.set_faults(Faults { descriptors, ..calm() });
            }
            Trouble::Cancels => {
                let signal = if random.u8(..8) == 0 { "pg_terminate_backend" } else { "pg_cancel_backend" };
                let sql = format!("select {signal}(pid) from pg_stat_activity where pid <> pg_backend_pid()");
                connection = if connection.is_none() { Connection::open(port).await.ok() } else { connection };
                if let Some(connection) = &connection {
                    drop(connection.run(&sql).await);
                }
            }
            Trouble::Panics => faults::panic_at_call(random.u32(1..300)),
            _ => {}
        }
    }
}
