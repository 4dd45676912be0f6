//! What EXPLAIN says about each operator.

use cottle_catalog::{KeySource, Table};
use cottle_parser::quote_identifier;
use cottle_types::Environment;

use super::sql::Writer;
use super::{Detail, Entry, ExplainOptions, Measurements};
use crate::plan::*;

struct Describer<'d> {
    plan: &'d Plan,
    verbose: bool,
    measurements: &'d Measurements<'d>,
    writer: Writer<'d>,
    /// The output of each common table's definition.
    common: Vec<(CommonId, &'d [ColumnId])>,
    /// The recursions whose step is being described.
    rounds: Vec<CommonId>,
    /// How many of the writer's subqueries have been described.
    described: usize,
}

pub(super) fn describe(
    plan: &Plan,
    options: &ExplainOptions,
    measurements: &Measurements<'_>,
    environment: &dyn Environment,
) -> Entry {
    fn sources(node: &Node) -> usize {
        usize::from(matches!(node.operator, Operator::Scan(_) | Operator::CommonScan { .. }))
            + node.inputs().into_iter().map(sources).sum::<usize>()
    }
    let qualified = options.verbose
        || std::iter::once(&plan.root).chain(plan.subplans.iter().flatten()).map(sources).sum::<usize>() > 1;
    let (names, own, subqueries) = Default::default();
    let writer = Writer { environment, parameters: &options.parameters, names, qualified, own, subqueries };
    Describer {
        plan,
        verbose: options.verbose,
        measurements,
        writer,
        common: Vec::new(),
        rounds: Vec::new(),
        described: 0,
    }
    .node(&plan.root)
}

fn entry(kind: &str, children: Vec<Entry>) -> Entry {
    Entry { title: kind.into(), identity: vec![("Node Type", kind.into())], children, ..Entry::default() }
}

impl Entry {
    fn titled(self, title: String) -> Entry {
        Entry { title, ..self }
    }

    fn known_as(mut self, name: &'static str, value: &str) -> Entry {
        self.identity.push((name, value.into()));
        self
    }

    fn detail(mut self, label: &'static str, text: Option<String>) -> Entry {
        self.details.extend(text.map(|text| (label, Detail::One(text))));
        self
    }

    fn listing(mut self, label: &'static str, items: Vec<String>) -> Entry {
        self.details.extend((!items.is_empty()).then_some((label, Detail::List(items))));
        self
    }

    fn on(mut self, table: &Table, alias: &str) -> Entry {
        self.title += &format!(" on {}", quote_identifier(&table.name));
        if alias != table.name {
            self.title += &format!(" {}", quote_identifier(alias));
        }
        self.known_as("Relation Name", &table.name).known_as("Alias", alias)
    }

    /// Stands in the place of its only child, with the same estimate.
    fn passing(self) -> Entry {
        let child = &self.children[0];
        let (counts, timed, buffers) = (child.counts, child.timed, child.buffers);
        Entry {
            estimate: child.estimate.map(|estimate| Estimate { startup: estimate.total, ..estimate }),
            width: child.width,
            // sqlx reads from a join's inner child which columns an outer join can make NULL.
            details: child.details.iter().filter(|(label, _)| *label == "Output").cloned().collect(),
            counts,
            timed,
            buffers,
            ..self
        }
    }
}

impl<'d> Describer<'d> {
    fn node(&mut self, node: &'d Node) -> Entry {
        let mut entry = self.operator(node);
        let width = |column: &ColumnId| self.plan.columns[column.index()].width;
        (entry.estimate, entry.width) = (Some(node.estimate), node.output.iter().map(width).sum());
        entry.measure(node, self.measurements);
        if self.verbose && !node.output.is_empty() {
            entry.details.retain(|(label, _)| *label != "Output");
            entry.details.insert(0, ("Output", Detail::List(self.columns(&node.output))));
        }
        // The subqueries that this node's expressions were the first to mention.
        let met = self.writer.subqueries.borrow()[self.described..].to_vec();
        let first = self.described + 1;
        self.described += met.len();
        for ((plan, once), number) in met.into_iter().zip(first..) {
            let heading = Some(format!("{} {number}", if once { "InitPlan" } else { "SubPlan" }));
            let subplan = Entry { heading, ..self.node(self.plan.subplan(plan)) };
            entry.children.insert(if once { 0 } else { entry.children.len() }, subplan);
        }
        entry
    }

