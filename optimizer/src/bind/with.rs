//! WITH: common tables, and the references to them.

use cottle_parser::syntax::{self, Body, CommonTable, Name};
use cottle_types::{Result, bail, error};

use super::scope::Range;
use super::{Binder, Bound};
use crate::logical::{Logical, Subtree};
use crate::plan::{ColumnId, CommonId};

/// The most common tables in a statement that are not merged into their readers. Each makes the tree one level deeper.
const MAX_SEPARATE: usize = 2000;

/// A common table by its level, and its index there.
#[derive(Clone, Copy)]
pub(super) struct CommonPlace(usize, usize);

/// Those of one WITH.
#[derive(Default)]
pub(super) struct CommonTables<'a> {
    entries: Vec<CommonEntry<'a>>,
    by_name: hashbrown::HashMap<&'a str, usize>,
    /// In WITH RECURSIVE, the one that is being bound.
    defining: Option<usize>,
}

pub(super) struct CommonEntry<'a> {
    pub syntax: &'a CommonTable,
    pub id: CommonId,
    pub state: State<'a>,
    /// Its definition waits for that of a later table in the same WITH RECURSIVE.
    waiting: bool,
}

pub(super) enum State<'a> {
    /// In WITH RECURSIVE a table may be named before its turn, and is then bound at once.
    Pending,
    Binding,
    /// The step of its recursion is being bound, and may read the previous round.
    Stepping(Round<'a>),
    Bound(Definition<'a>),
}

pub(super) struct Round<'a> {
    pub names: Vec<&'a str>,
    /// Columns like the table's: the named ones, then those that SEARCH and CYCLE add.
    pub columns: Vec<ColumnId>,
    /// The columns of the step's reference, once it has one.
    pub read: Option<Vec<ColumnId>>,
}

pub(super) struct Definition<'a> {
    names: Vec<&'a str>,
    tree: Subtree,
    references: usize,
    outer_references: Vec<ColumnId>,
    /// It reads the rounds of a recursion that encloses it.
    changing: bool,
    /// Definitions are numbered as they are finished, so each comes after those that it reads.
    finished: usize,
}

