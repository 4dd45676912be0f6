//! What the binder found out about each piece of syntax, for printing stored text as PostgreSQL would.

use hashbrown::HashMap;

use cottle_parser::syntax;
use cottle_types::{Oid, Result};

use super::Binder;
use super::scope::Range;
use crate::plan::{ColumnId, Expr};

pub(crate) struct Note {
    pub bound: Expr,
    /// What its context made of it, if that is of another type.
    pub converted: Option<Expr>,
    /// Whether its context has asked for a type, be it its own.
    is_settled: bool,
    /// The column that it names.
    pub column: Option<ColumnNote>,
    /// The routine that it calls.
    pub routine: Option<Oid>,
    pub disguise: Option<Disguise>,
}

/// What `name(value)` or `value.name` turned out to be, where that is not what it looks like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Disguise {
    Field,
    Cast,
    Call,
}

/// One of the values that a star stands for.
pub(crate) struct Expanded {
    pub name: String,
    pub bound: Expr,
    pub column: Option<ColumnNote>,
}

/// Tells one item of FROM from the others in the same text.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ItemId(usize);

impl ItemId {
    pub fn of(item: &syntax::FromItem) -> Self {
        Self(address(item))
    }
}

#[derive(Clone)]
pub(crate) struct ColumnNote {
    /// The name of its range as written.
    pub range: Option<String>,
    /// The item of FROM that has it, and its place among the columns that the text knows that to have.
    pub place: Option<(ItemId, usize)>,
    /// Its name now.
    pub present: String,
}

/// Notes by the address of their syntax.
#[derive(Default)]
pub(crate) struct Notes {
    notes: HashMap<usize, Note>,
    /// The expressions that are bound but whose parents are not.
    open: Vec<usize>,
    /// Where in `open` the operands of the expression being bound start.
    siblings: usize,
    routine: Option<Oid>,
    disguise: Option<Disguise>,
    stars: HashMap<usize, Vec<Expanded>>,
    /// The columns of each item of FROM before any aliases. The name of one that has been dropped since is empty.
    items: HashMap<ItemId, Vec<String>>,
    /// The columns that an item's functions have gained since, by its first function. Each comes with the number of
    /// known columns before it.
    added: HashMap<usize, Vec<(usize, String)>>,
    /// The columns that a join matches by name.
    joins: HashMap<usize, Vec<String>>,
    /// How many values an insert gives, by its list of columns.
    widths: HashMap<usize, usize>,
}

fn address<T>(syntax: &T) -> usize {
    std::ptr::from_ref(syntax).addr()
}

impl Notes {
    pub fn of(&self, syntax: &syntax::Expr) -> Option<&Note> {
        self.notes.get(&address(syntax))
    }

    pub fn expansion(&self, star: &syntax::Expr) -> Option<&[Expanded]> {
        self.stars.get(&address(star)).map(Vec::as_slice)
    }

    pub fn names_of(&self, item: &syntax::FromItem) -> &[String] {
        self.items.get(&ItemId::of(item)).map_or(&[], Vec::as_slice)
    }

