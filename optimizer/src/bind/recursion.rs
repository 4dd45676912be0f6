//! The UNION of a recursive common table, and the columns that SEARCH and CYCLE add to it.

use cottle_parser::syntax::{self, CommonTable, SetOperator};
use cottle_types::{Result, Type, bail, error};

use super::query::Output;
use super::with::{CommonPlace, Round, State, column_names};
use super::{Binder, Bound, composite};
use crate::derivation::Derivation;
use crate::intrinsic::Intrinsic;
use crate::logical::{Combination, Logical};
use crate::plan::{ColumnId, CommonId, Expr, ExprKind, JoinKind};

/// Whether the tree holds a recursion, whose rounds are best computed once.
pub(super) fn is_recursive(tree: &mut Logical) -> bool {
    let mut found = matches!(tree, Logical::Combine { how: Combination::Recursive { .. }, .. });
    tree.each_input(&mut |input| found = found || is_recursive(input));
    found
}

/// Whether the step reads the previous round where more rows there can only give more rows here.
fn reads_monotonically(tree: &Logical, round: CommonId) -> bool {
    let within = |tree| reads_monotonically(tree, round);
    match tree {
        Logical::CommonScan { table, .. } => *table == round,
        Logical::Apply(input, _) => within(input),
        Logical::With { definition, input, .. } => within(&definition.root) || within(input),
        Logical::Join { kind: JoinKind::Inner, left, right, .. } => within(left) || within(right),
        Logical::Join { kind: JoinKind::Left, left, .. } => within(left),
        Logical::Combine { how: Combination::Except { all }, operands, .. } => !all && within(&operands[0].root),
        Logical::Combine { how, operands, .. } => {
            *how != Combination::Intersect { all: true } && operands.iter().any(|operand| within(&operand.root))
        }
        _ => false,
    }
}

