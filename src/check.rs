//! Verifies a data directory: every segment as storage sees it, then every table's rows and its indexes against them.

use std::path::Path;
use std::sync::Arc;

use cottle_catalog::{Object, Relation, Table};
use cottle_optimizer::compile_index_build;
use cottle_storage::disk::Directory;
use cottle_storage::{PAGE_SIZE, Reading};
use cottle_types::Result;

use crate::cluster::Cluster;
use crate::server::{StartError, failure};
use crate::session::Session;
use crate::settings::ServerSettings;
use crate::statement::SessionState;
use crate::system;

#[derive(Debug, Default)]
pub struct Findings {
    pub pages: u64,
    pub tables: usize,
    pub indexes: usize,
    /// Each names what is damaged.
    pub faults: Vec<String>,
}

/// No server may be running on the directory. One that was not stopped cleanly is recovered first, as at a start.
/// `progress` hears how much work is done and how much there is, in bytes.
pub fn check(data: &Path, mut progress: impl FnMut(u64, u64)) -> Result<Findings, StartError> {
    if !Directory::is_formatted(data) {
        return Err(failure(format!("\"{}\" is not a Cottle data directory", data.display())));
    }
    let mut settings = ServerSettings::new(&[("shared_buffers".into(), "64MB".into())]).map_err(failure)?;
    // Nothing is purged, checkpointed or taken from a log that the server's archive may still need.
    settings.fixed_mut().storage.background = false;
    let cluster = Arc::new(
        Cluster::open(
            Arc::new(Directory::lock(data).map_err(failure)?),
            settings,
            &Default::default(),
            system::built_in_catalog(),
        )
        .map_err(failure)?,
    );
    cluster.storage.roll_back_abandoned().map_err(failure)?;
    let segments = cluster.storage.segments();
    let pages = segments.iter().map(|(_, pages)| u64::from(*pages)).sum();
    let (mut findings, mut done) = (Findings { pages, ..Findings::default() }, 0);
    let mut advance = |bytes: usize| {
        done += bytes as u64;
        progress(done, done.max(2 * pages * PAGE_SIZE as u64));
    };
    for (segment, _) in segments {
        let outcome = cluster.storage.check_segment(segment, &mut advance);
        findings.faults.extend(outcome.err().map(|error| error.to_string()));
    }
    for database in cluster.databases() {
        let session =
            Session::without_client(cluster.clone(), database, cottle_catalog::BOOTSTRAP_ROLE).map_err(failure)?;
        let database = &session.state.backend.database_name;
        let catalog = session.state.catalog();
        let stored = |object: &&Object| matches!(object, Object::Table(table) if table.heap().is_some());
        for relation in catalog.objects().filter(stored).filter_map(|table| catalog.relation(table.oid())) {
            let faults = check_relation(&session.state, relation, &mut advance);
            findings.faults.extend(faults.into_iter().map(|fault| format!("database \"{database}\", {fault}")));
            if relation.table.oid.0 >= cottle_catalog::FIRST_USER_OID {
                findings.tables += 1;
                findings.indexes += relation.indexes.len();
            }
        }
    }
    Ok(findings)
}

fn check_relation(state: &SessionState, relation: &Relation, advance: &mut impl FnMut(usize)) -> Vec<String> {
    let (table, storage) = (&relation.table, &state.cluster.storage);
    let snapshot = state.transaction().snapshot(Reading::Statement);
    let mut context = state.context(&snapshot, &[], state);
    context.work_mem = state.effective().maintenance_work_mem;
    if let Err(error) = cottle_executor::check_rows(table, &context) {
        return vec![format!("table \"{}\": {error}", table.name)];
    }
    advance(page_count(state, table) * PAGE_SIZE);
    let mut faults = Vec::new();
    for index in &relation.indexes {
        let compiled = state.compile_once(|resolver, options| compile_index_build(table, index, resolver, options));
        let outcome = cottle_optimizer::check_collator(index)
            .and(compiled)
            .and_then(|compiled| cottle_executor::check_index(&compiled.program, index, &context));
        faults.extend(outcome.err().map(|error| format!("index \"{}\": {error}; REINDEX rebuilds it", index.name)));
        advance(storage.tree(index.tree).map_or(0, |tree| tree.page_count() as usize) * PAGE_SIZE);
    }
    faults
}

fn page_count(state: &SessionState, table: &Table) -> usize {
    let heap = table.heap().and_then(|heap| state.cluster.storage.heap(heap).ok());
    heap.map_or(0, |heap| (heap.page_count() + heap.overflow_page_count()) as usize)
}