    /// The columns that the item which starts with `first` has gained, each with the number of known ones before it.
    pub fn added_to(&self, first: &syntax::TableFunction) -> &[(usize, String)] {
        self.added.get(&address(first)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn gains(&mut self, first: &syntax::TableFunction, added: Vec<(usize, String)>) {
        self.added.insert(address(first), added);
    }

    pub fn common_columns(&self, join: &syntax::Join) -> Option<&[String]> {
        self.joins.get(&address(join)).map(Vec::as_slice)
    }

    pub(super) fn gives(&mut self, item: &syntax::FromItem, range: &Range) {
        self.items.insert(ItemId::of(item), range.columns.iter().map(|(name, _)| (*name).into()).collect());
    }

    pub(super) fn matches(&mut self, join: &syntax::Join, names: &[&str]) {
        self.joins.insert(address(join), names.iter().map(|name| (*name).into()).collect());
    }

    pub fn width_of(&self, listed: &Vec<syntax::TargetColumn>) -> usize {
        self.widths.get(&address(listed)).copied().unwrap_or(0)
    }

    pub(super) fn inserts(&mut self, listed: &Vec<syntax::TargetColumn>, width: usize) {
        self.widths.insert(address(listed), width);
    }

    pub(super) fn calls(&mut self, routine: Oid) {
        self.routine = Some(routine);
    }

    /// Conversions come by value and in order, so the operand is the first of its equal siblings not yet asked for.
    pub(super) fn converted(&mut self, from: &Expr, to: &Expr) {
        let is_it = |key: &&usize| self.notes[*key].converted.is_none() && self.notes[*key].bound == *from;
        let found = self.open[self.siblings..].iter().filter(is_it).min_by_key(|key| self.notes[*key].is_settled);
        if let Some(note) = found.copied().and_then(|key| self.notes.get_mut(&key)) {
            note.is_settled = true;
            note.converted = (from.ty != to.ty).then(|| to.clone());
        }
    }
}

impl<'a> Binder<'a> {
    /// Notes what the expression that is being bound really is, once its operand is bound.
    pub(super) fn note_disguise(&mut self, disguise: Disguise) {
        self.notes.iter_mut().for_each(|notes| notes.disguise = Some(disguise));
    }

    /// Keeps the conversions that `bind` makes from being taken for those of equal expressions bound before.
    pub(super) fn apart<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.notes.as_mut().map_or(0, |notes| std::mem::replace(&mut notes.siblings, notes.open.len()));
        let bound = bind(self);
        if let Some(notes) = &mut self.notes {
            notes.open.truncate(std::mem::replace(&mut notes.siblings, outer));
        }
        bound
    }

    #[cold]
    pub(super) fn noting(
        &mut self,
        syntax: &'a syntax::Expr,
        bind: fn(&mut Self, &'a syntax::Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        let bound = self.apart(|binder| bind(binder, syntax))?;
        let column = match &syntax.kind {
            syntax::ExprKind::Column(parts) => {
                parts.split_last().and_then(|(name, qualifier)| self.describe_column(qualifier, name, &bound))
            }
            _ => None,
        };
        if let Some(notes) = &mut self.notes {
            notes.open.push(address(syntax));
            let (routine, disguise) = (notes.routine.take(), notes.disguise.take());
            let note = Note { bound: bound.clone(), converted: None, is_settled: false, column, routine, disguise };
            notes.notes.insert(address(syntax), note);
        }
        Ok(bound)
    }

    pub(super) fn note_star(&mut self, star: &syntax::Expr, fields: &[(&str, Expr)]) {
        if self.notes.is_none() {
            return;
        }
        let expanded = |(name, bound): &(&str, Expr)| Expanded {
            name: (*name).into(),
            bound: bound.clone(),
            column: match &star.kind {
                syntax::ExprKind::Star(qualifier) => self.describe_column(qualifier, name, bound),
                _ => None,
            },
        };
        let all = fields.iter().map(expanded).collect();
        if let Some(notes) = &mut self.notes {
            notes.stars.insert(address(star), all);
        }
    }

    fn describe_column(&self, qualifier: &[String], name: &str, bound: &Expr) -> Option<ColumnNote> {
        let id = bound.as_column()?;
        let holds = |range: &&Range<'a>| {
            range.columns.contains(&(name, id)) && qualifier.last().is_none_or(|alias| range.alias == Some(alias))
        };
        let level = self.levels.iter().rev().find(|level| level.visible().iter().any(|range| holds(&range)))?;
        let range = level.visible().iter().filter(holds).find(|range| range.alias.is_some() || range.item.is_some());
        Some(ColumnNote {
            range: range.and_then(|range| Some(range.alias?.into())),
            place: range.and_then(|range| range.item.zip(range.columns.iter().position(|it| *it == (name, id)))),
            present: range.and_then(|range| self.present_name(range, id, name)).unwrap_or(name).into(),
        })
    }

    /// The name that a relation's column has now, unless the text gave it an alias.
    fn present_name(&self, range: &Range<'a>, id: ColumnId, written: &str) -> Option<&'a str> {
        let table = &range.relation?.table;
        let (position, column) =
            table.live_columns().nth(range.whole.as_ref()?.iter().position(|other| *other == id)?)?;
        (self.pinned?.column_names(table.oid)?.get(position)? == written).then_some(&column.name)
    }
}
