//! Which worker serves a busy connection.
//!
//! A packet is taken in on one processor, and waking a worker on another costs an interrupt, which in a virtual machine
//! takes as long as a short statement. So a connection moves to the worker that runs where its packets arrive. But all
//! packets may arrive in one place, so connections only trade places: a worker takes one if it has one to give, and
//! never has more than one that it has not paid for.

use std::time::Duration;

/// How long a wish to leave counts, and how long the other half of a trade may take.
const RECENT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
struct Place {
    /// Where the worker last ran. It may be free to move.
    processor: Option<usize>,
    /// When one of its connections last had its packets arrive elsewhere.
    last_wish: Option<Duration>,
    /// How many more connections have come than gone, and since when.
    surplus: i8,
    since: Duration,
}

pub(super) struct Seating(Vec<Place>);

impl Seating {
    pub fn new(workers: usize) -> Self {
        Self(vec![Place::default(); workers])
    }

    /// The worker that should take over a connection of worker `from`, which runs on `processor`.
    pub fn reconsider(&mut self, (from, processor): (usize, usize), arrival: usize, now: Duration) -> Option<usize> {
        let is_recent = |time: Duration| now < time + RECENT;
        let own = &mut self.0[from];
        own.processor = Some(processor);
        own.last_wish = (arrival != processor).then_some(now).or(own.last_wish);
        let own = *own;
        let suits = |other: &Place| {
            let trades = own.surplus >= 0 && other.surplus <= 0 && other.last_wish.is_some_and(is_recent);
            let repays = own.surplus > 0 && other.surplus < 0;
            arrival != processor && other.processor == Some(arrival) && (trades || repays)
                || repays && !is_recent(own.since)
        };
        let to = self.0.iter().position(suits)?;
        for (worker, change) in [(from, -1), (to, 1)] {
            self.0[worker] = Place { surplus: self.0[worker].surplus + change, since: now, ..self.0[worker] };
        }
        Some(to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each connection's worker after a second, when worker `n` runs on processor `n`.
    fn settle(arrivals: &[usize], mut workers: Vec<usize>) -> Vec<usize> {
        let mut seating = Seating::new(3);
        for step in 0..1000 {
            let (connection, now) = (step % workers.len(), Duration::from_millis(step as u64));
            let from = workers[connection];
            workers[connection] = seating.reconsider((from, from), arrivals[connection], now).unwrap_or(from);
        }
        workers
    }

    #[test]
    fn connections_trade_places_until_each_is_where_its_packets_arrive() {
        let arrivals = [0, 0, 1, 1, 2, 2];
        assert_eq!(settle(&arrivals, vec![1, 2, 0, 2, 1, 0]), arrivals);
    }

    #[test]
    fn connections_whose_packets_all_arrive_in_one_place_stay_spread() {
        assert_eq!(settle(&[0; 6], vec![0, 1, 2, 0, 1, 2]), [0, 1, 2, 0, 1, 2]);
    }

    #[test]
    fn half_a_trade_is_undone() {
        let mut seating = Seating::new(2);
        assert_eq!(seating.reconsider((1, 1), 0, Duration::ZERO), None);
        assert_eq!(seating.reconsider((0, 0), 1, Duration::ZERO), Some(1));
        assert_eq!(seating.reconsider((1, 1), 1, RECENT / 2), None);
        assert_eq!(seating.reconsider((1, 1), 1, RECENT), Some(0));
    }
}
