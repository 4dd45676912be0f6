//! Queries and expressions as the catalog keeps them.

use cottle_types::{Oid, Type, Value};

/// SQL text as its author wrote it, with what its names meant at the time. The binder reads the text again for each
/// plan and takes the names from here, so no rename, new column or search path changes its meaning.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sql {
    pub text: String,
    /// Relations and types. A name that is not here is looked for in `pg_catalog`, or in the schema that it gives.
    pub objects: Vec<PinnedName>,
    /// Routines, operators and casts. A name comes once for each of its overloads that the text calls.
    pub routines: Vec<PinnedName>,
    /// For each relation or composite type, its columns' names by position. That of a dropped one is empty.
    pub columns: Vec<(Oid, Vec<String>)>,
    pub constants: Vec<PinnedConstant>,
    /// What it cannot do without.
    pub uses: Vec<Reference>,
    /// In the body of a routine that has been renamed, the name by which the text qualifies its parameters.
    pub routine_name: Option<String>,
    /// False for text of format 1, in which COLLATE decided nothing, and still does not.
    pub heeds_collations: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PinnedName {
    pub schema: Option<String>,
    pub name: String,
    pub oid: Oid,
}

/// A literal whose value depends on the catalog, the settings or the clock.
#[derive(Clone, Debug, PartialEq)]
pub struct PinnedConstant {
    pub ty: Type,
    pub text: String,
    pub value: Value,
    /// For an interval, the modifier by which its text was read. Constants from format 1 have none.
    pub typmod: Option<i32>,
}

/// An object, or one of its columns by position. A type is named by its own OID, which for a row type or an array
/// is not that of the object that defines it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub object: Oid,
    pub column: Option<usize>,
}

impl From<Oid> for Reference {
    fn from(object: Oid) -> Self {
        Self { object, column: None }
    }
}

impl From<(Oid, usize)> for Reference {
    fn from((object, column): (Oid, usize)) -> Self {
        Self { object, column: Some(column) }
    }
}

impl PinnedName {
    /// In the place of a routine's name, marks a cast.
    pub const CAST: &str = "\0cast";

    pub fn is(&self, schema: Option<&str>, name: &str) -> bool {
        self.name == name && self.schema.as_deref() == schema
    }
}

impl Sql {
    /// Text that names only what is built in.
    pub fn plain(text: impl Into<String>) -> Self {
        Self { text: text.into(), heeds_collations: true, ..Self::default() }
    }

    pub fn column_names(&self, relation: Oid) -> Option<&[String]> {
        self.columns.iter().find(|(oid, _)| *oid == relation).map(|(_, names)| &names[..])
    }

    /// The positions of the columns of `relation` that it reads.
    pub fn columns_used(&self, relation: Oid) -> impl Iterator<Item = usize> {
        self.uses.iter().filter(move |used| used.object == relation).filter_map(|used| used.column)
    }

    /// The same over a copy of a table. `positions` gives, for each column of the original, its place in the copy.
    pub fn moved(&self, from: Oid, to: Oid, positions: &[Option<usize>]) -> Self {
        let mut moved = self.clone();
        for (relation, names) in moved.columns.iter_mut().filter(|(relation, _)| *relation == from) {
            let mut placed = vec![String::new(); positions.iter().flatten().max().map_or(0, |last| last + 1)];
            for (name, position) in names.drain(..).zip(positions) {
                if let Some(position) = position {
                    placed[*position] = name;
                }
            }
            (*relation, *names) = (to, placed);
        }
        for used in moved.uses.iter_mut().filter(|used| used.object == from && used.column.is_some()) {
            *used = Reference { object: to, column: used.column.and_then(|column| positions[column]) };
        }
        moved
    }
}