    fn columns(&self, columns: &[ColumnId]) -> Vec<String> {
        columns.iter().map(|column| self.writer.column(*column)).collect()
    }

    fn sort_keys(&self, keys: &[SortKey]) -> Vec<String> {
        keys.iter().map(|key| self.writer.sort_key(self.writer.column(key.column), key.order)).collect()
    }

    fn expr(&self, expr: Option<&Expr>) -> Option<String> {
        expr.map(|expr| self.writer.expr(expr))
    }

    /// Names columns after those at the same positions.
    fn rename(&self, columns: &[ColumnId], sources: &[ColumnId]) {
        columns
            .iter()
            .zip(sources)
            .for_each(|(column, source)| self.writer.name(*column, None, self.writer.column(*source)));
    }

    fn operator(&mut self, node: &'d Node) -> Entry {
        match &node.operator {
            Operator::Scan(scan) => self.scan(scan),
            Operator::Values { columns, rows } => self.values(columns, rows),
            Operator::External => entry("External Scan", Vec::new()),
            // PostgreSQL shows filters and projections as part of the node beneath.
            Operator::Filter { input, predicate } => self.node(input).detail("Filter", self.expr(Some(predicate))),
            Operator::Project { input, columns } => {
                let entry = self.node(input);
                columns.iter().for_each(|(column, expr)| self.writer.define(*column, expr));
                entry
            }
            Operator::Gate { input, condition } => {
                entry("Result", vec![self.node(input)]).detail("One-Time Filter", self.expr(Some(condition)))
            }
            Operator::Expand { input, calls, ordinality } => self.expand(input, calls, *ordinality),
            Operator::Join(join) => self.join(join),
            Operator::Aggregate(aggregate) => self.aggregate(aggregate),
            Operator::Window(window) => self.window(window),
            Operator::Sort { input, keys, presorted, .. } => {
                entry(if *presorted > 0 { "Incremental Sort" } else { "Sort" }, vec![self.node(input)])
                    .listing("Sort Key", self.sort_keys(keys))
                    .listing("Presorted Key", self.sort_keys(&keys[..*presorted]))
            }
            Operator::Unique { input, .. } => entry("Unique", vec![self.node(input)]),
            Operator::Limit { input, count, offset, .. } => {
                let entry = entry("Limit", vec![self.node(input)]);
                self.writer.list(count.iter().chain(offset), "");
                entry
            }
            Operator::LockRows { input, .. } => entry("LockRows", vec![self.node(input)]),
            Operator::Append(_) => self.combination("Append", node),
            Operator::MergeAppend { keys, .. } => {
                self.combination("Merge Append", node).listing("Sort Key", self.sort_keys(keys))
            }
            Operator::SetOperation { except, all, .. } => {
                let command =
                    format!("{}{}", if *except { "Except" } else { "Intersect" }, if *all { " All" } else { "" });
                self.combination("SetOp", node)
                    .titled(format!("HashSetOp {command}"))
                    .known_as("Strategy", "Hashed")
                    .known_as("Command", &command)
            }
            Operator::Recursive { table, initial, .. } => {
                self.common.push((*table, &initial.output));
                self.rounds.push(*table);
                let entry = self.combination("Recursive Union", node);
                self.rounds.pop();
                entry
            }
            Operator::With { table, name, definition, input, .. } => {
                let described =
                    Entry { heading: Some(format!("CTE {}", quote_identifier(name))), ..self.node(definition) };
                self.common.push((*table, &definition.output));
                let mut entry = self.node(input);
                entry.children.insert(0, described);
                entry
            }
            Operator::CommonScan { table, name, columns } => {
                let sources =
                    self.common.iter().find(|(known, _)| known == table).map_or(&[][..], |(_, sources)| sources);
                for ((column, source), number) in columns.iter().zip(sources).zip(1..) {
                    let known = self.writer.names.borrow().get(source).cloned().filter(|known| known.0.is_some());
                    self.writer.name(
                        *column,
                        Some(name),
                        known.map_or_else(|| format!("column{number}"), |known| known.1),
                    );
                }
                let kind = if self.rounds.contains(table) { "WorkTable Scan" } else { "CTE Scan" };
                entry(kind, Vec::new())
                    .titled(format!("{kind} on {}", quote_identifier(name)))
                    .known_as("CTE Name", name)
            }
            Operator::Write(write) => self.write(write),
        }
    }

