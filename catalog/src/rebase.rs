//! Brings what others have committed into a transaction's private copy of the catalog.
//!
//! Snapshots share structure, so comparing two skips all that they have in common. The work is in proportion to what the
//! others changed, however many changes the copy holds.

use std::sync::Arc;

use cottle_types::Oid;
use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use crate::snapshot::Entry;
use crate::{Catalog, Change, Statistics, Version};

/// Each key whose value differs, in order, with its old value and its new one.
pub(crate) fn differences<'a, K: Ord, V: PartialEq>(
    old: &'a OrdMap<K, V>,
    new: &'a OrdMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    old.diff(new).map(|item| match item {
        DiffItem::Add(key, new) => (key, None, Some(new)),
        DiffItem::Update { old: (key, old), new: (_, new) } => (key, Some(old), Some(new)),
        DiffItem::Remove(key, old) => (key, Some(old), None),
    })
}

fn have_same_definition(this: Option<&Arc<Entry>>, that: Option<&Arc<Entry>>) -> bool {
    match (this, that) {
        (Some(this), Some(that)) => this.object.is(&that.object),
        _ => this.is_none() && that.is_none(),
    }
}

fn statistics(entry: Option<&Arc<Entry>>) -> Option<&Arc<Statistics>> {
    entry?.relation.as_ref()?.statistics.as_ref()
}

fn have_same_statistics(this: Option<&Arc<Entry>>, that: Option<&Arc<Entry>>) -> bool {
    statistics(this).map(Arc::as_ptr) == statistics(that).map(Arc::as_ptr)
}

impl Catalog {
    /// Makes this, which is `base` with some changes, into `committed` with the same changes. Locks keep two
    /// transactions off one definition, but both may have added to what hangs on one table.
    pub fn rebase(&mut self, base: &Catalog, committed: &Catalog) {
        let changed: Vec<_> = differences(&base.entries, &committed.entries).collect();
        let untouched: Vec<_> = changed.iter().filter(|(oid, old, _)| self.entries.get(*oid) == *old).collect();
        // In the order of their OIDs, tables come before what hangs on them.
        for &(oid, old, new) in &changed {
            if !have_same_definition(old, new) && have_same_definition(old, self.entries.get(oid)) {
                self.apply(&new.map_or(Change::Remove(Oid(*oid)), |new| Change::Put(new.object.clone())));
            }
            if let Some(fresh) = statistics(new)
                && !have_same_statistics(old, new)
                && have_same_statistics(old, self.entries.get(oid))
            {
                self.apply(&Change::Analyzed(fresh.clone()));
            }
        }
        // With the versions that everyone else sees, these keep the plans that everyone else has.
        self.entries.extend(untouched.into_iter().filter_map(|&(oid, _, new)| Some((*oid, new?.clone()))));
        self.access.rebase(&base.access, &committed.access);
        self.version = Version::fresh();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{AccessChange, Index, Membership, Object, PUBLIC, Role, Table, TableKind};

    fn table(oid: u32, name: &str) -> Change {
        let oids = [oid, oid + 1, oid + 2].map(Oid);
        Change::Put(Object::Table(Arc::new(Table::new(oids, PUBLIC, name, TableKind::Virtual))))
    }

    fn index(oid: u32, table: u32) -> Change {
        let index = Index { oid: Oid(oid), table: Oid(table), name: format!("i{oid}"), ..Index::default() };
        Change::Put(Object::Index(Arc::new(index)))
    }

    fn member_of(roles: &[u32], login: bool) -> Change {
        let grant = |&role: &u32| Membership {
            oid: Oid(role),
            role: Oid(role),
            grantor: Oid(10),
            admin: false,
            inherit: true,
            set: true,
        };
        let role = Role { memberships: roles.iter().map(grant).collect(), login, ..Role::new(Oid(7), "member") };
        Change::Access(AccessChange::Role(role.oid, Some(Arc::new(role))))
    }

    fn with(catalog: &Catalog, changes: &[Change]) -> Catalog {
        let mut changed = catalog.clone();
        changes.iter().for_each(|change| changed.apply(change));
        changed
    }

    #[test]
    fn both_sides_keep_their_indexes_on_one_table_and_names_may_be_exchanged() {
        let base = with(&Catalog::default(), &[table(100, "a"), table(200, "b"), index(300, 100)]);
        let mut ours = with(&base, &[index(400, 100)]);
        let committed = with(&base, &[table(100, "b"), table(200, "a"), Change::Remove(Oid(300)), index(500, 100)]);
        ours.rebase(&base, &committed);
        let indexes: Vec<u32> = ours.relation(Oid(100)).unwrap().indexes.iter().map(|index| index.oid.0).collect();
        assert_eq!(indexes, [400, 500]);
        assert_eq!(["a", "b"].map(|name| ours.named(PUBLIC, name).unwrap().oid().0), [200, 100]);
        assert_eq!(ours.version_of(Oid(200)), committed.version_of(Oid(200)));
        assert_ne!(ours.version_of(Oid(100)), committed.version_of(Oid(100)));
    }

    #[test]
    fn a_transactions_own_changes_are_not_applied_again() {
        let base = with(&Catalog::default(), &[table(100, "a")]);
        let mut ours = with(&base, &[table(200, "b")]);
        let version = ours.version_of(Oid(200));
        ours.rebase(&base, &with(&base, &[table(300, "c")]));
        assert_eq!((ours.version_of(Oid(200)), ours.objects().count()), (version, 3));
    }

    #[test]
    fn a_role_takes_the_grants_and_revocations_of_both_sides() {
        let base = with(&Catalog::default(), &[member_of(&[1, 2, 3], false)]);
        let mut ours = with(&base, &[member_of(&[2, 3, 4], false)]);
        ours.rebase(&base, &with(&base, &[member_of(&[1, 3, 5], true)]));
        let role = ours.role_named("member").unwrap();
        assert_eq!(role.memberships.iter().map(|grant| grant.role.0).collect::<Vec<_>>(), [5, 3, 4]);
        assert!(role.login);
    }
}
