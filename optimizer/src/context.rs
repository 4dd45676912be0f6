//! What binding learns about a statement, and planning needs.

use std::cell::OnceCell;
use std::sync::Arc;

use cottle_catalog::{ColumnStatistics, Relation, Resolver, Statistics};
use cottle_types::{Environment, Oid, Type};

use crate::derivation::Derivation;
use crate::lifting::Parameters;
use crate::logical::{Logical, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, CommonId, Expr, ExprKind, JoinSearch, Sensitivity};
use crate::rewrite::Bodies;
use crate::{Options, PlannerSettings};

pub(crate) struct Context<'a> {
    pub resolver: &'a Resolver<'a>,
    pub environment: &'a dyn Environment,
    pub settings: &'a PlannerSettings,
    pub columns: Vec<ColumnFacts<'a>>,
    /// By [`SubplanId`](crate::plan::SubplanId).
    pub subqueries: Vec<Subtree>,
    /// The common tables that are planned in the place of their only reference.
    pub inlined: hashbrown::HashMap<CommonId, Subtree>,
    /// The columns within each view or subquery that is read as a table. Its joins guard what its reader computes.
    pub derived_tables: Vec<ColumnSet>,
    pub parameters: Parameters<'a>,
    pub sensitivities: Vec<Sensitivity>,
    /// The guards that the plan leaves to its variants.
    pub guards: Vec<Expr>,
    pub bodies: Bodies,
    /// False for a query that is only being defined, in which a constant that cannot be computed is no error yet.
    pub will_run: bool,
    pub wanted_rows: Option<f64>,
    pub is_cursor: bool,
    pub search: JoinSearch,
    /// Within stored text that does not [heed](cottle_catalog::Sql::heeds_collations) them.
    pub ignores_collations: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct ColumnFacts<'a> {
    pub ty: Type,
    pub typmod: i32,
    /// The table column whose values it holds, for estimates.
    pub origin: Option<Origin<'a>>,
    /// The table or view, and the column number, that a client is told it comes from.
    pub shown: (Oid, i16),
    /// How many queries enclose the one to which it belongs.
    pub level: usize,
    pub role: Role,
    /// How many values it has, where planning has learned more than its origin tells.
    pub distinct: Option<f64>,
    /// Unless it has its type's own collation.
    pub derivation: Option<Derivation>,
}

#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub relation: &'a Arc<Relation>,
    pub position: usize,
    pub table_rows: f64,
    /// The table's statistics, asked for when an estimate first needs them, since that may take a sample.
    pub sample: (&'a Sample, &'a Resolver<'a>),
}

pub(crate) type Sample = OnceCell<Option<Arc<Statistics>>>;

impl<'a> Origin<'a> {
    pub fn table_statistics(&self) -> Option<&'a Arc<Statistics>> {
        let (sample, resolver) = self.sample;
        sample.get_or_init(|| resolver.statistics(self.relation)).as_ref().filter(|statistics| statistics.rows > 0.0)
    }

    /// Whether an estimate has asked for the table's statistics, or the catalog has some.
    pub fn is_sampled(&self) -> bool {
        self.sample.0.get().is_some() || self.relation.statistics.is_some()
    }

    pub fn statistics(&self) -> Option<&'a ColumnStatistics> {
        self.table_statistics()?.columns.get(self.position)
    }
}

impl ColumnFacts<'_> {
    /// The bytes in an average value. That is not worth a sample of its own, so it may be a guess.
    pub fn width(&self) -> usize {
        const GUESS: usize = 32;
        let sampled = || {
            let Origin { relation, position, sample: (sample, _), .. } = self.origin?;
            let statistics = sample.get().unwrap_or(&relation.statistics).as_ref()?;
            Some(statistics.columns.get(position)?.average_width as usize).filter(|width| *width > 0)
        };
        usize::try_from(self.ty.length()).ok().or_else(sampled).unwrap_or(GUESS)
    }
}

