//! The names by which the items of FROM and their columns go.
//!
//! The text knows a relation's columns as they were when it was stored. Since then some may have been renamed, added or
//! dropped, and a subquery or a join may have two of one name. An item gets a list of aliases wherever that is needed
//! for each name to mean one column, and for each join to match the columns that it did.

use cottle_catalog::Object;
use cottle_parser::syntax::{FromItem, JoinCondition, Name, Source};

use super::Printer;
use crate::bind::{ColumnNote, ItemId, column_name};

/// A table or the like in FROM.
#[derive(Clone, Default)]
pub(super) struct Named {
    /// A write's target and the versions of its row have none.
    pub item: Option<ItemId>,
    pub written: String,
    pub printed: String,
    /// The printed name of each column that the text knows.
    pub columns: Vec<String>,
    /// Those columns' names in the text, if they are also the names of the fields of the item's row.
    pub fields: Vec<String>,
    /// The list of aliases that gives the columns those names, if one is needed.
    pub aliases: Vec<String>,
}

/// A column of an item of FROM.
#[derive(Clone)]
struct Slot {
    /// Its name in the text, which does not know a column that was added later.
    written: Option<String>,
    /// Its name in what is printed. A column that was dropped has none.
    printed: Option<String>,
}

/// The first of `name`, `name_1`, `name_2` and so on that is free, cut to the length of a name.
fn free_name(name: &str, is_free: impl Fn(&str) -> bool) -> String {
    let numbered = (1..).map(|number| {
        let suffix = format!("_{number}");
        format!("{}{suffix}", &name[..name.floor_char_boundary(cottle_parser::MAX_NAME_BYTES - suffix.len())])
    });
    [name.to_owned()].into_iter().chain(numbered).find(|name| is_free(name)).unwrap_or_default()
}

