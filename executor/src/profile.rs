//! What each node did, for EXPLAIN ANALYZE.

use std::time::Instant;

use cottle_plan::NodeCounts;
use cottle_plan::{Node, Plan};
use cottle_storage::PageTraffic;
use cottle_types::{Error, Result};
use hashbrown::HashMap;

use crate::machine::Machine;

/// A node's identity. A plan is immutable and never moves, so its address serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NodeId(usize);

impl NodeId {
    pub fn of(node: &Node) -> NodeId {
        NodeId(std::ptr::from_ref(node).addr())
    }

    pub fn find(self, plan: &Plan) -> Result<&Node> {
        let mut pending: Vec<&Node> = plan.subplans.iter().flatten().chain([&plan.root]).collect();
        while let Some(node) = pending.pop() {
            if NodeId::of(node) == self {
                return Ok(node);
            }
            pending.extend(node.inputs());
            pending.extend(node.fallback().map(|fallback| &fallback.right));
            pending.extend(node.rejoin().map(|rejoin| &rejoin.root));
        }
        Err(Error::internal("a node is not in its plan"))
    }
}

/// The clock and the thread's page counts, at the start of a call.
pub(crate) struct Meter(Instant, PageTraffic);

impl Meter {
    pub fn start() -> Meter {
        Meter(Instant::now(), PageTraffic::of_this_thread())
    }

    /// Adds what the call took, which was `before` a run's first row or not.
    pub fn stop(self, counts: &mut NodeCounts, before: bool) {
        let (time, pages) = (self.0.elapsed(), PageTraffic::of_this_thread().since(self.1));
        (counts.pages_hit, counts.pages_read) = (counts.pages_hit + pages.hit, counts.pages_read + pages.read);
        counts.total += time;
        if before {
            counts.startup += time;
        }
    }
}

#[derive(Default)]
pub struct Profile(HashMap<NodeId, NodeCounts>);

impl Profile {
    /// `node` is of the very plan that the program holds. All counts are zero for a node that never ran.
    pub fn counts(&self, node: &Node) -> NodeCounts {
        self.0.get(&NodeId::of(node)).copied().unwrap_or_default()
    }

    /// Adds the rows that a helper thread handled.
    pub(crate) fn add_rows(&mut self, helper: Profile) {
        for (node, theirs) in helper.0 {
            let ours = self.entry(node);
            (ours.rows, ours.removed) = (ours.rows + theirs.rows, ours.removed + theirs.removed);
            (ours.pages_hit, ours.pages_read) =
                (ours.pages_hit + theirs.pages_hit, ours.pages_read + theirs.pages_read);
            (ours.cached, ours.hashed) = (ours.cached + theirs.cached, ours.hashed + theirs.hashed);
            // A helper's first run of a node is a part of the statement's own.
            ours.loops += theirs.loops.saturating_sub(1);
        }
    }

    pub(crate) fn entry(&mut self, node: NodeId) -> &mut NodeCounts {
        self.0.entry(node).or_default()
    }
}

impl Machine {
    /// Updates a node's counts, if they are being kept.
    #[inline]
    pub fn note(&mut self, node: NodeId, update: impl FnOnce(&mut NodeCounts)) {
        if let Some(profile) = &mut self.profile {
            update(profile.entry(node));
        }
    }

    pub fn note_space(&mut self, node: NodeId, memory: usize, spilled: u64) {
        self.note(node, |counts| {
            (counts.memory, counts.spilled) = (counts.memory.max(memory as u64), counts.spilled.max(spilled))
        });
    }
}