/// While its query is being bound, a column may stand for a call that is computed at a later stage than FROM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Plain,
    Aggregate,
    Window,
    Set,
    /// It stands for an argument of the function whose body is being bound, and belongs to none of its queries.
    Argument,
}

impl<'a> Context<'a> {
    pub fn new(resolver: &'a Resolver<'a>, options: &Options<'a>) -> Self {
        let is_proven = options.guesses.is_some_and(|guesses| {
            guesses.surprises.is_some() || guesses.plan.variation.search == JoinSearch::Thorough
        });
        Context {
            resolver,
            environment: options.environment,
            settings: options.settings,
            columns: Vec::with_capacity(32),
            subqueries: Vec::new(),
            inlined: Default::default(),
            derived_tables: Vec::new(),
            parameters: Parameters::new(options),
            sensitivities: Vec::new(),
            guards: Vec::new(),
            bodies: Bodies::default(),
            will_run: true,
            ignores_collations: false,
            wanted_rows: options.wanted_rows,
            is_cursor: options.addresses,
            search: if options.has_variants && !is_proven { JoinSearch::Thrifty } else { JoinSearch::Thorough },
        }
    }

    pub fn new_column(&mut self, ty: Type, typmod: i32) -> ColumnId {
        self.add_column(ColumnFacts {
            ty,
            typmod,
            origin: None,
            shown: (Oid::INVALID, 0),
            level: 0,
            role: Role::Plain,
            distinct: None,
            derivation: None,
        })
    }

    pub fn add_column(&mut self, facts: ColumnFacts<'a>) -> ColumnId {
        self.columns.push(facts);
        ColumnId(self.columns.len() as u32 - 1)
    }

    /// A new column for the values of `expr`.
    pub fn column_for(&mut self, expr: &Expr) -> ColumnId {
        match expr.as_column().map(|column| self.columns[column.index()]) {
            Some(facts) if facts.ty == expr.ty => self.add_column(ColumnFacts { role: Role::Plain, ..facts }),
            _ => {
                let column = self.new_column(expr.ty, expr.typmod);
                self.columns[column.index()].derivation = self.derive_among([expr]);
                if let Some(source) = expr.uncollated().as_column().filter(|_| expr.ty.collation.reorders()) {
                    self.columns[column.index()].origin = self.facts(source).origin;
                }
                column
            }
        }
    }

    /// A new column for the values of a field.
    pub fn column_for_field(&mut self, field: &cottle_types::Field) -> ColumnId {
        let column = self.new_column(field.ty, field.typmod);
        self.columns[column.index()].derivation = field.collation.map(Derivation::implicit);
        column
    }

    pub fn facts(&self, column: ColumnId) -> &ColumnFacts<'a> {
        &self.columns[column.index()]
    }

    /// The expression that reads a column.
    pub fn read(&self, column: ColumnId) -> Expr {
        let facts = self.facts(column);
        Expr { kind: ExprKind::Column(column), ty: facts.ty, typmod: facts.typmod }
    }

    /// The definition of a common table that is planned where it is read, in the place of its scan.
    pub fn inline(&self, logical: Logical) -> Logical {
        match &logical {
            Logical::CommonScan { table, columns, .. }
                if let Some(Subtree { root, output }) = self.inlined.get(table) =>
            {
                root.clone()
                    .project(columns.iter().zip(output).map(|(column, own)| (*column, self.read(*own))).collect())
            }
            _ => logical,
        }
    }

    /// A stored table's rows and pages, or a guess for a virtual one.
    pub fn table_size(&self, relation: &Relation) -> (f64, f64) {
        let size = relation.table.heap().map(|heap| self.resolver.size(heap));
        // A table that is empty now is unlikely to stay so while the plan is in use.
        size.map_or((20_000.0, 2000.0), |size| ((size.rows as f64).max(10.0), (size.pages as f64).max(1.0)))
    }
}
