//! Functions in FROM.

use cottle_parser::syntax::{self, ExprKind as Syntax, TableFunction};
use cottle_types::{Field, Kind, Result, Type, bail};

use super::naming::column_name;
use super::query::Projection;
use super::scope::{Clause, Range};
use super::{Binder, composite};
use crate::context::Role;
use crate::intrinsic::Intrinsic;
use crate::logical::{Logical, Step};
use crate::plan::{Expr, ExprKind, SetCall};

/// The functions of one FROM item, which run side by side.
#[derive(Default)]
struct Functions<'a> {
    calls: Vec<SetCall>,
    columns: Vec<(&'a str, Expr)>,
    /// The last function gave one value whose column takes the function's name, or the item's alias.
    scalar: bool,
    /// Whether an OUT parameter names the column.
    is_named: bool,
    /// The last function's whole result, if that is of a composite type.
    row: Option<Expr>,
    /// The columns that are fields of a composite type, each with the type and its index there.
    fields: Vec<(usize, Type, usize)>,
    /// The fields that a stored text does not know, each with the number of columns before it.
    added: Vec<(usize, String)>,
}

impl<'a> Binder<'a> {
    pub(super) fn table_functions(
        &mut self,
        written: &'a [TableFunction],
        ordinality: bool,
        alias: Option<&'a str>,
    ) -> Result<(Logical, Range<'a>)> {
        let mut functions = Functions::default();
        self.seeing(0, |binder| {
            binder.in_clause(Clause::FromFunction, |binder| {
                // The calls that stand for `unnest(a, b)` hold copies, and it is the originals that are printed.
                for function in if binder.notes.is_some() { written } else { &[] } {
                    binder.exprs(unnested_arrays(function))?;
                }
                let mut calls =
                    written.iter().flat_map(|function| separate_unnest(function).map(move |call| (call, function)));
                calls.try_for_each(|(call, function)| {
                    let call = call.map_or(&function.call, |call| binder.scratch.expressions.alloc(call));
                    binder
                        .table_function(call, &function.columns, &mut functions)
                        .map_err(|error| error.at(call.position))
                })
            })
        })?;
        let Functions { calls, mut columns, scalar, is_named, row, fields, added } = functions;
        if let Some(notes) = &mut self.notes {
            notes.gains(&written[0], added);
        }
        let mut row = row.filter(|_| calls.len() == 1 && !ordinality);
        let scalar = scalar && columns.len() == 1;
        if let (Some(alias), true) = (alias, scalar && !is_named) {
            columns[0].0 = alias;
        }
        let ordinality = ordinality.then(|| self.context.new_column(Type::INT8, -1));
        columns.extend(ordinality.map(|column| ("ordinality", self.context.read(column))));
        let inlined = match &calls[..] {
            [only] if ordinality.is_none() => self.inline_rows(only, &mut columns, &mut row),
            _ => None,
        };
        let root = inlined.unwrap_or_else(|| Logical::unit().then(Step::Expand { calls, ordinality }));
        let mut projection = Projection::over(&root);
        let value = row.map(|mut row| self.materialize(&mut projection, &mut row));
        let columns: Vec<_> = columns
            .into_iter()
            .map(|(name, mut value)| (name, self.materialize(&mut projection, &mut value)))
            .collect();
        if self.is_defining() {
            self.field_columns.extend(fields.into_iter().map(|(at, ty, index)| (columns[at].1, ty, index)));
        }
        let alias = Some(column_name(&written[0].call, None));
        Ok((
            root.project(projection.columns),
            Range { alias, columns, value, scalar: scalar && ordinality.is_none(), ..Range::default() },
        ))
    }

