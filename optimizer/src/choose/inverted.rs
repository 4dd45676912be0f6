//! Matches conditions with the keys of an inverted index, by what their operator classes list.

use std::sync::Arc;

use cottle_catalog::{Catalog, Index};
use cottle_types::{Function, InvertedCondition, Structure};

use crate::plan::column_set::ColumnSet;
use crate::plan::{Expr, ExprKind, InvertedSearch};

/// One index of a table that is to be scanned.
pub(super) struct InvertedMatcher<'m> {
    pub index: &'m Arc<Index>,
    pub keys: &'m [Expr],
    /// The table's columns.
    pub local: &'m ColumnSet,
    pub catalog: &'m Catalog,
}

impl InvertedMatcher<'_> {
    /// The search that finds every row for which the condition may hold, if the index has one.
    pub fn search(&self, condition: &Expr) -> Option<InvertedSearch> {
        let (ExprKind::Call(function, arguments), Structure::Inverted) = (&condition.kind, self.index.method.structure)
        else {
            return None;
        };
        let pair: &[Expr; 2] = arguments.as_array()?;
        let signature = self.declaration(function)?.signature();
        self.keys.iter().enumerate().find_map(|(key, indexed)| {
            let serves = |served: &&InvertedCondition| {
                let value = &pair[1 - served.indexed];
                served.function == signature
                    && indexed.is_same_key(&pair[served.indexed])
                    && !value.uses(self.local)
                    && !value.is_volatile()
            };
            let served = self.index.inversion(key)?.conditions.iter().find(serves)?;
            let value = pair[1 - served.indexed].clone();
            Some(InvertedSearch { index: self.index.clone(), key, condition: served, value, shown: condition.clone() })
        })
    }

    /// A function as the program declares it, whatever the database calls it. A user's has no such declaration.
    fn declaration<'f>(&self, function: &'f Function) -> Option<&'f Function> {
        if function.is_in_catalog { self.catalog.routine(function.oid)?.native() } else { Some(function) }
    }
}
