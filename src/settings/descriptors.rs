//! Shares out the limit on open files, so that connections cannot take what storage needs.

use cottle_storage::Options;

/// For standard streams, listeners, metrics and the files that are read for a moment.
const FOR_THE_PROCESS: usize = 32;
const PER_WORKER: usize = 5;

const MOST_NEWCOMERS: usize = 300;

/// Tables get a quarter of the limit up to the first of these, and what connections leave up to the second.
const TABLE_FILES: [usize; 2] = [512, 4096];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Descriptors {
    pub connections: usize,
    /// For clients that are logging in, cancelling, or being told that there are too many.
    pub newcomers: usize,
    /// For tables, indexes and spilled work.
    pub table_files: usize,
}

impl Descriptors {
    pub fn share_out(limit: usize, wanted_connections: usize, workers: usize) -> Self {
        let newcomers = (limit / 8).min(MOST_NEWCOMERS);
        let left = limit.saturating_sub(FOR_THE_PROCESS + Options::OTHER_OPEN_FILES + PER_WORKER * workers + newcomers);
        let assured_files = (limit / 4).min(TABLE_FILES[0]);
        let connections = wanted_connections.min(left.saturating_sub(assured_files).max(1));
        Self { connections, newcomers, table_files: left.saturating_sub(connections).clamp(4, TABLE_FILES[1]) }
    }
}

/// The usual soft limit is 1024, so it is raised as far as it may be. Gives the limit.
pub(super) fn raise_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: each call gets a valid pointer to a structure that outlives it.
    let now = unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        let raised = libc::rlimit { rlim_cur: limit.rlim_cur.max(limit.rlim_max.min(1 << 20)), ..limit };
        if libc::setrlimit(libc::RLIMIT_NOFILE, &raised) == 0 { raised.rlim_cur } else { limit.rlim_cur }
    };
    now.min(1 << 30) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_pass_the_limit_and_tables_always_have_some() {
        for limit in [256, 1024, 4096, 20_000, 1 << 20] {
            for wanted in [1, 100, 1100, 5000, 262_143] {
                let Descriptors { connections, newcomers, table_files } = Descriptors::share_out(limit, wanted, 4);
                assert!(connections + newcomers + table_files + Options::OTHER_OPEN_FILES < limit);
                assert!(table_files >= 64 && (connections == wanted || connections > limit / 4));
            }
        }
    }
}
