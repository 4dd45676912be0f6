//! A session's temporary files, which count against its `temp_file_limit` and in its database's statistics.

use std::io;
use std::sync::Arc;

use cottle_storage::sort::{SpillFile, SpillSpace};

use super::Backend;
use crate::database::Database;
use crate::usage::Event;

/// A spill file that is charged to a database.
struct Charged {
    file: Box<dyn SpillFile>,
    database: Arc<Database>,
}

impl SpillSpace for Backend {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        self.database.usage.add(Event::SpillFile, 1);
        Ok(Box::new(Charged { file: self.storage.spill_file(self.spills.clone()), database: self.database.clone() }))
    }
}

impl SpillFile for Charged {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.database.usage.add(Event::SpillByte, bytes.len() as u64);
        self.file.write_at(offset, bytes)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_at(offset, bytes)
    }
}
