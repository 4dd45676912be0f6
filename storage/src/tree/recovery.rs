//! Redo, undo and purge of index records. Each names its entry and says what state it ends in, so they
//! work on whatever shape the tree has.

use std::sync::Arc;

use super::structure::{self, Editor};
use super::{bulk, leaf_with_room, node, set};
use crate::codec::Decoder;
use crate::engine::Engine;
use crate::log::{Action, TreeAction};
use crate::pool::{Operation, WriteLatch};
use crate::segment::Segment;
use crate::stamp::{DELETED, Stamp};
use crate::{Lsn, Result, TransactionId};

/// Repeats what `writer` logged at `lsn`.
pub(crate) fn redo(
    engine: &Engine,
    tree: &Arc<Segment>,
    writer: TransactionId,
    lsn: Lsn,
    action: TreeAction<'_>,
) -> Result<()> {
    let operation = engine.pool.operation();
    let editor = Editor { pool: &engine.pool, operation: &operation, tree };
    let floor = engine.registry.floor(tree.journal);
    let (entry, stamp) = match action {
        TreeAction::Delete { entries, .. } => {
            return bulk::restamp(&editor, entries, Stamp { writer, lsn, flags: DELETED }, floor);
        }
        TreeAction::Revive { stamp, entries } => return bulk::restamp(&editor, entries, stamp, floor),
        TreeAction::Change { flags, entry, .. } => (entry, Some(Stamp { writer, lsn, flags })),
        TreeAction::Restore { stamp, entry } => (entry, stamp),
        TreeAction::Load { entries } => return load(&editor, entries),
    };
    let (mut leaf, found) = leaf_with_room(&editor, entry, floor)?;
    set(&mut leaf, found, entry, stamp);
    if stamp.is_none() { merge_if_sparse(&editor, leaf, entry) } else { Ok(()) }
}

/// Undoes the action, if it is of a kind that is undone. `compensate` logs the compensation.
pub(crate) fn undo(
    engine: &Engine,
    operation: &Operation<'_>,
    tree: &Arc<Segment>,
    action: TreeAction<'_>,
    compensate: impl FnOnce(Action<'_>) -> Lsn,
) -> Result<()> {
    let editor = Editor { pool: &engine.pool, operation, tree };
    let floor = engine.registry.floor(tree.journal);
    let (entry, before) = match action {
        TreeAction::Change { entry, before, .. } => (entry, before),
        // The entries may lie in several leaves by now. The record comes last, so that an undo that fails between two
        // of them is done again. Their rows are still locked, so no other record about them can come in between.
        TreeAction::Delete { before, entries } => {
            bulk::restamp(&editor, entries, before, floor)?;
            compensate(Action::Tree(TreeAction::Revive { stamp: before, entries }));
            return Ok(());
        }
        TreeAction::Restore { .. } | TreeAction::Load { .. } | TreeAction::Revive { .. } => return Ok(()),
    };
    let (mut leaf, found) = leaf_with_room(&editor, entry, floor)?;
    compensate(Action::Tree(TreeAction::Restore { stamp: before, entry }));
    set(&mut leaf, found, entry, before);
    if before.is_none() { merge_if_sparse(&editor, leaf, entry) } else { Ok(()) }
}

/// Removes the entries that `action` changed, if they are dead. This is not logged: after a crash, purge comes this way again.
pub(crate) fn purge(engine: &Engine, tree: &Arc<Segment>, action: TreeAction<'_>, floor: Lsn) -> Result<()> {
    let operation = engine.pool.operation();
    let editor = Editor { pool: &engine.pool, operation: &operation, tree };
    let entry = match action {
        TreeAction::Change { entry, .. } | TreeAction::Restore { entry, .. } => entry,
        TreeAction::Delete { entries, .. } => return bulk::purge(&editor, entries, floor),
        TreeAction::Load { .. } | TreeAction::Revive { .. } => return Ok(()),
    };
    let (mut leaf, _) = editor.write_node(entry, 0)?;
    if let Ok(position) = node::search(&leaf, entry)
        && node::stamp(&leaf, position).is_dead(floor)
    {
        node::remove(&mut leaf, position);
    }
    merge_if_sparse(&editor, leaf, entry)
}

fn merge_if_sparse(editor: &Editor<'_>, leaf: WriteLatch<'_>, entry: &[u8]) -> Result<()> {
    let due = structure::is_merge_due(&leaf, node::count(&leaf) + 1);
    drop(leaf);
    if due { editor.merge(entry, 0) } else { Ok(()) }
}

/// Appends ascending entries at the tree's right edge.
pub(super) fn load(editor: &Editor<'_>, entries: &[u8]) -> Result<()> {
    let mut decoder = Decoder(entries);
    let mut next = decoder.counted();
    while let Some(first) = next {
        let (mut leaf, _) = editor.write_node(first, 0)?;
        while let Some(entry) =
            next.filter(|entry| node::load(&leaf) + node::SLOT + entry.len() <= structure::LOADED_FILL)
        {
            node::append(&mut leaf, entry, &[]);
            next = decoder.counted();
        }
        drop(leaf);
        if let Some(entry) = next {
            editor.begin_leaf(entry)?;
            next = decoder.counted();
        }
    }
    Ok(())
}
