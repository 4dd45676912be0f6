//! JSON_TABLE, in terms of other operators. Each path is a set-returning call and each column a call of JSON_VALUE,
//! JSON_QUERY or JSON_EXISTS on its item. The nested paths of a row are a UNION ALL, to which it is left joined.

use cottle_parser::syntax::{JsonColumn, JsonFunction, JsonPath, JsonRows, JsonTable, JsonValue, SetOperator};
use cottle_types::{CastContext, Error, Kind, Result, Type, bail, check_stack, input_text};

use super::composite::MAX_COLUMNS;
use super::json_query::JsonOutput;
use super::query::Output;
use super::scope::{Clause, Range};
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::{Expr, JoinKind, SetCall};

/// What all the paths of one table share.
struct Setting {
    variables: Expr,
    raises: bool,
}

/// Whether a column of this type holds a piece of the document, and not a scalar.
pub(crate) fn takes_documents(column: &JsonValue, ty: Type) -> bool {
    let is_structured = matches!(ty.kind, Kind::Json | Kind::Jsonb | Kind::Array | Kind::Record);
    !column.exists && (column.formatted || column.shaping.is_some() || is_structured)
}

impl<'a> Binder<'a> {
    pub(super) fn json_table(&mut self, table: &'a JsonTable) -> Result<(Logical, Range<'a>)> {
        let bound = self.seeing(0, |binder| binder.in_clause(Clause::JsonTable, |binder| binder.all_rows(table)))?;
        self.derived(bound).map(|(root, range)| (root, Range { alias: Some("json_table"), ..range }))
    }

    fn all_rows(&mut self, table: &'a JsonTable) -> Result<Bound<'a>> {
        let document = self.expr(&table.document)?;
        let document = self.coerce(document, Type::JSONB, -1, CastContext::Explicit)?;
        let (mut input, mut variables) = (Logical::unit(), self.json_variables(&table.variables)?);
        if !variables.is_repeatable() {
            let column = self.context.column_for(&variables);
            input = input.project(vec![(column, std::mem::replace(&mut variables, self.context.read(column)))]);
        }
        self.json_rows(&table.rows, input, document, &Setting { variables, raises: table.raises })
    }

    fn path_constant(&self, path: &JsonPath) -> Result<Expr> {
        let value = input_text(Type::JSONPATH, -1, &path.text, self.context.environment);
        Ok(Expr::constant(value.map_err(|error| error.at(path.position))?, Type::JSONPATH))
    }

    /// A path's own columns come before those of the paths nested in it.
    fn json_rows(&mut self, rows: &'a JsonRows, input: Logical, parent: Expr, setting: &Setting) -> Result<Bound<'a>> {
        check_stack()?;
        let options = Expr::constant(if setting.raises { "ERROR ON ERROR" } else { "" }, Type::TEXT);
        let given = vec![options, parent, self.path_constant(&rows.path)?, setting.variables.clone()];
        let (function, arguments, result) = self.built_in("sql_json_items", given)?;
        let [item, number] = [Type::JSONB, Type::INT8].map(|ty| self.context.new_column(ty, -1));
        let call = SetCall { columns: vec![item], function, arguments, result, definitions: Vec::new() };
        let root = input.then(Step::Expand { calls: vec![call], ordinality: Some(number) });
        let (item, mut outputs) = (self.context.read(item), Vec::new());
        for column in &rows.columns {
            let (name, expr) = match column {
                JsonColumn::Ordinality(name) => (name, self.require(self.context.read(number), Type::INT4, name)?),
                JsonColumn::Value(value) => (&value.name, self.json_column(value, item.clone(), setting)?),
                JsonColumn::Nested(_) => continue,
            };
            outputs.push(Output { name, expr, position: rows.path.position });
        }
        let mut bound = self.settle_outputs(Bound { root, outputs });
        let nested = rows.nested().map(|nested| self.json_rows(nested, Logical::unit(), item.clone(), setting));
        let nested = nested.collect::<Result<Vec<_>>>()?;
        if nested.iter().chain([&bound]).map(|part| part.outputs.len()).sum::<usize>() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "JSON_TABLE can have at most {MAX_COLUMNS} columns");
        }
        if let Some(Bound { root, outputs }) = self.one_after_another(nested)? {
            bound.root = bound.root.join(JoinKind::Left, root, Vec::new());
            bound.outputs.extend(outputs);
        }
        Ok(bound)
    }

    /// The rows of sibling paths, each with NULL in the columns of the others.
    fn one_after_another(&mut self, mut siblings: Vec<Bound<'a>>) -> Result<Option<Bound<'a>>> {
        if siblings.len() < 2 {
            return Ok(siblings.pop());
        }
        let blank = |output: &Output<'a>| Output {
            expr: Expr::null(output.expr.ty).with_typmod(output.expr.typmod),
            ..output.clone()
        };
        let (blanks, mut start): (Vec<_>, _) = (siblings.iter().flat_map(|part| &part.outputs).map(blank).collect(), 0);
        for sibling in &mut siblings {
            let end = start + sibling.outputs.len();
            sibling.outputs = [&blanks[..start], &sibling.outputs, &blanks[end..]].concat();
            start = end;
        }
        self.combine(SetOperator::Union, true, siblings).map(Some)
    }

    fn json_column(&mut self, column: &'a JsonValue, item: Expr, setting: &Setting) -> Result<Expr> {
        let (ty, typmod) = self.type_name(&column.ty)?;
        let function = match takes_documents(column, ty) {
            _ if column.exists => JsonFunction::Exists,
            true => JsonFunction::Query,
            false => JsonFunction::Value,
        };
        if column.behaviours.iter().flatten().any(|behaviour| !function.takes(behaviour, false)) {
            bail!(SYNTAX_ERROR, "scalar column \"{}\" takes only ERROR, NULL or DEFAULT", column.name);
        }
        if column.formatted && !matches!(ty.kind, Kind::Json | Kind::Jsonb | Kind::Bytea) && !ty.kind.is_string() {
            return Err(Error::unsupported("FORMAT JSON with a type that is no string"));
        }
        let inputs = [item, self.path_constant(&column.path)?, setting.variables.clone()];
        let JsonValue { shaping, ref behaviours, .. } = *column;
        self.path_call(inputs, &JsonOutput { function, ty, typmod, shaping, behaviours })
    }
}
