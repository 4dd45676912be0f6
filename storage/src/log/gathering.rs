//! How many commits the writer lets gather before it syncs again.
//!
//! A sync costs as much processor time as several short statements. When the disk is fast, few commits arrive during
//! one, and a busy server spends a sixth of its time on syncs that serve two. So if more transactions are under way
//! than the cores can run, the writer pauses after a sync until half of the surplus have committed. The rest keep the
//! cores busy during the next sync.
//!
//! Transactions that are open but idle never come. A pause that runs out shows how many do, and for a while no more
//! than that are awaited.

use std::time::Duration;

pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(1);

/// A sync that serves this many commits, or writes this many bytes, has nothing to gain from more.
const ENOUGH_COMMITS: usize = 32;
pub(super) const ENOUGH_BYTES: u64 = 256 << 10;

/// A transaction spends most of its time waiting for its client or a lock, so it takes several to fill a core.
const WRITERS_PER_CORE: usize = 4;

/// So many syncs pass between a pause that ran out and the next that asks for more.
const RESPITE: u32 = 32;

pub(super) struct Gathering {
    cores: usize,
    /// How many commits can be expected within a pause.
    expected: usize,
    respite: u32,
}

impl Gathering {
    pub fn new(cores: usize) -> Self {
        Self { cores, expected: 1, respite: 0 }
    }

    /// How many commits the next sync should serve, when so many writers are active or waiting for it.
    pub fn quorum(&mut self, writers: usize) -> usize {
        match self.respite {
            0 => self.expected += 1,
            _ => self.respite -= 1,
        }
        let surplus = writers.saturating_sub(WRITERS_PER_CORE * self.cores);
        self.expected = self.expected.min(ENOUGH_COMMITS);
        self.expected.min(surplus / 2).max(1)
    }

    /// The pause ran out with only so many commits.
    pub fn fell_short(&mut self, came: usize) {
        (self.expected, self.respite) = (came.max(self.expected / 2), RESPITE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last quorum and the number of pauses that ran out in 1,000 syncs, if at most `coming` commits come in each.
    fn run(gathering: &mut Gathering, writers: usize, coming: usize) -> (usize, usize) {
        (0..1000).fold((0, 0), |(_, wasted), _| {
            let quorum = gathering.quorum(writers);
            if quorum > coming {
                gathering.fell_short(coming);
            }
            (quorum, wasted + usize::from(quorum > coming))
        })
    }

    #[test]
    fn no_commit_waits_for_company_while_the_cores_have_room() {
        assert_eq!(run(&mut Gathering::new(2), 11, 11), (1, 0));
        assert_eq!(run(&mut Gathering::new(32), 64, 64), (1, 0));
    }

    #[test]
    fn half_the_surplus_gathers_up_to_a_limit() {
        assert_eq!(run(&mut Gathering::new(2), 24, 24), (8, 0));
        assert_eq!(run(&mut Gathering::new(2), 2000, 2000), (ENOUGH_COMMITS, 0));
    }

    #[test]
    fn idle_transactions_seldom_delay_a_commit() {
        let mut gathering = Gathering::new(2);
        run(&mut gathering, 100, 100);
        let (_, wasted) = run(&mut gathering, 100, 1);
        assert!((1..40).contains(&wasted), "{wasted}");
        assert_eq!(run(&mut gathering, 100, 100), (ENOUGH_COMMITS, 0));
    }
}
