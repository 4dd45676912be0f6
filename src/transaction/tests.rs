//! A transaction needs no connection.

#![expect(clippy::disallowed_methods, reason = "the tests run on no fiber")]

use std::sync::Arc;

use cottle_catalog::{BOOTSTRAP_ROLE, Catalog, Change, Object, Schema, TableLockMode};
use cottle_storage::disk::Directory;
use cottle_storage::{Endless, LockerId};
use cottle_types::Oid;

use super::{Characteristics, SqlTransaction, Transactional};
use crate::cluster::{Cluster, Superuser};
use crate::settings::ServerSettings;

fn open(folder: &tempfile::TempDir) -> Cluster {
    let settings = ServerSettings::new(&[("shared_buffers".into(), "16MB".into())]).unwrap();
    let disk = Arc::new(Directory::lock(&folder.path().join("data")).unwrap());
    Cluster::open(disk, settings, &Superuser::default(), Catalog::default()).unwrap()
}

fn begin(cluster: &Cluster, locker: u32) -> SqlTransaction {
    let storage = Arc::new(cluster.storage.connect(LockerId(locker), Arc::new(Endless)));
    let transaction = SqlTransaction::new(storage, cluster.databases().remove(0));
    transaction.begin(Characteristics::default());
    transaction.catch_up();
    transaction
}

fn try_lock(transaction: &SqlTransaction, object: Oid) -> bool {
    transaction.storage().lock_table(object.0.into(), TableLockMode::AccessExclusive, false).unwrap()
}

fn create_schema(cluster: &Cluster, transaction: &SqlTransaction, name: &str) -> Oid {
    let oid = cluster.store.new_oid().unwrap();
    assert!(try_lock(transaction, oid));
    transaction.change(Change::Put(Object::Schema(Arc::new(Schema::new(oid, name, BOOTSTRAP_ROLE)))));
    oid
}

fn sees(transaction: &SqlTransaction, object: Oid) -> bool {
    transaction.catch_up();
    transaction.catalog().object(object).is_some()
}

#[test]
fn another_thread_commits_it_with_its_locks_and_its_changes_to_the_catalog() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = &open(&folder);
    let (parted, observer) = (begin(cluster, 1), begin(cluster, 2));
    let kept = create_schema(cluster, &parted, "kept");
    let savepoint = parted.mark(0);
    let undone = create_schema(cluster, &parted, "undone");
    parted.roll_back_to(&savepoint).unwrap();
    assert!(!sees(&observer, kept) && !try_lock(&observer, kept));

    std::thread::scope(|scope| {
        scope.spawn(move || {
            let changes = parted.changes().to_vec();
            parted.commit(cluster, &changes, true).unwrap();
        });
    });
    assert!(sees(&observer, kept) && try_lock(&observer, kept));
    assert!(!sees(&observer, undone));
}

#[test]
fn another_thread_rolls_it_back() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = &open(&folder);
    let (parted, observer) = (begin(cluster, 1), begin(cluster, 2));
    let schema = create_schema(cluster, &parted, "undone");
    let parted = std::thread::spawn(move || parted.roll_back_all().map(|()| parted)).join().unwrap().unwrap();
    assert!(!sees(&parted, schema) && !sees(&observer, schema) && try_lock(&observer, schema));
}
