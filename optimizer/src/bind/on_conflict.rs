//! ON CONFLICT: the unique indexes that decide what a conflict is, and the update that follows one.

use cottle_catalog::{IndexKey, Privileges};
use cottle_parser::syntax::{self, Arbiter, ArbiterKey};
use cottle_types::{IndexMethod, Result, Value, bail};

use super::Binder;
use super::collation::plain;
use super::scope::{Clause, Range};
use super::target::Written;
use crate::plan::{ArbiterIndex, ConflictUpdate, Expr, OnConflict};
use crate::rewrite::{for_all, for_any, implied_when, same_when, simplify, simplify_conditions};

impl<'a> Binder<'a> {
    /// The level's only range is the target, over the stored row.
    pub(super) fn on_conflict(&mut self, clause: &'a syntax::OnConflict, written: &Written<'a>) -> Result<OnConflict> {
        if matches!(clause.arbiter, Arbiter::Any) && !clause.assignments.is_empty() {
            bail!(SYNTAX_ERROR, "ON CONFLICT DO UPDATE requires inference specification or constraint name");
        }
        let arbiters = self.lifting_if(false, |binder| binder.arbiters(&clause.arbiter, written))?;
        if arbiters.iter().any(|arbiter| !written.target.indexes[arbiter.index].index.unique) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints as arbiters"
            );
        }
        if matches!(clause.arbiter, Arbiter::Constraint(_)) {
            let keys = arbiters.iter().flat_map(|arbiter| &written.target.indexes[arbiter.index].values);
            for column in keys.filter_map(Expr::as_column) {
                let position = written.target.row.iter().position(|id| *id == column);
                let column = position.and_then(|position| written.columns.in_target(position, None));
                self.demand_write(&written.columns, Privileges::SELECT, column);
            }
        }
        if clause.assignments.is_empty() {
            return Ok(OnConflict { arbiters, update: None });
        }
        self.add_range(Range { alias: Some("excluded"), unaliased: false, tid: None, ..written.new.range.clone() });
        let mut assignments = self.row_assignments(&clause.assignments, written)?;
        let mut predicate = clause.filter.as_ref().map(|filter| self.condition(filter, Clause::Where)).transpose()?;
        let definitions = [&written.old.definitions[..], &written.new.definitions].concat();
        assignments
            .iter_mut()
            .map(|(_, value)| value)
            .chain(&mut predicate)
            .for_each(|expr| expr.substitute(&definitions));
        self.level().ranges.pop();
        Ok(OnConflict { arbiters, update: Some(ConflictUpdate { assignments, predicate }) })
    }

    fn arbiters(&mut self, arbiter: &'a Arbiter, written: &Written<'a>) -> Result<Vec<ArbiterIndex>> {
        let Written { target, .. } = written;
        let unique = || target.indexes.iter().enumerate().filter(|(_, entry)| entry.index.is_declared_unique());
        let (described, predicate) = match arbiter {
            Arbiter::Any => return Ok(unique().map(|(index, _)| ArbiterIndex::always(index)).collect()),
            Arbiter::Constraint(name) => {
                return match unique().find(|(_, entry)| self.names_constraint(name, &entry.index)) {
                    Some((index, _)) => Ok(vec![ArbiterIndex::always(index)]),
                    None if target.checks.iter().any(|(check, _)| check == name) => {
                        bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index")
                    }
                    None => bail!(
                        UNDEFINED_OBJECT,
                        "constraint \"{name}\" for table \"{}\" does not exist",
                        target.table.name
                    ),
                };
            }
            Arbiter::Keys { keys, predicate } => (keys, predicate),
        };
        let place = Clause::Standalone(super::privilege::CONFLICT_TARGET);
        let bind_keys =
            |binder: &mut Self| described.iter().map(|key| binder.expr(&key.value)).collect::<Result<Vec<_>>>();
        let mut keys = self.in_clause(place, bind_keys)?;
        for class in described.iter().filter_map(|key| key.operator_class.as_deref()) {
            self.context.resolver.catalog().operator_class(IndexMethod::BTREE, class)?;
        }
        let mut predicate = predicate.as_ref().map(|predicate| self.condition(predicate, place)).transpose()?;
        // Index entries are written over the new row.
        let renaming: Vec<_> =
            target.old_row.iter().zip(&target.row).map(|(old, new)| (*old, self.context.read(*new))).collect();
        keys.iter_mut().chain(&mut predicate).for_each(|expr| expr.substitute(&written.old.definitions));
        keys.iter_mut().chain(&mut predicate).for_each(|expr| expr.substitute(&renaming));
        let keys = self.simplified(&keys)?;
        // No row satisfies a condition that cannot hold, and nothing is inferred from it.
        let given = simplify_conditions(predicate.into_iter().collect(), &mut self.context)?.unwrap_or_default();
        let mut found = Vec::new();
        for (index, entry) in unique() {
            let own: Vec<Expr> = entry.values[..entry.index.keys.len()].iter().cloned().map(plain).collect();
            let own = self.simplified(&own)?;
            let needed = simplify_conditions(entry.predicate.iter().cloned().collect(), &mut self.context)?;
            let needed = needed.map_or(Expr::truth(false), Expr::all);
            let mut has_each_key = Vec::new();
            for (key, description) in keys.iter().zip(described) {
                let mut candidates = Vec::new();
                for ((own, value), declared) in own.iter().zip(&entry.values).zip(&entry.index.keys) {
                    if self.fits_description(declared, value, description)? {
                        candidates.push(same_when(key, own));
                    }
                }
                has_each_key.push(for_any(candidates));
            }
            let condition = for_all([
                for_all(has_each_key),
                for_all(own.iter().map(|own| for_any(keys.iter().map(|key| same_when(key, own))))),
                implied_when(&given, &needed, self.context.environment),
            ]);
            match condition.as_constant() {
                Some(Value::Bool(true)) => found.push(ArbiterIndex::always(index)),
                Some(_) => {}
                None => found.push(ArbiterIndex { index, condition: Some(condition) }),
            }
        }
        // A dump makes routines before indexes, so a body that is only being stored or checked needs none.
        if found.is_empty() && !self.is_defining() && self.context.will_run {
            Err(ArbiterIndex::none_matches())
        } else {
            Ok(found)
        }
    }

    /// Whether an index's key, whose `value` this is, has the collation and the operator class that are asked for.
    fn fits_description(&self, key: &IndexKey, value: &Expr, description: &ArbiterKey) -> Result<bool> {
        if let Some(wanted) = &description.collation
            && self.collation_of_key(key, value) != Some(self.collation_named(wanted)?)
        {
            return Ok(false);
        }
        let Some(wanted) = description.operator_class.as_deref() else { return Ok(true) };
        let wanted = self.context.resolver.catalog().operator_class(IndexMethod::BTREE, wanted)?;
        Ok(self
            .context
            .resolver
            .catalog()
            .class_of_key(IndexMethod::BTREE, value.ty, key.operator_class.as_deref())
            .is_some_and(|own| own.is_equivalent(wanted)))
    }

    fn simplified(&mut self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let mut exprs = exprs.to_vec();
        exprs.iter_mut().try_for_each(|expr| simplify(expr, &mut self.context)).map(|()| exprs)
    }
}