    fn combination(&mut self, kind: &str, node: &'d Node) -> Entry {
        let inputs = node.inputs();
        let entry = entry(kind, inputs.iter().map(|input| self.node(input)).collect());
        self.rename(&node.output, &inputs[0].output);
        entry
    }

    fn values(&mut self, columns: &[ColumnId], rows: &[Vec<Expr>]) -> Entry {
        if let [row] = rows {
            columns.iter().zip(row).for_each(|(column, expr)| self.writer.define(*column, expr));
            return entry("Result", Vec::new());
        }
        columns
            .iter()
            .zip(1..)
            .for_each(|(column, number)| self.writer.name(*column, Some("*VALUES*"), format!("column{number}")));
        self.writer.list(rows.iter().flatten().filter(|expr| expr.has_subquery()), "");
        match rows {
            [] => entry("Result", Vec::new()).detail("One-Time Filter", Some("false".into())),
            _ => entry("Values Scan", Vec::new()).titled("Values Scan on \"*VALUES*\"".into()),
        }
    }

    fn name_columns(&self, table: &Table, alias: &str, columns: impl IntoIterator<Item = (usize, ColumnId)>) {
        columns.into_iter().for_each(|(position, id)| {
            self.writer.name(id, Some(alias), quote_identifier(&table.columns[position].name))
        });
    }

    fn scan(&mut self, scan: &Scan) -> Entry {
        self.name_columns(&scan.table, &scan.alias, scan.columns.iter().copied());
        for &(position, id) in &scan.lengths {
            let name = quote_identifier(&scan.table.columns[position].name);
            self.writer.name(id, None, format!("pg_column_size({name})"));
        }
        scan.tid.iter().for_each(|tid| self.writer.name(*tid, Some(&scan.alias), "ctid".into()));
        self.writer.own = scan.columns.iter().map(|(_, id)| *id).chain(scan.tid).filter(|_| !self.verbose).collect();
        let described = match &scan.access {
            Access::Sequential => entry("Seq Scan", Vec::new()),
            Access::Lookup(position, _) => {
                entry("Catalog Lookup", Vec::new()).detail("Key", Some(scan.table.columns[*position].name.clone()))
            }
            Access::Tids(tids) => entry("Tid Scan", Vec::new()).detail("TID Cond", self.writer.key_match("ctid", tids)),
            Access::TidRange { .. } => entry("Tid Range Scan", Vec::new()),
            Access::Bitmap(set) => entry("Bitmap Heap Scan", vec![self.bitmap(set, &scan.table)]),
            Access::Index { search, backward, index_only } => {
                let kind = if *index_only { "Index Only Scan" } else { "Index Scan" };
                let title = format!(
                    "{kind}{} using {}",
                    if *backward { " Backward" } else { "" },
                    quote_identifier(&search.index.name)
                );
                self.search(kind, search, &scan.table)
                    .titled(title)
                    .known_as("Scan Direction", if *backward { "Backward" } else { "Forward" })
            }
        };
        let described = described.on(&scan.table, &scan.alias).detail("Filter", self.expr(scan.predicate.as_ref()));
        self.writer.own.clear();
        described
    }

