//! The FROM clause.

use cottle_catalog::Object;
use cottle_parser::syntax::{Expr, ExprKind, FromItem, Join, JoinCondition, JoinKind, Source, TableFunction, TypeName};
use cottle_types::{Kind, Type};

use super::{Named, Printer};
use crate::bind::ItemId;

impl Printer<'_> {
    pub(super) fn table_references(&mut self, keyword: &str, items: &[FromItem]) {
        for (index, item) in items.iter().enumerate() {
            if index == 0 {
                self.clause(keyword, 2)
            } else {
                self.push(",");
                self.clause("", 4);
            }
            self.table_reference(item);
        }
    }

    fn table_reference(&mut self, item: &FromItem) {
        self.named_source(item, " ");
        let Source::Sampled(_, sample) = &item.source else { return };
        self.push(if sample.by_page { " TABLESAMPLE system (" } else { " TABLESAMPLE bernoulli (" });
        self.unconverted(&sample.percent);
        if let Some(seed) = &sample.seed {
            self.push(") REPEATABLE (");
            self.unconverted(seed);
        }
        self.push(")");
    }

    pub(super) fn named_source(&mut self, item: &FromItem, before_alias: &str) {
        let scope = self.scopes.last().map_or(&[][..], Vec::as_slice);
        // A write's target comes first.
        let named = scope.iter().find(|named| named.item == Some(ItemId::of(item)));
        let named = named.or(scope.first().filter(|_| matches!(item.source, Source::Table(_))));
        let Named { printed, aliases, .. } = named.cloned().unwrap_or_default();
        let own_name = match &item.source {
            Source::Table(name) | Source::Sampled(name, _) => match self.relation(name) {
                Some(relation) => {
                    self.relation_name(relation);
                    Some(relation.name())
                }
                None => {
                    self.name(&name.name);
                    Some(&*name.name)
                }
            },
            Source::Subquery { query, lateral } => {
                self.push(if *lateral { "LATERAL (" } else { "(" });
                self.query(query, Some(&[]));
                self.push(")");
                None
            }
            Source::Functions { functions, ordinality } => {
                self.functions(functions, *ordinality);
                None
            }
            Source::Json(table) => {
                self.json_table(table);
                Some("json_table")
            }
            Source::Join(join) if item.alias.is_none() => return self.join(join, false, &printed),
            Source::Join(join) => {
                self.join(join, true, "");
                None
            }
        };
        if item.alias.is_some() || !aliases.is_empty() || own_name != Some(&printed) {
            self.push(before_alias);
            self.name(&printed);
        }
        match &item.source {
            Source::Functions { functions, ordinality: false }
                if let [only] = &functions[..]
                    && !only.columns.is_empty() =>
            {
                self.definitions(only)
            }
            _ if aliases.is_empty() => {}
            _ => {
                self.push("(");
                self.names(&aliases);
                self.push(")");
            }
        }
    }

    /// Prints it with its schema if the search path would not find it, or a common table would hide it.
    fn relation_name(&mut self, relation: &Object) {
        match self.environment.object_name(Kind::RegClass, relation.oid()) {
            Some(text) if !self.common_tables.iter().any(|(table, _)| table == relation.name()) => self.push(&text),
            _ => {
                self.schema(relation.schema());
                self.name(relation.name());
            }
        }
    }

    fn definitions(&mut self, function: &TableFunction) {
        self.push("(");
        self.list(
            &function.columns,
            ", ",
            |printer, cottle_parser::syntax::ResultDefinition { name, ty, collation }| {
                printer.typed_name(name, ty);
                if let Some(collation) = collation {
                    printer.push(" COLLATE ");
                    printer.collation(collation);
                }
            },
        );
        self.push(")");
    }

    /// Prints a column's name and the present name of its type, which it gives.
    pub(super) fn typed_name(&mut self, name: &str, ty: &TypeName) -> Option<Type> {
        let resolved = self.binder.type_name(ty).ok();
        self.name(name);
        self.push(&format!(
            " {}",
            resolved.map_or_else(|| ty.name.to_string(), |(ty, typmod)| self.type_name(ty, typmod))
        ));
        resolved.map(|(ty, _)| ty)
    }

    /// Prints LATERAL if any of a function's arguments reads another item of FROM.
    pub(super) fn lateral<'e>(&mut self, mut arguments: impl Iterator<Item = &'e Expr>) {
        let refers_outside = arguments.any(|argument| self.bound(argument).is_some_and(|it| !it.columns().is_empty()));
        self.push(if refers_outside && self.scopes.last().is_some_and(|scope| scope.len() > 1) {
            "LATERAL "
        } else {
            ""
        });
    }

    fn functions(&mut self, functions: &[TableFunction], ordinality: bool) {
        self.lateral(functions.iter().flat_map(|function| match &function.call.kind {
            ExprKind::Call(call) => &call.arguments[..],
            _ => std::slice::from_ref(&function.call),
        }));
        let outer = std::mem::replace(&mut self.qualifies, true);
        if let [only] = functions
            && (only.columns.is_empty() || !ordinality)
        {
            self.function(&only.call);
        } else {
            self.push("ROWS FROM(");
            self.list(functions, ", ", |printer, function| {
                printer.function(&function.call);
                if !function.columns.is_empty() {
                    printer.push(" AS ");
                    printer.definitions(function);
                }
            });
            self.push(")");
        }
        self.qualifies = outer;
        self.push(if ordinality { " WITH ORDINALITY" } else { "" });
    }

    /// Only what looks like a call may stand for a function in FROM.
    fn function(&mut self, call: &Expr) {
        let (ExprKind::Cast(..), Some(bound)) = (&call.kind, self.bound(call)) else { return self.unconverted(call) };
        self.push("CAST(");
        self.unconverted(call);
        self.push(&format!(" AS {})", self.type_name(bound.ty, bound.typmod)));
    }

    /// `using_alias` is the printed name for the alias after USING.
    fn join(&mut self, join: &Join, has_alias: bool, using_alias: &str) {
        let (encloses, common) = (!self.pretty || has_alias, self.notes.common_columns(join).unwrap_or_default());
        let is_cross = matches!(join.condition, JoinCondition::Cross | JoinCondition::Natural) && common.is_empty();
        self.push(if encloses { "(" } else { "" });
        self.table_reference(&join.left);
        self.clause(
            match join.kind {
                JoinKind::Inner if is_cross => " CROSS JOIN ",
                JoinKind::Inner => " JOIN ",
                JoinKind::Left => " LEFT JOIN ",
                JoinKind::Right => " RIGHT JOIN ",
                JoinKind::Full => " FULL JOIN ",
            },
            4,
        );
        let is_nested = self.pretty && matches!(join.right, FromItem { source: Source::Join(_), alias: None, .. });
        self.push(if is_nested { "(" } else { "" });
        self.table_reference(&join.right);
        self.push(if is_nested { ")" } else { "" });
        match &join.condition {
            JoinCondition::On(condition) => {
                self.push(" ON ");
                self.open();
                self.unconverted(condition);
                self.close();
            }
            _ if is_cross => self.push(if join.kind == JoinKind::Inner { "" } else { " ON TRUE" }),
            condition => {
                self.push(" USING (");
                self.names(common);
                self.push(")");
                if matches!(condition, JoinCondition::Using { alias: Some(_), .. }) && !has_alias {
                    self.push(" AS ");
                    self.name(using_alias);
                }
            }
        }
        self.push(if encloses { ")" } else { "" });
    }
}
