//! JSON_TABLE, in terms of other operators. Each path is a set-returning call and each column a call of JSON_VALUE,
//! JSON_QUERY or JSON_EXISTS on its item. The nested paths of a row are a UNION ALL, to which it is left joined.

use cottle_parser::syntax::{JsonBehaviour, JsonColumn, JsonPath, JsonRows, JsonTable, JsonValue, SetOperator};
use cottle_types::{
    CastContext, Category, Error, FunctionHandle, Kind, Result, Semantics, Type, bail, check_stack, input_text,
};

use super::composite::MAX_COLUMNS;
use super::domain::unchecked;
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

/// A call of JSON_VALUE or JSON_QUERY, if that is the function. It applies the result's modifier and domain itself,
/// since ON ERROR covers them.
pub(super) fn query_call(function: &FunctionHandle, arguments: &mut Vec<Expr>, ty: Type) -> Option<Expr> {
    function.is(Semantics::JsonQuery).then(|| {
        let typmod = arguments[4].typmod;
        arguments[4..].iter_mut().for_each(|behaviour| *behaviour = unchecked(behaviour.take()));
        Expr::call(function.clone(), std::mem::take(arguments), ty).with_typmod(typmod)
    })
}

impl<'a> Binder<'a> {
    pub(super) fn json_table(&mut self, table: &'a JsonTable) -> Result<(Logical, Range<'a>)> {
        let bound = self.seeing(0, |binder| binder.in_clause(Clause::JsonTable, |binder| binder.all_rows(table)))?;
        self.derived(bound).map(|(root, range)| (root, Range { alias: Some("json_table"), ..range }))
    }

    fn all_rows(&mut self, table: &'a JsonTable) -> Result<Bound<'a>> {
        let document = self.expr(&table.document)?;
        let document = self.coerce(document, Type::JSONB, -1, CastContext::Explicit)?;
        let mut pairs = Vec::new();
        for (name, value) in &table.variables {
            pairs.extend([Expr::constant(&**name, Type::TEXT), self.expr(value)?]);
        }
        let (mut input, mut variables) = (Logical::unit(), self.built_in_call("sql_json_variables", pairs)?);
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
        let (name, result) = match takes_documents(column, ty) {
            _ if ty.kind == Kind::Pseudo => return Err(Error::unsupported("a pseudo-type in JSON_TABLE")),
            _ if column.exists => ("sql_json_exists", (Type::BOOL, -1)),
            true => ("sql_json_query", (ty, typmod)),
            false => ("sql_json_value", (ty, typmod)),
        };
        let is_empty = |given: &JsonBehaviour| matches!(given, JsonBehaviour::EmptyArray | JsonBehaviour::EmptyObject);
        if name == "sql_json_value" && column.behaviours.iter().flatten().any(is_empty) {
            bail!(SYNTAX_ERROR, "scalar column \"{}\" takes only ERROR, NULL or DEFAULT", column.name);
        }
        if column.formatted && !matches!(ty.kind, Kind::Json | Kind::Jsonb | Kind::Bytea) && !ty.kind.is_string() {
            return Err(Error::unsupported("FORMAT JSON with a type that is no string"));
        }
        let [on_empty, on_error] = JsonBehaviour::options(&column.behaviours);
        let options = [column.shaping.map_or("", |shaping| shaping.option()), on_empty, on_error].join(" ");
        let (options, path) = (Expr::constant(&*options, Type::TEXT), self.path_constant(&column.path)?);
        let mut arguments = vec![options, item, path, setting.variables.clone()];
        for behaviour in &column.behaviours {
            let value = match behaviour {
                Some(JsonBehaviour::Default(value)) => self.expr(value)?,
                Some(keyword) if let Some(text) = keyword.text() => Expr::constant(text, Type::UNKNOWN),
                None if column.exists => Expr::truth(false),
                _ => Expr::null(Type::UNKNOWN),
            };
            arguments.push(self.coerce(value, result.0, result.1, CastContext::Explicit)?);
        }
        let (function, arguments, result) = self.built_in(name, arguments)?;
        match self.plain_call(function, arguments, result)? {
            truth if !column.exists || matches!(ty.kind, Kind::Bool | Kind::Int4) => {
                self.coerce(truth, ty, typmod, CastContext::Explicit)
            }
            truth => {
                let text = self.coerce(truth, Type::TEXT, -1, CastContext::Explicit)?;
                let is_string = ty.category() == Category::String;
                self.coerce(text, ty, typmod, if is_string { CastContext::Assignment } else { CastContext::Explicit })
            }
        }
    }
}