    fn search(&self, kind: &str, search: &IndexSearch, table: &Table) -> Entry {
        let key = |key: &cottle_catalog::IndexKey| match &key.source {
            KeySource::Column(position) => quote_identifier(&table.columns[*position].name),
            KeySource::Expression(sql) => sql.text.clone(),
        };
        let keys: Vec<_> = search.index.keys.iter().map(key).collect();
        let is_skipped =
            |at: &usize| search.ranges.iter().any(|it| matches!(it.prefix.get(*at), Some(KeyMatch::Any { .. })));
        entry(kind, Vec::new())
            .known_as("Index Name", &search.index.name)
            .listing("Skipped Key", (0..keys.len()).filter(is_skipped).map(|at| keys[at].clone()).collect())
            .detail("Index Cond", self.writer.ranges(&keys, &search.ranges))
    }

    fn bitmap(&self, set: &TidSet, table: &Table) -> Entry {
        let all = |sets: &[TidSet]| sets.iter().map(|set| self.bitmap(set, table)).collect();
        match set {
            TidSet::Search(search) => self
                .search("Bitmap Index Scan", search, table)
                .titled(format!("Bitmap Index Scan on {}", quote_identifier(&search.index.name))),
            TidSet::Inverted(search) => entry("Bitmap Index Scan", Vec::new())
                .titled(format!("Bitmap Index Scan on {}", quote_identifier(&search.index.name)))
                .detail("Index Cond", Some(self.writer.expr(&search.shown))),
            TidSet::Union(sets) => entry("BitmapOr", all(sets)),
            TidSet::Intersection(sets) => entry("BitmapAnd", all(sets)),
        }
    }

    fn expand(&mut self, input: &'d Node, calls: &[SetCall], ordinality: Option<ColumnId>) -> Entry {
        let in_from =
            matches!(&input.operator, Operator::Values { columns, rows } if columns.is_empty() && rows.len() == 1);
        let children = if in_from { Vec::new() } else { vec![self.node(input)] };
        let mut texts = Vec::new();
        for call in calls {
            let name = self.writer.function_name(&call.function);
            texts.push(format!("{name}({})", self.writer.list(&call.arguments, ", ")));
            for (index, column) in call.columns.iter().enumerate() {
                let field = call.function.outputs.get(index).or(call.definitions.get(index));
                self.writer.name(*column, None, field.map_or(&name, |field| &field.name).clone());
            }
        }
        ordinality.into_iter().for_each(|column| self.writer.name(column, None, "ordinality".into()));
        let described = match in_from {
            true => entry("Function Scan", children)
                .titled(format!("Function Scan on {}", self.writer.function_name(&calls[0].function))),
            false => entry("ProjectSet", children),
        };
        described.detail("Function Call", self.verbose.then(|| texts.join(", ")))
    }

    fn join(&mut self, join: &'d Join) -> Entry {
        let (left, mut right) = (self.node(&join.left), self.node(&join.right));
        let (method, label, keys): (_, _, Vec<&JoinKey>) = match &join.method {
            JoinMethod::NestedLoop { .. } => ("Nested Loop", "", Vec::new()),
            JoinMethod::Hash(keys) => ("Hash", "Hash Cond", keys.iter().collect()),
            JoinMethod::Merge(keys) => ("Merge", "Merge Cond", keys.iter().map(|(key, _)| key).collect()),
        };
        match &join.method {
            JoinMethod::Hash(_) => right = entry("Hash", vec![right]).passing(),
            JoinMethod::NestedLoop { parameters, .. } if parameters.is_empty() => {
                right = entry("Materialize", vec![right]).passing()
            }
            _ => {}
        }
        let kind = ["Inner", "Left", "Right", "Full", "Semi", "Anti", "Right Semi", "Right Anti"][join.kind as usize];
        let node_type = if label.is_empty() { method.into() } else { format!("{method} Join") };
        let title = if join.kind == JoinKind::Inner { node_type.clone() } else { format!("{method} {kind} Join") };
        let equality = |key: &&JoinKey| {
            let pair = Box::new([key.left.clone(), key.right.clone()]);
            Expr::test(if key.nulls_equal {
                ExprKind::NotDistinct(pair)
            } else {
                ExprKind::Compare(cottle_types::CompareOp::Eq, pair)
            })
        };
        let keys = Expr::conjunction(keys.iter().map(equality).collect());
        let described = entry(&node_type, vec![left, right]).titled(title).known_as("Join Type", kind);
        described.detail(label, self.expr(keys.as_ref())).detail("Join Filter", self.expr(join.condition.as_ref()))
    }