impl<'p> Printer<'p> {
    pub(super) fn relation(&self, name: &Name) -> Option<&'p Object> {
        if name.schema.is_none() && self.common_tables.iter().any(|(it, is_visible)| *is_visible && *it == name.name) {
            return None;
        }
        match self.sql.objects.iter().find(|pin| pin.is(name.schema.as_deref(), &name.name)) {
            Some(pin) => self.resolver.object(pin.oid),
            None => self.resolver.find(name.schema.as_deref().or(Some("pg_catalog")), &name.name),
        }
    }

    /// A write's target is never a common table.
    pub(super) fn for_target<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let hidden = self.common_tables.iter().map(|(name, _)| (name.clone(), false)).collect();
        let visible = std::mem::replace(&mut self.common_tables, hidden);
        let result = work(self);
        self.common_tables = visible;
        result
    }

    /// Names a query's items. The caller ends the scope.
    pub(super) fn open_scope(&mut self, target: Option<&FromItem>, from: &[FromItem]) {
        self.qualifies = !self.scopes.is_empty() || !matches!(from, [only] if !matches!(only.source, Source::Join(_)));
        self.scopes.push(Vec::new());
        let mut pending: Vec<_> = from.iter().collect();
        while let Some(item) = pending.pop() {
            if let Source::Join(join) = &item.source {
                self.join_names.extend_from_slice(self.notes.common_columns(join).unwrap_or_default());
                pending.extend([&join.left, &join.right]);
            }
        }
        if let Some(target @ FromItem { source: Source::Table(name), .. }) = target {
            self.for_target(|printer| printer.add_name(None, target, &name.name, Named::default()));
        }
        for item in from {
            self.name_item(item);
        }
    }

    /// Brings an item into scope under a name that no enclosing query has.
    fn add_name(&mut self, id: Option<ItemId>, item: &FromItem, own: &str, columns: Named) {
        let (written, wanted) = match (&item.alias, &item.source) {
            (Some(alias), _) => (&*alias.name, &*alias.name),
            (None, Source::Table(name) | Source::Sampled(name, _)) => {
                (own, self.relation(name).map_or(own, Object::name))
            }
            (None, _) => (own, own),
        };
        let printed = free_name(wanted, |name| self.scopes.iter().flatten().all(|named| named.printed != name));
        if let Some(scope) = self.scopes.last_mut() {
            scope.push(Named { item: id, written: written.into(), printed, ..columns });
        }
    }

    /// Names an item and those within it, and gives its columns.
    fn name_item(&mut self, item: &FromItem) -> Vec<Slot> {
        let as_bound = || {
            let slot =
                |name: &String| Slot { written: Some(name.clone()), printed: (!name.is_empty()).then(|| name.clone()) };
            self.notes.names_of(item).iter().map(slot).collect()
        };
        let (own, mut slots): (&str, Vec<Slot>) = match &item.source {
            Source::Table(name) | Source::Sampled(name, _) => {
                (&name.name, self.relation(name).and_then(|it| self.relation_slots(it)).unwrap_or_else(as_bound))
            }
            Source::Functions { functions, .. } => {
                let mut slots: Vec<Slot> = as_bound();
                for (position, name) in self.notes.added_to(&functions[0]).iter().rev() {
                    slots.insert(slots.len().min(*position), Slot { written: None, printed: Some(name.clone()) });
                }
                (column_name(&functions[0].call, None), slots)
            }
            Source::Subquery { .. } => ("unnamed_subquery", as_bound()),
            Source::Json(_) => ("json_table", as_bound()),
            Source::Join(join) => {
                let common = self.notes.common_columns(join).unwrap_or_default();
                let sides = [self.name_item(&join.left), self.name_item(&join.right)].concat();
                let matched =
                    common.iter().map(|name| Slot { written: Some(name.clone()), printed: Some(name.clone()) });
                let others =
                    sides.into_iter().filter(|slot| slot.written.as_ref().is_none_or(|it| !common.contains(it)));
                let slots = matched.chain(others).collect();
                if let JoinCondition::Using { alias: Some(alias), .. } = &join.condition
                    && item.alias.is_none()
                {
                    self.add_name(Some(ItemId::of(item)), item, alias, Named::default());
                }
                if item.alias.is_none() {
                    return slots;
                }
                ("", slots)
            }
        };
        let printed =
            |slots: &[Slot]| -> Vec<String> { slots.iter().filter_map(|slot| slot.printed.clone()).collect() };
        let own_names = printed(&slots);
        let given = item.alias.as_ref().map_or(&[][..], |alias| &alias.columns);
        self.choose_names(&mut slots, given);
        let mut aliases = printed(&slots);
        if matches!(item.source, Source::Functions { .. }) {
            // Columns that were added at the end are left out, unless one needs another name.
            let listed = aliases.len() - slots.iter().rev().take_while(|slot| slot.written.is_none()).count();
            if aliases[listed..] == own_names[listed..] {
                aliases.truncate(listed);
            }
        } else if aliases == own_names && given.is_empty() {
            aliases.clear();
        }
        let known = slots.iter().filter(|slot| slot.written.is_some());
        let columns = known.map(|slot| slot.printed.clone().unwrap_or_default()).collect();
        let fields = slots.iter().filter(|_| given.is_empty()).filter_map(|slot| slot.written.clone()).collect();
        self.add_name(Some(ItemId::of(item)), item, own, Named { columns, fields, aliases, ..Named::default() });
        slots
    }

    fn relation_slots(&self, relation: &Object) -> Option<Vec<Slot>> {
        let known = self.sql.column_names(relation.oid());
        let slot = |(position, column): (usize, &cottle_catalog::TableColumn)| {
            let printed = (!column.dropped).then(|| column.name.clone());
            let written =
                known.map_or(printed.clone(), |names| names.get(position).filter(|it| !it.is_empty()).cloned());
            Slot { written, printed }
        };
        Some(relation.columns()?.iter().enumerate().map(slot).collect())
    }

    /// Applies the aliases that the text gives, and makes the printed names distinct.
    fn choose_names(&self, slots: &mut [Slot], given: &[String]) {
        for (slot, alias) in slots.iter_mut().filter(|slot| slot.written.is_some()).zip(given) {
            slot.written = Some(alias.clone());
            slot.printed = slot.printed.as_ref().map(|_| alias.clone());
        }
        let is_matched = |slot: &Slot| slot.written.as_ref().is_some_and(|name| self.join_names.contains(name));
        for slot in slots.iter_mut().filter(|slot| slot.printed.is_some() && is_matched(slot)) {
            slot.printed.clone_from(&slot.written);
        }
        let wanted: Vec<_> = slots.iter().filter_map(|slot| slot.printed.clone()).collect();
        let mut taken = hashbrown::HashSet::new();
        for slot in slots {
            let may_match = is_matched(slot);
            let Some(name) = &mut slot.printed else { continue };
            let is_free = |other: &str| {
                let is_own = other == name;
                !taken.contains(other)
                    && (is_own || wanted.iter().all(|it| it != other))
                    && ((is_own && may_match) || self.join_names.iter().all(|it| it != other))
            };
            *name = free_name(name, is_free);
            taken.insert(name.clone());
        }
    }

    /// The innermost item that the text calls so.
    pub(super) fn range_named(&self, written: &str) -> Option<&Named> {
        self.scopes.iter().rev().flatten().find(|named| named.written == written)
    }

    /// The printed names of a column's item, if it needs to have one, and of the column.
    pub(super) fn column_names(&self, column: &ColumnNote) -> (Option<String>, String) {
        let placed = column.place.and_then(|(item, index)| {
            let named = self.scopes.iter().flatten().find(|named| named.item == Some(item))?;
            Some((Some(named.printed.clone()), named.columns.get(index)?.clone()))
        });
        placed.unwrap_or_else(|| {
            let named = column.range.as_ref().and_then(|range| self.range_named(range));
            (named.map(|named| named.printed.clone()), column.present.clone())
        })
    }
}