    /// The body of an SQL function in the place of its call. `columns` and the whole `row` then read from that.
    fn inline_rows(
        &mut self,
        call: &SetCall,
        columns: &mut [(&'a str, Expr)],
        row: &mut Option<Expr>,
    ) -> Option<Logical> {
        if let Some(row) = row {
            // A domain checks the row as a whole, and stored text may know the type with other fields.
            let is_complete = self.fields_of(row.ty, -1)?.len() == columns.len();
            if self.domain(row.ty).is_some() || !is_complete || columns.iter().any(|(name, _)| name.is_empty()) {
                return None;
            }
        }
        let tree = self.table_body(call, &columns.iter().map(|(_, value)| value).collect::<Vec<_>>())?;
        for ((_, value), column) in columns.iter_mut().zip(&tree.output) {
            let declared = self.context.derive_among([&*value]).and_then(crate::derivation::Derivation::collation);
            *value = self.in_collation(self.context.read(*column), declared);
        }
        if let Some(row) = row {
            *row = Intrinsic::Row.call(columns.iter().map(|(_, value)| value.clone()).collect(), row.ty);
        }
        Some(tree.root)
    }

    fn table_function(
        &mut self,
        syntax: &'a syntax::Expr,
        written: &'a [syntax::ResultDefinition],
        all: &mut Functions<'a>,
    ) -> Result<()> {
        let mut definitions: Vec<Field> = Vec::new();
        for syntax::ResultDefinition { name, ty, collation } in written {
            if definitions.iter().any(|earlier| earlier.name == *name) {
                bail!(DUPLICATE_COLUMN, "column name \"{name}\" specified more than once");
            }
            let (ty, typmod) = self.type_name(ty)?;
            let collation = collation.as_ref().map(|name| self.collation_named(name)).transpose()?;
            if collation.is_some() && !ty.is_collatable() {
                bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.show(ty));
            }
            definitions.push(Field { name: name.clone(), ty, typmod, collation });
        }
        let expr = self.expr(syntax).and_then(|expr| self.known(expr))?;
        let mut typmod = expr.typmod;
        let mut call = self.rows_of(expr)?;
        let (function, ty) = (call.function.clone(), call.result);
        let outputs = match &call.arguments[..] {
            [Expr { kind: ExprKind::Call(inner, arguments), .. }] if function == Intrinsic::Identity.function() => {
                self.outputs_of(inner, arguments)?
            }
            arguments => self.outputs_of(&function, arguments)?,
        };
        // An OUT parameter without a name is called `column1`.
        let output = outputs.first().filter(|only| only.name != "column1").map(|only| self.keep(only.name.clone()));
        all.is_named = output.is_some();
        let takes_definitions = ty == Type::RECORD && outputs.is_empty();
        if let Some(given) = self.fields_of(ty, typmod).filter(|_| takes_definitions && !definitions.is_empty()) {
            check_definitions(&given, &definitions)?;
        }
        match (takes_definitions, definitions.is_empty()) {
            (true, true) if function != Intrinsic::Identity.function() => {
                bail!(SYNTAX_ERROR, "a column definition list is required for functions returning \"record\"")
            }
            (false, false) => {
                bail!(SYNTAX_ERROR, "a column definition list is only allowed for functions returning \"record\"")
            }
            (true, false) => typmod = self.shape(definitions.clone()),
            (_, true) => {}
        }
        // A row source fills a column for each OUT parameter or definition, unless its records come from an array.
        let unnests = function.is(cottle_types::Semantics::Elements);
        // A routine fills one for each field of a composite type too, which spares putting its rows together.
        let is_plain_row = function.is_routine() && function.returns_set() && self.domain(ty).is_none();
        if is_plain_row && ty != Type::RECORD && outputs.is_empty() {
            definitions = self.fields_of(ty, -1).iter().flat_map(|fields| fields.iter().cloned()).collect();
        }
        let is_spread_row = ty != Type::RECORD && !definitions.is_empty();
        let separate = is_spread_row || (function.returns_set() && !unnests && ty == Type::RECORD);
        if is_spread_row || (separate && takes_definitions) {
            call.columns = definitions.iter().map(|field| self.context.column_for_field(field)).collect();
        }
        all.scalar = ty.kind != Kind::Record;
        let value = self.context.read(call.columns[0]);
        all.row = (ty.kind == Kind::Record && ty != Type::RECORD).then(|| match is_spread_row {
            true => Intrinsic::Row.call(call.columns.iter().map(|column| self.context.read(*column)).collect(), ty),
            false => self.row_or_nulls(value.clone()),
        });
        match self.fields_of(ty, typmod) {
            Some(fields) => {
                let known = self.known_fields(ty, fields.len());
                let added = fields.iter().skip(known.iter().flatten().count());
                all.added.extend(added.map(|field| (all.columns.len() + known.len(), field.name.clone())));
                for index in known {
                    // One that was dropped keeps its place, for a list of aliases. Nothing reads it.
                    let Some(index) = index else {
                        all.columns.push(("", Expr::null(Type::BOOL)));
                        continue;
                    };
                    let value = match separate {
                        true => self.context.read(call.columns[index]),
                        false => composite::field(value.clone(), index, &fields[index]),
                    };
                    all.fields.push((all.columns.len(), ty, index));
                    all.columns.push((self.keep(fields[index].name.clone()), value));
                }
            }
            None => all.columns.push((output.unwrap_or(column_name(syntax, None)), value)),
        }
        if !unnests {
            call.definitions = definitions;
        }
        all.calls.push(call);
        Ok(())
    }

    /// Where a function gives NULL for a composite value, FROM has a row all the same: one of NULLs.
    fn row_or_nulls(&mut self, value: Expr) -> Expr {
        let (ty, (base, _)) = (value.ty, self.base_of(value.ty, -1));
        let nulls = self.fields_of(base, -1).unwrap_or_default().iter().map(|field| Expr::null(field.ty)).collect();
        Expr::new(ExprKind::Coalesce(vec![value, Intrinsic::Row.call(nulls, base).relabel(ty)]), ty)
    }

    /// The call that yields the rows of a function in FROM. One that returns no set yields a single row.
    fn rows_of(&mut self, expr: Expr) -> Result<SetCall> {
        let mut sets = std::mem::take(&mut self.level().sets);
        let is_whole = |call: &SetCall| expr.as_column() == Some(call.columns[0]) || call.columns.len() > 1;
        if let Some(call) = sets.pop() {
            if !sets.is_empty() || !is_whole(&call) {
                bail!(FEATURE_NOT_SUPPORTED, "set-returning functions must appear at top level of FROM");
            }
            return Ok(call);
        }
        let columns = vec![self.placeholder(expr.ty, self.depth(), Role::Set)];
        self.inherit_collation(columns[0], [&expr]);
        let (function, arguments, result) = match expr.kind {
            ExprKind::Call(function, arguments) if expr.ty == Type::RECORD && expr.typmod < 0 => {
                (function, arguments, expr.ty)
            }
            kind => (Intrinsic::Identity.function().into(), vec![Expr { kind, ..expr }], expr.ty),
        };
        Ok(SetCall { columns, function, arguments, result, definitions: Vec::new() })
    }
}

fn check_definitions(given: &[Field], definitions: &[Field]) -> Result<()> {
    let fits = |(given, wanted): (&Field, &Field)| given.ty == wanted.ty || given.ty == Type::UNKNOWN;
    if given.len() != definitions.len() || !given.iter().zip(definitions).all(fits) {
        bail!(DATATYPE_MISMATCH, "function return row and query-specified return row do not match");
    }
    Ok(())
}

/// The arguments of `unnest(a, b)`, and none for any other function.
fn unnested_arrays(function: &TableFunction) -> &[syntax::Expr] {
    match &function.call.kind {
        Syntax::Call(call) if call.name.name == "unnest" && call.arguments.len() > 1 && function.columns.is_empty() => {
            &call.arguments
        }
        _ => &[],
    }
}

/// `unnest(a, b)` in FROM stands for `unnest(a), unnest(b)`. Any other function gives one `None`: itself.
fn separate_unnest(function: &TableFunction) -> impl Iterator<Item = Option<syntax::Expr>> {
    let arrays = unnested_arrays(function);
    let each = arrays
        .iter()
        .map(|array| Some(syntax::Expr::built_in_call("unnest", vec![array.clone()], function.call.position)));
    each.chain(arrays.is_empty().then_some(None))
}
