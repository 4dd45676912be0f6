//! `cottle check`.

use clap::Args;

use super::{Data, Outcome, say, with_progress};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    data: Data,
}

impl Check {
    pub fn run(self) -> Outcome {
        let cottle::Findings { pages, tables, indexes, faults } =
            with_progress("checking", |progress| cottle::check(&self.data.path, progress))?;
        faults.iter().for_each(say);
        if !faults.is_empty() {
            return Err("the data directory is damaged".into());
        }
        say(format!("No damage found (pages: {pages}, tables: {tables}, indexes: {indexes})."));
        Ok(())
    }
}