impl<'a> Binder<'a> {
    pub(super) fn common(&mut self, CommonPlace(level, index): CommonPlace) -> &mut CommonEntry<'a> {
        &mut self.levels[level].common.entries[index]
    }

    pub(super) fn open_with(&mut self, with: &'a syntax::With) -> Result<()> {
        let depth = self.depth();
        for syntax in &with.tables {
            if self.level().common.by_name.contains_key(&*syntax.name) {
                return Err(error!(DUPLICATE_ALIAS, "WITH query name \"{}\" specified more than once", syntax.name)
                    .at(syntax.position));
            }
            self.common_tables += 1;
            let id = CommonId(self.common_tables - 1);
            let state = if with.recursive { State::Pending } else { State::Bound(self.definition(syntax, None)?) };
            let tables = &mut self.level().common;
            tables.by_name.insert(&syntax.name, tables.entries.len());
            tables.entries.push(CommonEntry { syntax, id, state, waiting: false });
        }
        (0..with.tables.len()).try_for_each(|index| self.define(CommonPlace(depth, index)))
    }

    /// Binds a table of WITH RECURSIVE, in the scope of its own level, unless that is done.
    fn define(&mut self, place: CommonPlace) -> Result<()> {
        if !matches!(self.common(place).state, State::Pending) {
            return Ok(());
        }
        let inner = self.levels.split_off(place.0 + 1);
        let asker = self.level().common.defining.replace(place.1).map(|index| CommonPlace(place.0, index));
        asker.into_iter().for_each(|asker| self.common(asker).waiting = true);
        self.common(place).state = State::Binding;
        let syntax = self.common(place).syntax;
        let definition = self.definition(syntax, Some(place));
        asker.into_iter().for_each(|asker| self.common(asker).waiting = false);
        self.levels[place.0].common.defining = asker.map(|asker| asker.1);
        self.levels.extend(inner);
        self.common(place).state = State::Bound(definition?);
        Ok(())
    }

    fn definition(&mut self, syntax: &'a CommonTable, own: Option<CommonPlace>) -> Result<Definition<'a>> {
        if syntax.query.is_write() && (self.depth() > 0 || !self.views.is_empty()) {
            let error = error!(
                FEATURE_NOT_SUPPORTED,
                "WITH clause containing a data-modifying statement must be at the top level"
            );
            return Err(error.at(syntax.position));
        }
        let reads = self.round_reads;
        let mut bound = self.defining(&syntax.query, None, own)?;
        self.resolve_outputs(&mut bound)?;
        let recursive =
            own.is_some_and(|own| matches!(&self.common(own).state, State::Stepping(round) if round.read.is_some()));
        if !recursive && (syntax.search.is_some() || syntax.cycle.is_some()) {
            return Err(
                error!(SYNTAX_ERROR, "SEARCH and CYCLE need a WITH query that is recursive").at(syntax.position)
            );
        }
        // Its own rounds are no concern of the queries around it.
        self.round_reads -= usize::from(recursive);
        let names = column_names(syntax, &bound)?;
        let mut tree = self.finish(bound);
        let outer_references = tree.root.free_columns().iter().collect();
        self.common_tables += 1;
        Ok(Definition {
            names,
            tree,
            references: 0,
            outer_references,
            changing: self.round_reads != reads,
            finished: self.common_tables,
        })
    }

    /// A scan of the common table that `name` means, if it means one.
    pub(super) fn common_table(&mut self, name: &'a Name) -> Result<Option<(Logical, Range<'a>)>> {
        let find = |(level, entries): (usize, &super::scope::Level)| {
            entries.common.by_name.get(&*name.name).map(|&index| CommonPlace(level, index))
        };
        let Some(place) = self.levels.iter().enumerate().rev().find_map(find).filter(|_| name.schema.is_none()) else {
            return Ok(None);
        };
        self.define(place)?;
        let entry = &mut self.levels[place.0].common.entries[place.1];
        let (table, name) = (entry.id, &name.name);
        let mut copy = |like: &[ColumnId]| -> Vec<_> {
            like.iter().map(|column| self.context.column_for(&self.context.read(*column))).collect()
        };
        let (names, columns, depends) = match &mut entry.state {
            _ if entry.waiting => {
                bail!(FEATURE_NOT_SUPPORTED, "mutual recursion between WITH items is not implemented")
            }
            State::Pending | State::Binding => {
                bail!(
                    INVALID_RECURSION,
                    "query \"{name}\" may read itself only in the last term of its UNION, which must be a query"
                )
            }
            State::Stepping(Round { read: Some(_), .. }) => {
                bail!(INVALID_RECURSION, "recursive reference to query \"{name}\" must not appear more than once")
            }
            State::Stepping(round) => (round.names.clone(), round.read.insert(copy(&round.columns)).clone(), None),
            State::Bound(_) if lacks_returning(&entry.syntax.query) => {
                bail!(FEATURE_NOT_SUPPORTED, "WITH query \"{name}\" does not have a RETURNING clause")
            }
            State::Bound(definition) => {
                definition.references += 1;
                self.round_reads += usize::from(definition.changing);
                (definition.names.clone(), copy(&definition.tree.output), Some(definition.outer_references.clone()))
            }
        };
        if depends.is_none() {
            self.round_reads += 1;
            self.level().reads_own_rows = true;
        }
        let range = Range {
            alias: Some(name),
            columns: names.into_iter().zip(columns.iter().copied()).collect(),
            ..Range::default()
        };
        let depends = depends.into_iter().flatten().map(|column| self.context.read(column)).collect();
        Ok(Some((Logical::CommonScan { table, name: name.clone(), columns, depends }, range)))
    }

    /// Puts the level's common tables around its query. One that is read once is planned where it is read, so that
    /// predicates reach it; one that is never read and writes nothing is dropped.
    pub(super) fn close_with(&mut self, mut bound: Bound<'a>) -> Result<Bound<'a>> {
        let entries = std::mem::take(&mut self.level().common).entries.into_iter();
        let mut tables: Vec<_> = entries
            .filter_map(|entry| match entry.state {
                State::Bound(definition) => Some((entry.syntax, entry.id, definition)),
                _ => None,
            })
            .collect();
        tables.sort_by_key(|(.., definition)| std::cmp::Reverse(definition.finished));
        for (syntax, table, Definition { mut tree, references, outer_references, changing, .. }) in tables {
            let writes = syntax.query.is_write();
            let movable = syntax.materialized != Some(true) && outer_references.is_empty() && !changing;
            if references == 1 && movable && !tree.root.is_volatile() && !super::recursion::is_recursive(&mut tree.root)
            {
                self.context.derived_tables.push(tree.root.columns());
                self.context.inlined.insert(table, tree);
            } else if references > 0 || writes {
                self.separate_tables += 1;
                if self.separate_tables > MAX_SEPARATE {
                    bail!(STATEMENT_TOO_COMPLEX, "a statement can materialize at most {MAX_SEPARATE} WITH queries");
                }
                if bound.outputs.iter().any(|output| !output.expr.is_leaf()) {
                    bound = self.settle_outputs(bound);
                }
                let (name, input) = (syntax.name.clone(), Box::new(bound.root));
                bound.root = Logical::With { table, name, definition: Box::new(tree), writes, input };
            }
        }
        Ok(bound)
    }
}

fn lacks_returning(query: &syntax::Query) -> bool {
    match &query.body {
        Body::Insert(insert) => insert.returning.items.is_empty(),
        Body::Update(update) => update.returning.items.is_empty(),
        Body::Delete(delete) => delete.returning.items.is_empty(),
        Body::Merge(merge) => merge.returning.items.is_empty(),
        _ => false,
    }
}

/// The names that a common table declares, then those of its query's further outputs.
pub(super) fn column_names<'a>(syntax: &'a CommonTable, bound: &Bound<'a>) -> Result<Vec<&'a str>> {
    let (available, named) = (bound.outputs.len(), syntax.columns.len());
    if named > available {
        let message =
            format!("WITH query \"{}\" has {available} columns available but {named} columns specified", syntax.name);
        return Err(error!(INVALID_COLUMN_REFERENCE, "{message}").at(syntax.position));
    }
    Ok(syntax
        .columns
        .iter()
        .map(String::as_str)
        .chain(bound.outputs[named..].iter().map(|output| output.name))
        .collect())
}
