//! Notes what a statement needs. Nothing is refused here, since a plan serves until the catalog changes and a view may
//! be defined over what its maker cannot read: the server checks a plan's [`Demand`]s before it runs.

use cottle_catalog::{Demand, Privileges, Table};
use cottle_types::Oid;

use super::Binder;
use super::scope::Clause;
use super::target::Columns;
use crate::plan::ColumnId;

// The places outside any query where a statement's own text reads a table's columns.
pub(super) const CONFLICT_TARGET: &str = "a conflict target";
pub(super) const COPY_FILTER: &str = "COPY FROM WHERE conditions";

/// One of the relations that a write passes through.
pub(super) struct Guard {
    pub table: Oid,
    /// The owner of the view above it.
    pub role: Option<Oid>,
    /// For each column of a view, the one of the next relation that it shows. Empty for the relation at the bottom.
    pub beneath: Vec<Option<usize>>,
}

/// Whose privileges count under a view, if not the user's.
pub(super) fn acting_under(view: &Table) -> Option<Oid> {
    (!view.is_on("security_invoker")).then_some(view.owner)
}

#[derive(Default)]
pub(crate) struct Demands {
    pub all: Vec<Demand>,
    known: hashbrown::HashSet<Demand>,
    /// The owner of the view being expanded.
    acting: Option<Oid>,
    /// The view through which a write passes, while its own query is being bound.
    layer: Option<Oid>,
    /// What such views read beneath them. It counts only once the statement reads the view.
    waiting: Vec<(Oid, Demand)>,
}

impl Demands {
    pub fn add(&mut self, demand: Demand) {
        self.all.extend(self.known.insert(demand).then_some(demand));
        if demand.privilege == Privileges::SELECT && !self.waiting.is_empty() {
            let due: Vec<_> = self.waiting.extract_if(.., |(view, _)| *view == demand.object).collect();
            due.into_iter().for_each(|(_, beneath)| self.add(beneath));
        }
    }

    fn add_if_read(&mut self, view: Oid, demand: Demand) {
        match self.all.iter().any(|known| known.object == view && known.privilege == Privileges::SELECT) {
            true => self.add(demand),
            false => self.waiting.push((view, demand)),
        }
    }
}

impl Binder<'_> {
    /// With no column, the privilege on any will do.
    pub(super) fn demand(&mut self, table: Oid, privilege: Privileges, column: Option<usize>) {
        self.demands.add(Demand { role: self.demands.acting, object: table, privilege, column });
    }

    /// Of a write's target and of each relation beneath it. `column` is a position in the target.
    pub(super) fn demand_write(&mut self, columns: &Columns<'_>, privilege: Privileges, mut column: Option<usize>) {
        column.into_iter().for_each(|column| self.note_use((columns.guards[0].table, column)));
        for Guard { table, role, beneath } in &columns.guards {
            self.demands.add(Demand { role: *role, object: *table, privilege, column });
            column = column.and_then(|column| beneath.get(column).copied().unwrap_or(Some(column)));
        }
        columns.supplied.borrow_mut().extend(column.filter(|_| privilege != Privileges::SELECT));
    }

    /// Inside a view, too, it is the user who calls.
    pub(super) fn demand_call(&mut self, routine: Oid) {
        self.demands.add(Demand { role: None, object: routine, privilege: Privileges::EXECUTE, column: None });
    }

    /// For a column that the text names, in whatever clause and under whatever alias. So a column that stands for
    /// another must keep that one's `shown`.
    pub(super) fn demand_read(&mut self, column: ColumnId) {
        let facts = self.context.facts(column);
        match facts.shown {
            (_, 0) => {}
            (table, ..0) => self.demand_select(table, Demand::SYSTEM_COLUMN, facts.level),
            (table, number) => self.demand_select(table, number as usize - 1, facts.level),
        }
    }

    /// For a column of a relation in the query at `level`. A table's own checks, defaults and index keys read its
    /// columns freely.
    pub(super) fn demand_select(&mut self, table: Oid, column: usize, level: usize) {
        let is_stored = |place| ![CONFLICT_TARGET, COPY_FILTER].contains(&place);
        if self.levels.get(level).is_some_and(|it| matches!(it.clause, Clause::Standalone(place) if is_stored(place))) {
            return;
        }
        let demand =
            Demand { role: self.demands.acting, object: table, privilege: Privileges::SELECT, column: Some(column) };
        match self.demands.layer.filter(|_| level == 0) {
            Some(view) => self.demands.add_if_read(view, demand),
            None => self.demands.add(demand),
        }
    }

    /// Binds definitions that the plan needs only for its own bookkeeping, such as the keys of an index that it reads.
    pub(super) fn without_demands<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let demands = std::mem::take(&mut self.demands);
        let bound = bind(self);
        self.demands = demands;
        bound
    }

    /// Binds what lies under a view, with its owner's privileges unless it is `security_invoker`.
    pub(super) fn through_view<T>(&mut self, view: &Table, bind: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.demands.acting, acting_under(view));
        let layer = self.demands.layer.take();
        let bound = bind(self);
        (self.demands.acting, self.demands.layer) = (before, layer);
        bound
    }

    /// The same for a view through which a write passes.
    pub(super) fn through_layer<T>(&mut self, view: &Table, bind: impl FnOnce(&mut Self) -> T) -> T {
        self.through_view(view, |binder| {
            binder.demands.layer = Some(view.oid);
            bind(binder)
        })
    }
}