    fn aggregate(&mut self, aggregate: &'d Aggregate) -> Entry {
        let (title, strategy) = match (aggregate.keys.is_empty(), aggregate.strategy) {
            (true, _) => ("Aggregate", "Plain"),
            (_, GroupingStrategy::Sorted) => ("GroupAggregate", "Sorted"),
            (_, GroupingStrategy::Hashed | GroupingStrategy::FirstSeen) => ("HashAggregate", "Hashed"),
        };
        let described =
            entry("Aggregate", vec![self.node(&aggregate.input)]).titled(title.into()).known_as("Strategy", strategy);
        aggregate.keys.iter().for_each(|(column, key)| self.writer.define(*column, key));
        aggregate.calls.iter().for_each(|call| self.writer.name(call.column, None, self.writer.aggregate(call)));
        let keys = self.columns(&aggregate.keys.iter().map(|(column, _)| *column).collect::<Vec<_>>());
        let Some(GroupingSets { sets, set_number }) = &aggregate.grouping_sets else {
            return described.listing("Group Key", keys);
        };
        self.writer.name(*set_number, None, "grouping_set".into());
        let set = |set: &Vec<usize>| {
            format!("({})", set.iter().map(|key| keys[*key].as_str()).collect::<Vec<_>>().join(", "))
        };
        described.listing("Grouping Sets", sets.iter().map(set).collect())
    }

    fn window(&mut self, window: &'d Window) -> Entry {
        let described = entry("WindowAgg", vec![self.node(&window.input)]);
        let clause = |name, items: Vec<String>| (!items.is_empty()).then(|| format!("{name} {}", items.join(", ")));
        let clauses = clause("PARTITION BY", self.columns(&window.partition_by))
            .into_iter()
            .chain(clause("ORDER BY", self.sort_keys(&window.order_by)));
        let definition = format!("({})", clauses.collect::<Vec<_>>().join(" "));
        for call in &window.calls {
            self.writer.name(
                call.column,
                None,
                format!("{}({}) OVER {definition}", call.function.name, self.writer.list(&call.arguments, ", ")),
            );
        }
        described.detail("Window", Some(definition))
    }

    fn write(&mut self, write: &'d Write) -> Entry {
        let Target { table, row, old_row, indexes, .. } = &write.target;
        let (operation, on_conflict) = match &write.action {
            Action::Insert { on_conflict, .. } => ("Insert", on_conflict.as_ref()),
            Action::Update { .. } => ("Update", None),
            Action::Delete { .. } => ("Delete", None),
            Action::Merge(_) => ("Merge", None),
        };
        let described = entry("ModifyTable", vec![self.node(&write.input)])
            .titled(operation.into())
            .known_as("Operation", operation)
            .on(table, &table.name);
        self.name_columns(table, &table.name, old_row.iter().copied().enumerate());
        for tid in [write.target.tid, write.target.old_tid] {
            self.writer.name(tid, Some(&table.name), "ctid".into());
        }
        self.name_columns(
            table,
            if on_conflict.is_some() { "excluded" } else { &table.name },
            row.iter().copied().enumerate(),
        );
        let Some(OnConflict { arbiters, update }) = on_conflict else { return described };
        self.writer.list(update.iter().flat_map(|update| &update.assignments).map(|(_, value)| value), "");
        described
            .detail("Conflict Resolution", Some(if update.is_some() { "UPDATE" } else { "NOTHING" }.into()))
            .listing(
                "Conflict Arbiter Indexes",
                arbiters.iter().map(|arbiter| indexes[arbiter.index].index.name.clone()).collect(),
            )
            .detail("Conflict Filter", self.expr(update.as_ref().and_then(|update| update.predicate.as_ref())))
    }
}
