//! Enforces foreign keys by statements on the two tables.
//!
//! A new reference is first looked up by the executor, straight in the parent's index, and comes here only if that
//! failed. Either way the parent's row is locked FOR KEY SHARE until the transaction ends. So whoever deletes the row or
//! changes its key waits for those who refer to it, and afterwards sees their rows by reading what is committed then.
//!
//! The statements call the tables `child` and `parent` and their columns `c0`, `c1` and so on, by pinned names.

use std::sync::Arc;

use cottle_catalog::{ForeignKey, Object, PinnedName, ReferentialAction, Sql, StorageResult, Table};
use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_storage::Reading;
use cottle_types::{Array, Column, Environment, Error, Kind, Oid, Result, SqlState, Type, Value, error, to_text};

use crate::statement::{Execution, Planned, SessionState};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Query {
    /// These two take a key in the child's types.
    FindParent,
    FindReference,
    /// The rest take one in the parent's, and for an update then the new one.
    FindReplacement,
    FindChild,
    OnDelete,
    OnUpdate,
    FindOrphan,
    /// These two take many keys of the parent, as an array for each column.
    FindAnyChild,
    OnDeleteOfAll,
}

impl Query {
    fn takes_arrays(self) -> bool {
        matches!(self, Query::FindAnyChild | Query::OnDeleteOfAll)
    }
}

struct Link<'a> {
    state: &'a SessionState,
    key: Arc<ForeignKey>,
    child: Arc<Table>,
    parent: Arc<Table>,
}

impl<'a> Link<'a> {
    fn new(state: &'a SessionState, key: Arc<ForeignKey>) -> Option<Self> {
        let catalog = state.current_catalog();
        let (child, parent) = (catalog.relation(key.table)?.table.clone(), catalog.relation(key.parent)?.table.clone());
        Some(Self { state, key, child, parent })
    }

    /// `None` if the constraint has been dropped since its event.
    fn find(state: &'a SessionState, oid: Oid) -> Option<Self> {
        let Some(Object::ForeignKey(key)) = state.current_catalog().object(oid).cloned() else { return None };
        Self::new(state, key)
    }

    fn side(&self, of_child: bool) -> (&Table, &[usize]) {
        if of_child { (&self.child, &self.key.columns) } else { (&self.parent, &self.key.parent_columns) }
    }

    fn types(&self, of_child: bool) -> impl Iterator<Item = Type> + Clone {
        let (table, columns) = self.side(of_child);
        columns.iter().map(|position| table.columns[*position].ty)
    }