impl<'a> Binder<'a> {
    /// `initial UNION step` as the definition of `own`. It is an ordinary union if the step does not read `own`.
    pub(super) fn recursive_union(
        &mut self,
        own: CommonPlace,
        whole: &syntax::Query,
        all: bool,
        mut initial: Bound<'a>,
        step: &'a syntax::Query,
    ) -> Result<Bound<'a>> {
        let (syntax, table) = (self.common(own).syntax, self.common(own).id);
        let (names, width) = (column_names(syntax, &initial)?, initial.outputs.len());
        if syntax.search.is_some() || syntax.cycle.is_some() {
            self.resolve_outputs(&mut initial)?;
            initial = self.settle_outputs(initial);
            self.track(syntax, &names, &mut initial, None).map_err(|error| error.at(syntax.position))?;
        }
        let like = |Output { expr, .. }: &Output| {
            let column =
                self.context.new_column(if expr.ty == Type::UNKNOWN { Type::TEXT } else { expr.ty }, expr.typmod);
            self.inherit_collation(column, [expr]);
            column
        };
        let columns: Vec<ColumnId> = initial.outputs.iter().map(like).collect();
        self.common(own).state = State::Stepping(Round { names: names.clone(), columns: columns.clone(), read: None });
        let mut step = self.query(step, None)?;
        let State::Stepping(Round { read: Some(read), .. }) = &self.common(own).state else {
            initial.outputs.truncate(width);
            return self.combine(SetOperator::Union, all, vec![initial, step]);
        };
        let tracked = read[width..].to_vec();
        if !whole.order_by.is_empty() || whole.limit.is_some() || whole.offset.is_some() {
            bail!(FEATURE_NOT_SUPPORTED, "ORDER BY, LIMIT or OFFSET in a recursive query is not implemented");
        }
        if !reads_monotonically(&step.root, table) {
            let place = "within a subquery, an outer join, INTERSECT ALL or EXCEPT";
            bail!(INVALID_RECURSION, "recursive reference to query \"{}\" must not appear {place}", syntax.name);
        }
        if !tracked.is_empty() && step.outputs.len() == width {
            for (output, first) in step.outputs.iter_mut().zip(&initial.outputs) {
                output.expr = self.implicit(output.expr.take(), first.expr.ty)?;
            }
            self.track(syntax, &names, &mut step, Some(&tracked))?;
        }
        self.resolve_outputs(&mut initial)?;
        let mut operands = [initial, step];
        for (number, (overall, column)) in self.align(&mut operands, "UNION")?.into_iter().zip(&columns).enumerate() {
            let (overall, first) = (self.context.facts(overall), self.context.facts(*column));
            let has_modifier = number < width && !matches!(first.ty, Type::RECORD | Type::RECORD_ARRAY);
            if overall.ty != first.ty || (overall.typmod != first.typmod && has_modifier) {
                let types = format!(
                    "type {} in its first term but type {} overall",
                    self.show(first.ty),
                    self.show(overall.ty)
                );
                return Err(error!(
                    DATATYPE_MISMATCH,
                    "recursive query \"{}\" column {} has {types}",
                    syntax.name,
                    number + 1
                )
                .with_hint("Cast the output of the non-recursive term to the correct type."));
            }
            let collation = |derivation: Option<Derivation>| derivation.unwrap_or(Derivation::Default).collation();
            if number < width && collation(overall.derivation) != collation(first.derivation) {
                let (name, number) = (&syntax.name, number + 1);
                return Err(error!(
                    COLLATION_MISMATCH,
                    "recursive query \"{name}\" column {number} has another collation in its first term than overall"
                )
                .with_hint("Use the COLLATE clause to set the collation of the non-recursive term."));
            }
            if !all {
                self.check_orderable(first.ty)?;
            }
        }
        if !all {
            self.match_rows(&columns, &mut operands)?;
        }
        let outputs = operands[0]
            .outputs
            .iter()
            .zip(&columns)
            .map(|(first, id)| self.output_of(first.name, *id, first.position))
            .collect();
        let operands = operands.map(|operand| self.finish(operand)).into();
        Ok(Bound {
            root: Logical::Combine { how: Combination::Recursive { table, distinct: !all }, columns, operands },
            outputs,
        })
    }

    /// Adds the SEARCH and CYCLE columns to a term. For the step, `previous` holds them for the row that it extends.
    fn track(
        &mut self,
        syntax: &'a CommonTable,
        names: &[&str],
        term: &mut Bound<'a>,
        previous: Option<&[ColumnId]>,
    ) -> Result<()> {
        if previous.is_some_and(|previous| !term.root.columns().contains(previous[0])) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "with SEARCH or CYCLE, the recursive reference must be at the top level of its SELECT"
            );
        }
        let mut previous =
            previous.into_iter().flatten().map(|column| self.context.read(*column)).collect::<Vec<_>>().into_iter();
        let mut added: Vec<(&'a str, Expr)> = Vec::new();
        if let Some(search) = &syntax.search {
            let (key, earlier) = (pick(&search.columns, names, term, "search")?, previous.next());
            added.push((
                &search.sequence,
                if search.breadth_first { self.depth_and(key, earlier)? } else { self.path(key, earlier)? },
            ));
        }
        if let Some(cycle) = &syntax.cycle {
            let (key, mark, path) = (pick(&cycle.columns, names, term, "cycle")?, previous.next(), previous.next());
            let mut marks = self.lifting_if(false, |binder| {
                Ok::<_, cottle_types::Error>([binder.expr(&cycle.marked)?, binder.expr(&cycle.unmarked)?])
            })?;
            self.unify(&mut marks.each_mut(), "CYCLE")?;
            let [marked, mut value] = marks;
            if let (Some(mark), Some(path)) = (mark, &path) {
                term.root = term.root.take().filter(vec![self.comparison("<>", mark, marked.clone())?]);
                let mut pair = [self.anonymous_row(key.clone()), path.clone()];
                self.collate_operands(&mut pair, cottle_types::Collating::Equality)?;
                let seen = Expr::test(ExprKind::InArray(Box::new(pair)));
                value = Expr::choice(seen, marked, value);
            }
            added.extend([(cycle.mark.as_str(), value), (cycle.path.as_str(), self.path(key, path)?)]);
        }
        for (index, (name, _)) in added.iter().enumerate() {
            if names.contains(name) || added[..index].iter().any(|(earlier, _)| earlier == name) {
                bail!(SYNTAX_ERROR, "column name \"{name}\" of SEARCH or CYCLE is already in use");
            }
        }
        term.outputs.extend(added.into_iter().map(|(name, expr)| Output { name, expr, position: syntax.position }));
        Ok(())
    }

    /// The array of the keys of a row's ancestors and itself.
    fn path(&mut self, key: Vec<Expr>, earlier: Option<Expr>) -> Result<Expr> {
        let row = self.anonymous_row(key);
        let (shape, own) = (row.typmod, Intrinsic::Array.call(vec![row], Type::RECORD_ARRAY));
        let path = match earlier {
            Some(earlier) => self.built_in_call("array_cat", vec![earlier, own])?,
            None => own,
        };
        Ok(path.with_typmod(shape))
    }

    /// The record of a row's depth and its key.
    fn depth_and(&mut self, mut key: Vec<Expr>, earlier: Option<Expr>) -> Result<Expr> {
        let number = |value: i64| Expr::constant(value, Type::INT8);
        let depth = earlier.map(|earlier| composite::field(earlier, 0, &cottle_types::Field::new("", Type::INT8)));
        key.insert(0, depth.map_or(Ok(number(0)), |depth| self.operator("+", vec![depth, number(1)]))?);
        Ok(self.anonymous_row(key))
    }
}

/// The outputs that a SEARCH or CYCLE clause lists.
fn pick(listed: &[String], names: &[&str], term: &Bound, clause: &str) -> Result<Vec<Expr>> {
    let value = |(index, name): (usize, &String)| match names.iter().position(|known| known == name) {
        _ if listed[..index].contains(name) => {
            bail!(DUPLICATE_COLUMN, "{clause} column \"{name}\" specified more than once")
        }
        Some(position) => Ok(term.outputs[position].expr.clone()),
        None => bail!(SYNTAX_ERROR, "{clause} column \"{name}\" not in WITH query column list"),
    };
    listed.iter().enumerate().map(value).collect()
}
