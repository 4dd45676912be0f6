//! The samples that are saved for the next start.

use cottle_catalog::{Object, Relation, Stored, stored};
use cottle_types::Oid;

use crate::cluster::Cluster;
use crate::sampling::SavedSample;

/// A smaller table is sampled in about the time that a statement takes to compile.
const FEWEST_ROWS: f64 = 500.0;

/// The largest tables' samples are saved, up to this many bytes.
const MOST_BYTES: usize = 64 << 20;

pub(super) struct TableSample {
    database: Oid,
    /// Tells whether ANALYZE has stored a newer sample since.
    analyzed: u32,
    sample: SavedSample,
}

stored! { TableSample { database, analyzed, sample } }
stored! { SavedSample { heap, types, statistics, changes } }

/// A checksum of the statistics that the catalog holds for a table.
fn analyzed(relation: &Relation) -> u32 {
    crc32fast::hash(&relation.statistics.to_stored())
}

pub(super) fn gather(cluster: &Cluster) -> Vec<TableSample> {
    let mut all = Vec::new();
    for database in cluster.databases() {
        let catalog = database.catalog().0;
        let is_lasting = |object: &&Object| matches!(object, Object::Table(table) if !table.is_temporary());
        let of_table = |table: &Object| {
            let relation = catalog.relation(table.oid())?;
            let sample = cluster.samples.to_save(relation, &cluster.storage.heap(relation.table.heap()?).ok()?)?;
            let is_worthwhile = sample.statistics.rows >= FEWEST_ROWS;
            is_worthwhile.then(|| TableSample { database: database.oid, analyzed: analyzed(relation), sample })
        };
        all.extend(catalog.objects().filter(is_lasting).filter_map(of_table));
    }
    all.sort_by(|a, b| b.sample.statistics.rows.total_cmp(&a.sample.statistics.rows));
    let mut bytes = 0;
    let fits = |saved: &TableSample| {
        bytes += saved.to_stored().len();
        bytes <= MOST_BYTES
    };
    all.into_iter().take_while(fits).collect()
}

/// After a crash the file may be older than the catalog, so a sample counts only if its table is still as it was.
pub(super) fn restore(cluster: &Cluster, samples: Vec<TableSample>) {
    for saved in samples {
        let Some(database) = cluster.database(saved.database) else { continue };
        let is_current = |it: &Relation| it.table.heap() == Some(saved.sample.heap) && analyzed(it) == saved.analyzed;
        if database.catalog().0.relation(saved.sample.statistics.table).is_some_and(|it| is_current(it)) {
            cluster.samples.restore(saved.sample);
        }
    }
}