    /// What settles the collation of a pair of columns. Two that differ are both deterministic, so any will do.
    fn collate(&self, index: usize) -> &'static str {
        let catalog = self.state.current_catalog();
        let [own, other] = [true, false].map(|of_child| {
            let (table, columns) = self.side(of_child);
            let column = &table.columns[columns[index]];
            column.collation.or(catalog.collation_of_type(column.ty))
        });
        if own.is_some() && other.is_some() && own != other { " COLLATE \"C\"" } else { "" }
    }

    fn text(&self, query: Query) -> String {
        use ReferentialAction::*;
        let ForeignKey { columns, parent_columns, set_on_delete, .. } = &*self.key;
        let each = |columns: &[usize], between: &str, part: &dyn Fn(usize, usize) -> String| {
            columns.iter().enumerate().map(|(index, column)| part(*column, index)).collect::<Vec<_>>().join(between)
        };
        let matching = |columns: &[usize]| match columns {
            _ if !query.takes_arrays() => {
                each(columns, " AND ", &|column, index| format!("c{column} = ${}", index + 1))
            }
            [only] => format!("c{only} = ANY ($1)"),
            _ => format!(
                "({}) IN (SELECT * FROM ROWS FROM ({}))",
                each(columns, ", ", &|column, _| format!("c{column}")),
                each(columns, ", ", &|_, index| format!("pg_catalog.unnest(${})", index + 1)),
            ),
        };
        let set = |columns: &[usize], value: &dyn Fn(usize) -> String| {
            format!(
                "UPDATE child SET {} WHERE {}",
                each(columns, ", ", &|column, index| format!("c{column} = {}", value(index))),
                matching(&self.key.columns)
            )
        };
        let (action, reset) = match query {
            Query::OnDelete | Query::OnDeleteOfAll => {
                (self.key.on_delete, if set_on_delete.is_empty() { columns } else { set_on_delete })
            }
            _ => (self.key.on_update, columns),
        };
        match (query, action) {
            (Query::FindParent | Query::FindReplacement, _) => {
                format!("SELECT FROM parent WHERE {} FOR KEY SHARE", matching(parent_columns))
            }
            (Query::FindReference | Query::FindChild | Query::FindAnyChild, _) => {
                format!("SELECT FROM child WHERE {} FOR KEY SHARE", matching(columns))
            }
            (Query::FindOrphan, _) => format!(
                "SELECT {} FROM child WHERE ({}) AND NOT EXISTS (SELECT FROM parent WHERE {})",
                each(columns, ", ", &|column, _| format!("c{column}")),
                each(columns, if self.key.match_full { " OR " } else { " AND " }, &|column, _| format!(
                    "num_nulls(c{column}) = 0"
                )),
                each(columns, " AND ", &|column, index| format!(
                    "parent.c{} = child.c{column}{}",
                    parent_columns[index],
                    self.collate(index)
                )),
            ),
            (_, SetNull) => set(reset, &|_| "NULL".into()),
            (_, SetDefault) => set(reset, &|_| "DEFAULT".into()),
            (Query::OnDelete | Query::OnDeleteOfAll, _) => format!("DELETE FROM child WHERE {}", matching(columns)),
            (Query::OnUpdate, _) => set(columns, &|index| format!("${}", columns.len() + index + 1)),
        }
    }

    fn plan(&self, query: Query) -> Result<crate::statement::Nested> {
        let mut sql = Sql::plain(self.text(query));
        for (name, table) in [("child", &self.child), ("parent", &self.parent)] {
            sql.objects.push(PinnedName { schema: None, name: name.into(), oid: table.oid });
            sql.columns.push((table.oid, (0..table.columns.len()).map(|position| format!("c{position}")).collect()));
        }
        let catalog = self.state.current_catalog();
        self.types(true).chain(self.types(false)).for_each(|ty| catalog.pin_equality(ty, &mut sql));
        let types =
            self.types(matches!(query, Query::FindParent | Query::FindReference)).cycle().take(self.parameters(query));
        let types = types.map(|ty| array_of(ty).filter(|_| query.takes_arrays()).unwrap_or(ty));
        // A parameter gives way to the collation of the column that it is compared with.
        let variable = |(ty, number): (Type, usize)| Variable {
            collation: Some(cottle_catalog::DEFAULT_COLLATION),
            ..Variable::new(vec![format!("${number}")], ty)
        };
        let list: Vec<Variable> = types.zip(1..).map(variable).collect();
        let statement = RoutineStatement {
            variables: Variables { list: &list, ..Variables::default() },
            pinned: Some(&sql),
            ..Default::default()
        };
        self.state.plan_unchecked(&sql.text, statement)
    }

    fn parameters(&self, query: Query) -> usize {
        self.key.columns.len()
            * match query {
                Query::FindOrphan => 0,
                Query::OnUpdate => 2,
                _ => 1,
            }
    }

    /// Gives the first row. With `latest` it reads what is committed now, whatever the transaction's level.
    fn run(&self, query: Query, values: Vec<Value>, latest: bool) -> Result<Option<Vec<Value>>> {
        let (state, memos) = (self.state, self.state.nested_plans.of_constraint(self.key.oid, query as u8));
        let assumed: Vec<_> =
            self.types(true).chain(self.types(false)).map(|ty| crate::statement::Assumed::of(ty, -1)).collect();
        let memo = memos.take(state, &assumed, || self.plan(query))?;
        let Planned::Query(compiled) = memo.planned() else {
            return Err(Error::internal("a foreign key's statement has no plan"));
        };
        let mut snapshot = state.snapshot(true);
        let compiled = compiled.clone();
        memos.give_back(memo);
        if latest && snapshot.reading() == Reading::Transaction {
            snapshot = state.transaction().snapshot(Reading::Statement);
        }
        let mut execution = Execution::under(snapshot, compiled, values)?.on_behalf_of_caller();
        let row =
            state.as_role(self.child.owner, || execution.next_at_most(state, state, 1))?.map(|batch| batch.row(0));
        execution.finish();
        Ok(row)
    }

    fn finds(&self, query: Query, values: &[Value], latest: bool) -> Result<bool> {
        Ok(self.run(query, values.to_vec(), latest)?.is_some())
    }

    fn violation(&self, of_child: bool, values: &[Value]) -> Error {
        let (state, (table, columns)) = (self.state, self.side(of_child));
        let names: Vec<_> =
            columns.iter().map(|position| cottle_parser::quote_identifier(&table.columns[*position].name)).collect();
        let show = |(ty, value): (Type, &Value)| {
            if value.is_null() { "null".into() } else { to_text(ty, &value.datum(), state).unwrap_or_default() }
        };
        let key = if state.may_select(table, columns) {
            let values: Vec<String> = self.types(of_child).zip(values).map(show).collect();
            format!("Key ({})=({})", names.join(", "), values.join(", "))
        } else {
            "Key".into()
        };
        let (name, child, parent) = (&self.key.name, &self.child.name, &self.parent.name);
        let mut error = if of_child {
            let mixed = "MATCH FULL does not allow mixing of null and nonnull key values.";
            error!(
                FOREIGN_KEY_VIOLATION,
                "insert or update on table \"{child}\" violates foreign key constraint \"{name}\""
            )
            .with_detail(if values.iter().any(Value::is_null) {
                mixed.into()
            } else {
                format!("{key} is not present in table \"{parent}\".")
            })
        } else {
            error!(
                FOREIGN_KEY_VIOLATION,
                "update or delete on table \"{parent}\" violates foreign key constraint \"{name}\" on table \"{child}\""
            )
            .with_detail(format!("{key} is still referenced from table \"{child}\"."))
        };
        error.schema = state.object_name(Kind::RegNamespace, self.child.schema);
        error.with_table(child).with_constraint(name).with_routine("ri_ReportViolation")
    }
}

