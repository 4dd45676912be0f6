//! What each object cannot do without. It is worked out from the definitions, and so is never out of step with them.

use cottle_types::{Oid, Type};

use crate::*;

/// A part of an object that can be dropped by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Whole,
    Column(usize),
    /// The default or generation expression of the column at this position. A domain's is at zero.
    Default(usize),
    /// The CHECK constraint with this OID.
    Check(Oid),
    /// The query of a view, which does not outlive it.
    Query,
}

/// `pg_depend.deptype`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strength {
    /// Dropping the other takes CASCADE.
    Normal,
    /// It goes with the other without a word.
    Automatic,
    /// The same, and it cannot be dropped alone.
    Internal,
    /// The same, for a member of an extension.
    Extension,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dependence {
    pub part: Part,
    pub on: Reference,
    pub strength: Strength,
}

#[derive(Default)]
struct Dependences(Vec<Dependence>);

impl Dependences {
    fn add(&mut self, part: Part, on: impl Into<Reference>, strength: Strength) {
        let dependence = Dependence { part, on: on.into(), strength };
        if !is_built_in(dependence.on.object)
            && !self.0.iter().rev().take_while(|known| known.part == part).any(|known| *known == dependence)
        {
            self.0.push(dependence);
        }
    }

    fn on_type(&mut self, part: Part, ty: Type) {
        self.add(part, ty.oid, Strength::Normal);
    }

    fn on_collation(&mut self, part: Part, collation: Option<Oid>) {
        collation.into_iter().for_each(|collation| self.add(part, collation, Strength::Normal));
    }

    /// What it reads of its `own` table takes it along when it is dropped.
    fn on_sql<'a>(&mut self, part: Part, sql: impl IntoIterator<Item = &'a Sql>, own: Option<Oid>) {
        for used in sql.into_iter().flat_map(|sql| &sql.uses) {
            self.add(part, *used, if Some(used.object) == own { Strength::Automatic } else { Strength::Normal });
        }
    }

    fn on_columns(&mut self, table: Oid, columns: impl IntoIterator<Item = usize>, strength: Strength) {
        columns.into_iter().for_each(|column| self.add(Part::Whole, (table, column), strength));
    }

    fn of_columns(&mut self, columns: &[TableColumn]) {
        for (position, column) in columns.iter().enumerate().filter(|(_, column)| !column.dropped) {
            self.on_type(Part::Column(position), column.ty);
            self.on_collation(Part::Column(position), column.collation);
            let default = column.default.as_ref().filter(|_| !column.generation.is_identity());
            self.on_sql(Part::Default(position), default, None);
        }
    }

    fn of_checks(&mut self, checks: &[Check], own: Oid) {
        checks.iter().for_each(|check| self.on_sql(Part::Check(check.oid), [&check.expression], Some(own)));
    }
}

impl Object {
    /// All that it or a part of it depends on, except what is built in.
    pub fn dependences(&self) -> Vec<Dependence> {
        use {Part::Whole, Strength::*};
        let mut all = Dependences::default();
        match self.table() {
            Some(table) => all.add(Whole, table, Automatic),
            None => all.add(Whole, self.schema(), Normal),
        }
        match self {
            Self::Schema(_) | Self::Extension(_) | Self::Collation(_) => {}
            Self::Table(table) => {
                all.of_columns(&table.columns);
                all.of_checks(&table.checks, table.oid);
                all.on_sql(Part::Query, table.query(), None);
            }
            Self::Index(index) => {
                let columns = index.keys.iter().filter_map(IndexKey::column).chain(index.included.iter().copied());
                all.on_columns(index.table, columns, Automatic);
                index.keys.iter().flat_map(|key| key.defined_class).for_each(|class| all.add(Whole, class, Normal));
                index.keys.iter().for_each(|key| all.on_collation(Whole, key.collation));
                all.on_sql(Whole, index.expressions(), Some(index.table));
            }
            Self::Sequence(sequence) => {
                let strength = if sequence.is_identity { Internal } else { Automatic };
                sequence.owned_by.into_iter().for_each(|column| all.add(Whole, column, strength));
            }
            Self::Type(ty) => match &ty.shape {
                TypeShape::Enum(_) | TypeShape::Base(_) => {}
                TypeShape::Range(range) => {
                    all.on_type(Whole, range.subtype);
                    all.on_collation(Whole, range.collation);
                    range.defined_class.into_iter().chain(range.difference).for_each(|oid| all.add(Whole, oid, Normal));
                }
                TypeShape::Multirange(range) => all.add(Whole, *range, Internal),
                TypeShape::Composite(columns) => all.of_columns(columns),
                TypeShape::Domain(domain) => {
                    all.on_type(Whole, domain.base);
                    all.on_collation(Whole, domain.collation);
                    all.on_sql(Whole, &domain.default, None);
                    all.of_checks(&domain.checks, ty.oid);
                }
            },
            Self::Routine(routine) => {
                routine.parameters.iter().for_each(|parameter| all.on_type(Whole, parameter.ty));
                all.on_type(Whole, routine.result);
                if routine.is_range_constructor() {
                    all.add(Whole, routine.result.oid, Internal);
                }
                let defaults = routine.parameters.iter().flat_map(|parameter| &parameter.default);
                all.on_sql(Whole, defaults.chain(routine.body.statements()), None);
            }
            Self::ForeignKey(key) => {
                all.on_columns(key.table, key.columns.iter().copied(), Automatic);
                all.on_columns(key.parent, key.parent_columns.iter().copied(), Normal);
                all.add(Whole, key.index, Normal);
            }
            Self::Trigger(trigger) => {
                all.add(Whole, trigger.function, Normal);
                all.on_columns(trigger.table, trigger.columns.iter().copied(), Normal);
                all.on_sql(Whole, &trigger.condition, None);
                trigger.referenced.into_iter().for_each(|table| all.add(Whole, table, Automatic));
            }
            Self::Operator(operator) => {
                operator.left.into_iter().chain([operator.right]).for_each(|ty| all.on_type(Whole, ty));
                all.add(Whole, operator.function, Normal);
            }
            Self::Cast(cast) => {
                let strength = if cast.is_internal { Internal } else { Normal };
                [cast.from.oid, cast.to.oid]
                    .into_iter()
                    .chain(cast.function)
                    .for_each(|on| all.add(Whole, on, strength));
            }
            Self::OperatorClass(class) => all.on_type(Whole, class.input),
        }
        self.extension().into_iter().for_each(|extension| all.add(Whole, extension, Extension));
        all.0
    }
}
