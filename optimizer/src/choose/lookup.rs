//! Look-ups in system relations, which have no indexes but find rows by an OID or a name.

use cottle_catalog::TableKind;
use cottle_types::{CompareOp, PatternSyntax, Semantics, Type};

use super::Planner;
use super::ranges::Matcher;
use super::selectivity::Estimator;
use crate::logical::Get;
use crate::plan::{Access, Expr, ExprKind, KeyMatch};

/// The only name that a pattern matches, if it spells one out.
fn spelled_name(syntax: PatternSyntax, pattern: &str) -> Option<&str> {
    if syntax == PatternSyntax::Like {
        return Some(pattern).filter(|pattern| !pattern.contains(['%', '_', '\\']));
    }
    let anchored = pattern.strip_prefix('^')?.strip_suffix('$')?;
    let name = anchored.strip_prefix('(').and_then(|group| group.strip_suffix(')')).unwrap_or(anchored);
    name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == ' ').then_some(name)
}

impl Planner<'_> {
    /// The equalities that patterns on a system relation's names imply.
    pub(super) fn spelled_names(&mut self, get: &Get, predicates: &mut [Expr]) -> Vec<Expr> {
        let mut equalities = Vec::new();
        for predicate in predicates.iter_mut().filter(|_| matches!(get.relation.table.kind, TableKind::Virtual)) {
            if let ExprKind::Call(function, arguments) = &mut predicate.kind
                && let Some(Semantics::Match { syntax, negated: false, ignores_case: false }) =
                    function.properties.semantics
                && let [operand, pattern] = &mut arguments[..]
                && function.arguments[0] == Type::NAME
                && let Some(text) = self.context.parameters.peek(pattern).and_then(|value| value.as_str())
                && let Some(name) = spelled_name(syntax, text)
            {
                equalities.push(Expr::compare(CompareOp::Eq, operand.clone(), Expr::constant(name, Type::TEXT)));
                self.context.parameters.pin(pattern);
            }
        }
        equalities
    }

    /// The narrowest look-up that the predicates allow, and about how many rows it finds. PostgreSQL's naming of its
    /// catalogs' columns tells those that identify an object from those that many share.
    pub(super) fn lookup(&self, get: &Get, predicates: &[Expr], estimator: &Estimator) -> Option<(Access, f64)> {
        let table = Some(&get.relation.table).filter(|table| matches!(table.kind, TableKind::Virtual))?;
        let keys = table.live_columns().filter(|(_, column)| matches!(column.ty, Type::OID | Type::NAME));
        let found = keys.filter_map(|(position, column)| {
            let search = Matcher { keys: &[self.context.read(get.column(position))], is_digested: false, estimator }
                .search(predicates)?;
            let [range] = &search.ranges[..] else { return None };
            let values =
                range.prefix.first().filter(|values| !matches!(values, KeyMatch::Null | KeyMatch::Any { .. }))?;
            let each = match column.name.as_str() {
                "oid" => 1.0,
                name if name.ends_with("relid") || name.ends_with("objid") => 2.0,
                _ if position < 2 => 3.0,
                name if name.ends_with("namespace") || name.ends_with("owner") || name.contains("class") => 10_000.0,
                _ => 20.0,
            };
            Some((Access::Lookup(position, values.clone()), each * search.descents))
        });
        found.min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