/// The type that holds many values of a built-in type, or of a domain over one.
fn array_of(ty: Type) -> Option<Type> {
    ty.base().array_type().filter(|_| !ty.base().is_array())
}

/// A row of the child was given this key. It is a violation if it still has it, and no row of the parent does.
pub(super) fn check_reference(state: &SessionState, key: Oid, values: &[Value]) -> Result<()> {
    let Some(link) = Link::find(state, key) else { return Ok(()) };
    let is_mixed = values.iter().any(Value::is_null);
    if is_mixed
        || (!link.finds(Query::FindParent, values, false)? && link.finds(Query::FindReference, values, false)?)
    {
        return Err(link.violation(true, values));
    }
    Ok(())
}

/// A row of the parent has lost this key, by an update if it has a `new` one.
pub(super) fn follow_parent(state: &SessionState, key: Oid, old: &[Value], new: Option<&[Value]>) -> Result<()> {
    use ReferentialAction::*;
    let Some(link) = Link::find(state, key) else { return Ok(()) };
    let action = if new.is_some() { link.key.on_update } else { link.key.on_delete };
    let acts = !matches!(action, NoAction | Restrict);
    if acts {
        let query = if new.is_some() { Query::OnUpdate } else { Query::OnDelete };
        state.events.as_trigger(|| link.run(query, [old, new.unwrap_or_default()].concat(), false))?;
    }
    // An action under the transaction's one snapshot misses the rows that have been committed since.
    let may_have_missed = acts && state.snapshot(true).reading() == Reading::Transaction;
    if (acts && action != SetDefault && !may_have_missed) || !link.finds(Query::FindChild, old, true)? {
        return Ok(());
    }
    if may_have_missed && !link.finds(Query::FindChild, old, false)? {
        return Err(cottle_storage::Error::ConcurrentUpdate).sql();
    }
    match action {
        Restrict => {
            let mut error = link.violation(false, old);
            (error.state, error.message) = (
                SqlState::RESTRICT_VIOLATION,
                error.message.replacen("violates foreign", "violates RESTRICT setting of foreign", 1),
            );
            error.detail = error.detail.take().map(|detail| detail.replacen("is still referenced", "is referenced", 1));
            Err(error)
        }
        NoAction | SetDefault if !link.finds(Query::FindReplacement, old, true)? => Err(link.violation(false, old)),
        _ => Ok(()),
    }
}

/// Does for many keys at once what [`follow_parent`] does for each. With `acts` their rows were deleted, and the action is
/// CASCADE or SET NULL. False means that each must still be followed, as when some child is left.
pub(super) fn follow_parents(state: &SessionState, key: Oid, old: &[&[Value]], acts: bool) -> Result<bool> {
    let Some(link) = Link::find(state, key) else { return Ok(true) };
    let mut arrays = Vec::new();
    for (part, ty) in link.types(false).enumerate() {
        let Some(element) = array_of(ty).and_then(Type::element) else { return Ok(false) };
        let (mut column, mut array) = (Column::of(element), Vec::new());
        old.iter().for_each(|key| column.push_value(&key[part]));
        Array::write_column(element, &column, &mut array)?;
        arrays.push(Value::from(array));
    }
    if acts {
        state.events.as_trigger(|| link.run(Query::OnDeleteOfAll, arrays.clone(), false))?;
        if state.snapshot(true).reading() != Reading::Transaction {
            return Ok(true);
        }
    }
    Ok(!link.finds(Query::FindAnyChild, &arrays, true)?)
}

/// Fails unless every row that is committed now satisfies the constraint.
pub(crate) fn verify_foreign_key(state: &SessionState, key: &Arc<ForeignKey>) -> Result<()> {
    let Some(link) = Link::new(state, key.clone()) else { return Ok(()) };
    link.run(Query::FindOrphan, Vec::new(), true)?.map_or(Ok(()), |values| Err(link.violation(true, &values)))
}
