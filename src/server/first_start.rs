//! A first start with work to do before anyone is let in. It happens whole, or else again from the beginning.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use cottle_storage::disk::{Directory, Disk, UNFINISHED};

use super::{Config, Server, StartError, failure};

impl Config {
    /// Whether the data directory is new, or its first start did not finish.
    pub fn needs_first_start(&self) -> bool {
        !Directory::is_formatted(&self.data) || self.data.join(UNFINISHED).exists()
    }

    /// Makes the data directory, and runs `work` against a server that listens only in the private folder that `work`
    /// is given. Unless that succeeds, no server starts on the directory, and the next call empties it.
    pub fn first_start(&self, work: impl FnOnce(&Path, u16) -> Result<(), String>) -> Result<(), StartError> {
        let (disk, mark) = (Directory::lock(&self.data).map_err(failure)?, self.data.join(UNFINISHED));
        if !self.needs_first_start() {
            return Ok(());
        }
        let prepare = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&mark)?;
            disk.sync()?;
            disk.clear()
        };
        prepare().map_err(failure)?;
        drop(disk);
        let private = [("listen_addresses", ""), ("metrics_address", ""), ("authentication", "trust")];
        let mut config = private.into_iter().fold(self.clone(), |config, (name, value)| config.set(name, value));
        config.is_first_start = true;
        let server = Server::start(config.set("unix_socket_directories", mark.to_string_lossy()))?;
        work(&mark, server.port()).map_err(failure)?;
        server.stop()?;
        fs::remove_dir_all(&mark).and_then(|()| fs::File::open(&self.data)?.sync_all()).map_err(failure)
    }
}
