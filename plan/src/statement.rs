//! A statement's whole plan: its nodes, its parameters and results, and what it needs before it may run.

use cottle_catalog::{Demand, TableLockMode};
use cottle_types::{Oid, Type, Volatility};

use crate::{Access, Effects, Expr, Node, Operator, SubplanId, TidSet, Variation};

/// An index into [`Plan::columns`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

impl ColumnId {
    /// Its position in [`Plan::columns`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// All that the executor needs to run a statement. Running does not change it, so sessions can share it.
#[derive(Clone, Debug)]
pub struct Plan {
    pub command: CommandKind,
    /// Its output is the statement's result, column for column.
    pub root: Node,
    /// The plans of subquery expressions. Several expressions may share one; an entry that none uses is `None`.
    pub subplans: Vec<Option<Node>>,
    pub columns: Vec<ColumnInfo>,
    /// `None` for a write without RETURNING.
    pub result: Option<Vec<ResultColumn>>,
    /// The type in each parameter slot: the client's parameters, then the lifted literals.
    pub parameters: Vec<Type>,
    /// How many of `parameters` are the client's.
    pub client_parameters: usize,
    /// What became of each literal that the caller offered for lifting.
    pub literals: Vec<LiteralUse>,
    /// The other literals that the caller is to read, if it asked to.
    pub inputs: Vec<LiteralInput>,
    pub extracts: Extracts,
    /// Every table and view that the statement names, with the strongest lock that it needs on each.
    pub locks: Vec<(Oid, TableLockMode)>,
    /// The privileges that it needs.
    pub demands: Vec<Demand>,
    /// Whether it changes or locks rows anywhere, a WITH clause included.
    pub writes: bool,
    pub variation: Variation,
    /// For a cursor's query: the tables whose rows' TIDs follow the result's columns.
    pub addressed: Vec<Oid>,
    /// If it calls users' routines, the most volatile of them.
    pub routines: Option<Volatility>,
    pub effects: Effects,
}

/// A literal that was not lifted, and whose value depends on the settings or the time at which it is read.
#[derive(Clone, Debug, PartialEq)]
pub struct LiteralInput {
    /// The parameter that takes its value.
    pub slot: usize,
    pub text: Box<str>,
    pub ty: Type,
    pub typmod: i32,
}

/// What a routine's statement takes from long variables, such as `document -> i`. The routine computes that where the
/// variables are, so that they need not be copied.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extracts {
    /// The parameters that the plan does not read. The caller may give NULL for them.
    pub sources: Vec<usize>,
    /// The values of the plan's last parameters, as immutable expressions over the earlier ones.
    pub values: Vec<Expr>,
}

impl Plan {
    /// The type of the values that flow through the plan under this id.
    pub fn column_type(&self, column: ColumnId) -> Type {
        self.columns[column.index()].ty
    }

    /// The indexes that its scans read, with repeats.
    pub fn searched_indexes(&self) -> Vec<Oid> {
        let mut nodes: Vec<&Node> = self.subplans.iter().flatten().chain([&self.root]).collect();
        let (mut sets, mut found) = (Vec::new(), Vec::new());
        while let Some(node) = nodes.pop() {
            nodes.extend(node.inputs());
            match &node.operator {
                Operator::Scan(scan) if let Access::Index { search, .. } = &scan.access => found.push(search.index.oid),
                Operator::Scan(scan) if let Access::Bitmap(set) = &scan.access => sets.push(set),
                _ => {}
            }
        }
        while let Some(set) = sets.pop() {
            match set {
                TidSet::Search(search) => found.push(search.index.oid),
                TidSet::Inverted(search) => found.push(search.index.oid),
                TidSet::Union(parts) | TidSet::Intersection(parts) => sets.extend(parts),
            }
        }
        found
    }

    /// The expressions of the result, if the plan is no more than one row of them.
    pub fn sole_row(&self) -> Option<Vec<&Expr>> {
        let (mut node, mut defined) = (&self.root, Vec::new());
        while let Operator::Project { input, columns } = &node.operator {
            defined.extend(columns.iter().map(|(column, expr)| (*column, expr)));
            node = input;
        }
        let Operator::Values { columns, rows } = &node.operator else { return None };
        let ([row], true) = (&rows[..], self.subplans.iter().all(Option::is_none)) else { return None };
        defined.extend(columns.iter().copied().zip(row));
        self.root.output.iter().map(|column| Some(defined.iter().find(|(known, _)| known == column)?.1)).collect()
    }

    /// The plan of a subquery expression. It panics if no expression of this plan uses the id.
    pub fn subplan(&self, id: SubplanId) -> &Node {
        self.subplans[id.0].as_ref().expect("every subquery in a plan has been planned")
    }
}

/// For a write, the command tag counts the rows of the [`Operator::Write`] that is not inside a WITH definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    Select,
    Insert,
    Update,
    Delete,
    Merge,
}

/// What a plan knows of the values that one [`ColumnId`] names.
#[derive(Clone, Debug)]
pub struct ColumnInfo {
    pub ty: Type,
    pub typmod: i32,
    /// The estimated bytes in a value.
    pub width: usize,
}

/// A column of a statement's result, as it is described to the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResultColumn {
    pub name: String,
    pub ty: Type,
    /// The type beneath any domain, which is what clients are told, and its modifier.
    pub base: Type,
    pub typmod: i32,
    /// Unless it has its type's own. It is [`Oid::INVALID`] if two collations meet in it.
    pub collation: Option<Oid>,
    /// The table and the column number (from 1) that it shows unchanged, or zeros.
    pub table: Oid,
    pub number: i16,
}

/// What the optimizer made of a literal that it was offered as a parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LiteralUse {
    /// Each execution converts the literal's text with the type's input function and passes it in this slot.
    Parameter { slot: usize, ty: Type, typmod: i32 },
    /// The plan is right only for this very text.
    Pinned,
}
