//! INSERT, UPDATE, DELETE and MERGE, as the bodies of routines hold them.

use cottle_catalog::Object;
use cottle_parser::syntax::*;

use super::{Named, Printer, STEP};

/// A write's target and the other items in its scope.
pub(super) fn ranges(body: &Body) -> Option<(&Target, &[FromItem])> {
    Some(match body {
        Body::Insert(insert) => (&insert.target, &[]),
        Body::Update(update) => (&update.target, &update.from),
        Body::Delete(delete) => (&delete.target, &delete.using),
        Body::Merge(merge) => (&merge.target, std::slice::from_ref(&merge.source)),
        _ => return None,
    })
}

pub(super) fn as_item(target: &Target) -> FromItem {
    let alias = target.alias.clone().map(|name| Alias { name, columns: Vec::new() });
    FromItem { source: Source::Table(target.table.clone()), alias, position: target.table.position }
}

impl Printer<'_> {
    pub(super) fn write(&mut self, body: &Body) {
        let Some((target, _)) = ranges(body) else { return };
        let Some(table) = self.for_target(|printer| printer.relation(&target.table)) else { return };
        (self.indent, self.qualifies) = (self.indent + STEP, true);
        let returning = match body {
            Body::Insert(insert) => self.insert(insert, table),
            Body::Update(update) => {
                self.target(" UPDATE ", target);
                self.assignments(&update.assignments, table);
                self.table_references(" FROM ", &update.from);
                self.row_filter(&update.filter);
                &update.returning
            }
            Body::Delete(delete) => {
                self.target(" DELETE FROM ", target);
                self.table_references(" USING ", &delete.using);
                self.row_filter(&delete.filter);
                &delete.returning
            }
            Body::Merge(merge) => self.merge(merge, table),
            _ => return,
        };
        self.returning(returning);
    }

    fn target(&mut self, words: &str, target: &Target) {
        self.push(words);
        let before_alias = if words.contains("INSERT") { " AS " } else { " " };
        self.for_target(|printer| printer.named_source(&as_item(target), before_alias));
    }

    /// Brings into scope a name for a version of the target's row.
    fn add_row(&mut self, name: &str) {
        if let Some(scope) = self.scopes.last_mut().filter(|scope| scope.iter().all(|named| named.written != name)) {
            scope.push(Named { written: name.into(), printed: name.into(), ..Named::default() });
        }
    }

    fn target_column(&mut self, column: &TargetColumn, table: &Object) {
        let name = self.present_field(table.oid(), &column.name);
        self.name(&name);
        let mut ty = table.columns().unwrap_or_default().iter().find(|it| it.name == name).map(|it| it.ty);
        for access in &column.path {
            let owner = ty.map(|ty| ty.element().unwrap_or(ty).base().oid).unwrap_or_default();
            self.selection(owner, access);
            if let Access::Field(written) = access {
                let (name, fields) = (self.present_field(owner, written), self.environment.composite_fields(owner));
                ty = fields.ok().and_then(|fields| Some(fields.iter().find(|field| field.name == name)?.ty));
            }
        }
    }

    fn assignments(&mut self, assignments: &[Assignment], table: &Object) {
        let single = |printer: &mut Self, (column, value): (&TargetColumn, &Expr)| {
            printer.target_column(column, table);
            printer.push(" = ");
            printer.unconverted(value);
        };
        let is_star = |field: &Expr| matches!(field.kind, ExprKind::Star(_) | ExprKind::Access(_, Access::AllFields));
        self.push(" SET ");
        self.list(assignments, ", ", |printer, assignment| match assignment {
            Assignment::Single(column, value) => single(printer, (column, value)),
            Assignment::Multiple(columns, Expr { kind: ExprKind::Row { fields, .. }, .. })
                if !fields.iter().any(is_star) =>
            {
                printer.list(columns.iter().zip(fields), ", ", single)
            }
            Assignment::Multiple(columns, source) => {
                printer.push("(");
                printer.list(columns, ", ", |printer, column| printer.target_column(column, table));
                printer.push(") = ");
                printer.unconverted(source);
            }
        });
    }

    fn condition(&mut self, condition: Option<&Expr>) {
        if let Some(condition) = condition {
            self.clause(" WHERE ", 1);
            self.unconverted(condition);
        }
    }

    fn row_filter(&mut self, filter: &Option<RowFilter>) {
        match filter {
            Some(RowFilter::Where(condition)) => self.condition(Some(condition)),
            Some(RowFilter::CurrentOf(cursor)) => {
                self.clause(" WHERE CURRENT OF ", 1);
                self.name(cursor);
            }
            None => {}
        }
    }

    /// The columns that get values. Where the text lists none, they are the first `count` that the table had.
    fn destination(&mut self, listed: &[TargetColumn], count: usize, overriding: Option<Overriding>, table: &Object) {
        let known = self.sql.column_names(table.oid()).unwrap_or_default().iter().filter(|name| !name.is_empty());
        let implied = |name: &String| TargetColumn { name: name.clone(), path: Vec::new(), position: 0 };
        let implied: Vec<_> = known.take(count).map(implied).collect();
        let columns = if listed.is_empty() { &implied } else { listed };
        self.push(if columns.is_empty() { "" } else { " (" });
        self.list(columns, ", ", |printer, column| printer.target_column(column, table));
        self.push(if columns.is_empty() { "" } else { ")" });
        self.push(match overriding {
            Some(Overriding::SystemValue) => " OVERRIDING SYSTEM VALUE",
            Some(Overriding::UserValue) => " OVERRIDING USER VALUE",
            None => "",
        });
    }

    fn inserted_row(&mut self, values: &[Expr], between: &str) {
        self.push("(");
        self.list(self.expanded(values), between, Self::element);
        self.push(")");
    }

    fn insert<'q>(&mut self, insert: &'q Insert, table: &Object) -> &'q Returning {
        self.target(" INSERT INTO ", &insert.target);
        self.destination(&insert.columns, self.notes.width_of(&insert.columns), insert.overriding, table);
        match insert.source.as_ref().map(|source| (source, &source.body)) {
            None => self.push(" DEFAULT VALUES"),
            Some((source, Body::Values(rows))) if source.is_bare() => {
                if rows.len() == 1 {
                    self.clause("VALUES ", 2)
                } else {
                    self.push(" VALUES ")
                }
                let between = if rows.len() == 1 { ", " } else { "," };
                self.list(rows, ", ", |printer, row| printer.inserted_row(row, between));
            }
            Some((source, _)) => {
                self.push(" ");
                self.query(source, None);
            }
        }
        insert.on_conflict.iter().for_each(|clause| self.on_conflict(clause, table));
        &insert.returning
    }

    fn arbiter_key(&mut self, key: &ArbiterKey) {
        self.key(&key.value);
        if let Some(collation) = &key.collation {
            self.push(" COLLATE ");
            self.collation(collation);
        }
        if let Some(name) = &key.operator_class {
            self.push(" ");
            if let Ok(class) = self.resolver.catalog().operator_class(cottle_types::IndexMethod::BTREE, name)
                && !self.resolver.search_path().contains(&class.schema)
            {
                self.schema(class.schema);
            }
            self.name(name);
        }
    }

    fn on_conflict(&mut self, clause: &OnConflict, table: &Object) {
        self.push(" ON CONFLICT");
        match &clause.arbiter {
            Arbiter::Any => {}
            Arbiter::Constraint(name) => {
                self.push(" ON CONSTRAINT ");
                let pinned = self.sql.objects.iter().find(|pin| pin.is(Some(crate::bind::CONSTRAINT), name));
                self.name(pinned.and_then(|pin| self.resolver.object(pin.oid)).map_or(name, Object::name));
            }
            Arbiter::Keys { keys, predicate } => {
                self.qualifies = false;
                self.push("(");
                self.list(keys, ", ", Self::arbiter_key);
                self.push(")");
                self.condition(predicate.as_ref());
                self.qualifies = true;
            }
        }
        if clause.assignments.is_empty() {
            return self.push(" DO NOTHING");
        }
        self.add_row("excluded");
        self.push(" DO UPDATE");
        self.assignments(&clause.assignments, table);
        self.condition(clause.filter.as_ref());
    }

    fn merge<'q>(&mut self, merge: &'q Merge, table: &Object) -> &'q Returning {
        self.target(" MERGE INTO ", &merge.target);
        self.table_references(" USING ", std::slice::from_ref(&merge.source));
        self.clause(" ON ", 2);
        self.unconverted(&merge.condition);
        let tells_sides = merge.arms.iter().any(|arm| arm.case == MergeCase::OnlyTarget);
        for arm in &merge.arms {
            self.clause(" WHEN ", 2);
            self.push(match arm.case {
                MergeCase::Matched => "MATCHED",
                MergeCase::OnlySource if tells_sides => "NOT MATCHED BY TARGET",
                MergeCase::OnlySource => "NOT MATCHED",
                MergeCase::OnlyTarget => "NOT MATCHED BY SOURCE",
            });
            if let Some(condition) = &arm.condition {
                self.clause(" AND ", 3);
                self.unconverted(condition);
            }
            self.clause(" THEN ", 3);
            match &arm.action {
                MergeAction::Insert { values: None, .. } => self.push("INSERT DEFAULT VALUES"),
                MergeAction::Insert { columns, overriding, values: Some(values) } => {
                    self.push("INSERT");
                    self.destination(columns, self.notes.width_of(columns), *overriding, table);
                    self.clause(" VALUES ", 4);
                    self.inserted_row(values, ", ");
                }
                MergeAction::Update(assignments) => {
                    self.push("UPDATE");
                    self.assignments(assignments, table);
                }
                MergeAction::Delete => self.push("DELETE"),
                MergeAction::Nothing => self.push("DO NOTHING"),
            }
        }
        &merge.returning
    }

    fn returning(&mut self, Returning { items, old_alias, new_alias }: &Returning) {
        if items.is_empty() {
            return;
        }
        self.clause(" RETURNING", 1);
        let versions = [("old", old_alias), ("new", new_alias)];
        versions.iter().for_each(|(usual, alias)| self.add_row(alias.as_deref().unwrap_or(usual)));
        if old_alias.is_some() || new_alias.is_some() {
            self.push(" WITH (");
            let renamed = versions.iter().filter_map(|(usual, alias)| Some((usual, alias.as_ref()?)));
            self.list(renamed, ", ", |printer, (usual, alias)| {
                printer.push(&format!("{} AS ", usual.to_uppercase()));
                printer.name(alias);
            });
            self.push(")");
        }
        self.select_list(items, None, true);
    }
}
