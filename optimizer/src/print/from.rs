//! The FROM clause, and the names by which its tables go.

use cottle_catalog::Object;
use cottle_parser::syntax::{
    Expr, ExprKind, FromItem, Join, JoinCondition, JoinKind, Name, Source, TableFunction, TypeName,
};
use cottle_types::{Kind, Type};

use super::{Named, Printer};
use crate::bind::column_name;

impl<'p> Printer<'p> {
    pub(super) fn relation(&self, name: &Name) -> Option<&'p Object> {
        if name.schema.is_none() && self.common_tables.contains(&name.name) {
            return None;
        }
        match self.sql.objects.iter().find(|pin| pin.is(name.schema.as_deref(), &name.name)) {
            Some(pin) => self.resolver.object(pin.oid),
            None => self.resolver.find(name.schema.as_deref().or(Some("pg_catalog")), &name.name),
        }
    }

    /// For each of a relation's present columns, the name that the text has for it if it has one.
    fn written_columns(&self, relation: &Object, item: &FromItem) -> Vec<(String, Option<String>)> {
        let (pinned, mut aliases) =
            (self.sql.column_names(relation.oid()), item.alias.iter().flat_map(|alias| &alias.columns));
        let mut columns = Vec::new();
        for (position, column) in relation.columns().unwrap_or_default().iter().enumerate() {
            let known = pinned.map_or(Some(&column.name), |names| names.get(position)).filter(|name| !name.is_empty());
            let written = known.map(|known| aliases.next().unwrap_or(known).clone());
            columns.extend((!column.dropped).then(|| (column.name.clone(), written)));
        }
        columns
    }

    /// Gives the items names that no enclosing query has. `by_names` says that a join matches their columns by name.
    fn name_ranges(&mut self, item: &FromItem, by_names: bool) {
        let (own, relation) = match &item.source {
            Source::Table(name) | Source::Sampled(name, _) => (Some(&*name.name), self.relation(name)),
            Source::Functions { functions, .. } => (Some(column_name(&functions[0].call, None)), None),
            Source::Subquery { .. } => (None, None),
            Source::Json(_) => (Some("json_table"), None),
            Source::Join(join) => {
                let by_names = by_names
                    || item.alias.is_some()
                    || matches!(join.condition, JoinCondition::Natural | JoinCondition::Using { .. });
                [&join.left, &join.right].into_iter().for_each(|side| self.name_ranges(side, by_names));
                (if let JoinCondition::Using { alias, .. } = &join.condition { alias.as_deref() } else { None }, None)
            }
        };
        let Some(written) = item.alias.as_ref().map(|alias| &*alias.name).or(own) else { return };
        let wanted = relation.filter(|_| item.alias.is_none()).map_or(written, Object::name);
        let mut names = [wanted.to_owned()].into_iter().chain((1..).map(|number| format!("{wanted}_{number}")));
        let printed =
            names.find(|name| self.scopes.iter().flatten().all(|named| named.printed != *name)).unwrap_or_default();
        let has_changed = |relation| {
            self.written_columns(relation, item).iter().any(|(present, written)| written.as_ref() != Some(present))
        };
        let keeps_names = item.alias.as_ref().is_some_and(|alias| !alias.columns.is_empty())
            || (by_names && relation.is_some_and(has_changed));
        self.scopes
            .last_mut()
            .into_iter()
            .for_each(|scope| scope.push(Named { written: written.into(), printed: printed.clone(), keeps_names }));
    }

    pub(super) fn open_scope(&mut self, target: Option<&FromItem>, from: &[FromItem]) {
        self.qualifies = !self.scopes.is_empty() || !matches!(from, [only] if !matches!(only.source, Source::Join(_)));
        self.scopes.push(Vec::new());
        target.into_iter().chain(from).for_each(|item| self.name_ranges(item, false));
    }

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
        let (mut columns, mut own_name) =
            (item.alias.as_ref().map(|alias| alias.columns.clone()).unwrap_or_default(), None);
        let written = match &item.source {
            Source::Table(name) | Source::Sampled(name, _) => {
                let relation = self.relation(name);
                match relation.and_then(|relation| self.environment.object_name(Kind::RegClass, relation.oid())) {
                    Some(text) => self.push(&text),
                    None => self.name(&name.name),
                }
                own_name = Some(relation.map_or(&*name.name, Object::name));
                if let Some(relation) = relation {
                    columns = distinct_names(self.written_columns(relation, item));
                }
                Some(&*name.name)
            }
            Source::Subquery { query, lateral } => {
                self.push(if *lateral { "LATERAL (" } else { "(" });
                self.query(query, Some(&[]));
                self.push(")");
                None
            }
            Source::Functions { functions, ordinality } => {
                self.functions(functions, *ordinality);
                Some(column_name(&functions[0].call, None))
            }
            Source::Json(table) => {
                self.json_table(table);
                own_name = Some("json_table");
                own_name
            }
            Source::Join(join) => {
                self.join(join, item.alias.is_some());
                None
            }
        };
        let written = item.alias.as_ref().map(|alias| &*alias.name).or(written);
        let Some(Named { printed, keeps_names, .. }) =
            self.scopes.last().into_iter().flatten().find(|named| Some(&*named.written) == written)
        else {
            return;
        };
        let (printed, keeps_names) = (printed.clone(), *keeps_names);
        if item.alias.is_some() || keeps_names || own_name != Some(&printed) {
            self.push(before_alias);
            self.name(&printed);
        }
        if let Source::Functions { functions, ordinality } = &item.source {
            match &functions[..] {
                [only] if !only.columns.is_empty() && !ordinality => return self.definitions(only),
                _ => self.notes.names_of(item).into_iter().for_each(|names| columns = names.to_vec()),
            }
        } else if !keeps_names {
            return;
        }
        if !columns.is_empty() {
            self.push("(");
            self.names(&columns);
            self.push(")");
        }
    }

    fn definitions(&mut self, function: &TableFunction) {
        self.push("(");
        self.list(&function.columns, ", ", |printer, (name, ty)| _ = printer.typed_name(name, ty));
        self.push(")");
    }

    /// Prints a column's name and the present name of its type, which it gives.
    pub(super) fn typed_name(&mut self, name: &str, ty: &TypeName) -> Option<Type> {
        let pinned = self.sql.objects.iter().find(|pin| pin.is(ty.name.schema.as_deref(), &ty.name.name));
        let mut present = ty.clone();
        if let Some(object) = pinned.and_then(|pin| self.resolver.object(pin.oid)) {
            (present.name.name, present.name.schema) =
                (object.name().into(), self.resolver.object(object.schema()).map(|schema| schema.name().into()));
        }
        let resolved = crate::resolve_type(&present, self.resolver).ok();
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
            _ => &[],
        }));
        let outer = std::mem::replace(&mut self.qualifies, true);
        if let [only] = functions
            && (only.columns.is_empty() || !ordinality)
        {
            self.unconverted(&only.call);
        } else {
            self.push("ROWS FROM(");
            self.list(functions, ", ", |printer, function| {
                printer.unconverted(&function.call);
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

    fn join(&mut self, join: &Join, has_alias: bool) {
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
                if let JoinCondition::Using { alias: Some(alias), .. } = condition {
                    self.push(" AS ");
                    self.name(alias);
                }
            }
        }
        self.push(if encloses { ")" } else { "" });
    }
}

/// The written names, and for the columns that have none, names that are neither those nor likely to be another table's.
fn distinct_names(columns: Vec<(String, Option<String>)>) -> Vec<String> {
    let taken: Vec<String> = columns.iter().filter_map(|(_, written)| written.clone()).collect();
    let unused = |present: String| {
        (1..).map(|number| format!("{present}_{number}")).find(|name| !taken.contains(name)).unwrap_or_default()
    };
    columns.into_iter().map(|(present, written)| written.unwrap_or_else(|| unused(present))).collect()
}
