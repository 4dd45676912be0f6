//! Finds and breaks the cycles that a new wait closes. Every earlier cycle was broken when it formed, so
//! each new one passes through the new waiter.

use hashbrown::HashSet;

use super::{Hold, LockTag, LockerId, Mode, State};
use crate::Error;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    from: LockerId,
    pub to: LockerId,
    tag: LockTag,
    mode: Mode,
}

/// Whom `from` waits for. Unless `all` are wanted, it leaves out the waiters ahead that lead nowhere new,
/// which keeps the search linear in a long queue.
pub(super) fn edges(state: &State, from: LockerId, all: bool) -> Vec<Edge> {
    let Some(tag) = state.clients.get(&from).and_then(|client| client.waiting) else { return Vec::new() };
    let queue = &state.queues[&tag];
    let Some(position) = queue.waiters.iter().position(|waiter| waiter.locker == from) else { return Vec::new() };
    let mode = queue.waiters[position].mode;
    let all = all || queue.held_by(from) != 0;
    let ahead = queue.waiters.range(..position).filter(|waiter| {
        waiter.mode.bit() & mode.conflicts() != 0 && (all || waiter.mode != mode || queue.held_by(waiter.locker) != 0)
    });
    let blockers = queue.conflicting_holders(from, mode).chain(ahead.map(|waiter| waiter.locker));
    blockers.map(|to| Edge { from, to, tag, mode }).collect()
}

fn find_cycle(state: &State, start: LockerId) -> Option<Vec<Edge>> {
    let mut visited = HashSet::new();
    let mut path = Vec::new();
    let mut untried = vec![edges(state, start, false).into_iter()];
    while let Some(next) = untried.last_mut() {
        match next.next() {
            Some(edge) if edge.to == start => return Some(path.into_iter().chain([edge]).collect()),
            Some(edge) if visited.insert(edge.to) => {
                path.push(edge);
                untried.push(edges(state, edge.to, false).into_iter());
            }
            Some(_) => {}
            None => {
                untried.pop();
                path.pop();
            }
        }
    }
    None
}

pub(super) fn resolve(state: &mut State, start: LockerId) {
    while let Some(mut cycle) = find_cycle(state, start) {
        // One that waits only out of fairness goes ahead, and nobody needs to fail.
        let yielding = cycle.iter().find_map(|edge| {
            let queue = &state.queues[&edge.tag];
            let position = queue.waiters.iter().position(|waiter| waiter.locker == edge.from)?;
            let can_go = matches!(queue.waiters[position].hold, Hold::Courtesy | Hold::Turn)
                || queue.admits(edge.from, edge.mode, 0);
            can_go.then_some((edge, position))
        });
        if let Some((edge, position)) = yielding {
            state.admit(edge.tag, position);
            state.admit_waiters(edge.tag);
            continue;
        }
        let youngest = (0..cycle.len()).max_by_key(|&at| state.clients[&cycle[at].from].locker.serial());
        cycle.rotate_left(youngest.unwrap_or_default());
        let describe = |edge: &Edge| {
            format!(
                "Process {} waits for {} on {}; blocked by process {}.",
                edge.from.0,
                edge.mode.name(),
                edge.tag,
                edge.to.0
            )
        };
        let detail = cycle.iter().map(describe).collect::<Vec<_>>().join("\n");
        state.withdraw(cycle[0].from);
        state.client(cycle[0].from).locker.end_wait(Err(Error::Deadlock(detail.into())));
    }
}
