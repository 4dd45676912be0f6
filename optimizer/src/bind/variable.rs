//! The variables of a routine, which its statements name as they would columns. Each is a parameter of the plan.

use cottle_catalog::{Routine, Sql};
use cottle_parser::syntax::{self, Access, Name};
use cottle_types::{Error, Field, Function, Oid, Result, SqlState, Type, error};

use super::scope::Range;
use super::{Binder, Bound};
use crate::derivation::declared;
use crate::logical::Logical;
use crate::plan::{Expr, ExprKind};

/// A name that a statement may use. Its position among the others is its parameter's.
#[derive(Clone, Debug, PartialEq)]
pub struct Variable {
    /// `x`, `block.x`, `record.field` or `$1`
    pub path: Vec<String>,
    pub ty: Type,
    pub typmod: i32,
    /// Unless it has its type's own.
    pub collation: Option<Oid>,
    /// For an anonymous record, its fields.
    pub fields: Option<Vec<Field>>,
    /// It stands for rows that FROM may name, as a trigger's transition table. They have its `fields`.
    pub is_table: bool,
    /// How those rows are read.
    pub readers: Option<TableReaders>,
    /// What is wrong with using it.
    pub problem: Option<Error>,
}

/// The functions that read the rows for which a variable stands. Both take its value first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TableReaders {
    /// Gives each row, in a form of its own.
    pub rows: &'static Function,
    /// Takes a row and a field's position, and gives that field. So a field that no one reads costs nothing.
    pub field: &'static Function,
}

/// What a name means that is both a column's and a variable's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Conflict {
    #[default]
    Error,
    UseVariable,
    UseColumn,
}

#[derive(Clone, Copy, Default)]
pub struct Variables<'a> {
    pub list: &'a [Variable],
    pub conflict: Conflict,
}

impl Variable {
    /// The type of a routine's argument may [name](cottle_types::Collation::naming) its collation.
    pub fn new(path: Vec<String>, ty: Type) -> Self {
        Self {
            path,
            ty: ty.plain(),
            typmod: -1,
            collation: ty.collation.named(),
            fields: None,
            is_table: false,
            readers: None,
            problem: None,
        }
    }

    /// How many variables [`Variable::of_parameters`] gives for each parameter.
    pub(crate) const PER_PARAMETER: usize = 3;

    /// Each input of a SQL routine by its number, its name and its qualified name, as `statement` of its body knows them.
    pub(crate) fn of_parameters(
        routine: &Routine,
        statement: Option<&Sql>,
        types: impl Iterator<Item = Type>,
    ) -> Vec<Self> {
        let own_name = statement.and_then(|sql| sql.routine_name.as_ref()).unwrap_or(&routine.name);
        let mut variables = Vec::new();
        for ((parameter, ty), number) in routine.inputs().zip(types).zip(1..) {
            let paths: [_; Self::PER_PARAMETER] = [
                vec![format!("${number}")],
                vec![parameter.name.clone()],
                vec![own_name.clone(), parameter.name.clone()],
            ];
            variables.extend(paths.map(|path| Variable::new(path, ty)));
        }
        variables
    }
}

impl<'a> Binder<'a> {
    fn read_variable(&mut self, slot: usize) -> Result<Expr> {
        let variable = &self.variables.list[slot];
        if let Some(problem) = &variable.problem {
            return Err(problem.clone());
        }
        if let Some(argument) = self.arguments.get(slot / Variable::PER_PARAMETER) {
            let collation = variable.collation.or(self.context.resolver.catalog().collation_of_type(variable.ty));
            return Ok(self.in_collation(super::collation::plain(argument.clone()), collation));
        }
        let typmod = variable.fields.clone().map_or(variable.typmod, |fields| self.shape(fields));
        Ok(declared(Expr::new(ExprKind::Parameter(slot), variable.ty).with_typmod(typmod), variable.collation))
    }

    /// The variable, or the field of one, that these names spell.
    fn variable(&mut self, parts: &[String]) -> Option<Result<Expr>> {
        let list = self.variables.list.iter().enumerate();
        let named = list.filter(|(_, variable)| !variable.is_table && parts.starts_with(&variable.path));
        let (slot, variable) = named.max_by_key(|(_, variable)| variable.path.len())?;
        match (self.read_variable(slot), &parts[variable.path.len()..]) {
            (read, []) => Some(read),
            (Ok(record), [field]) => self.select_field(&record, field).map(Ok),
            (Err(problem), [_]) => Some(Err(problem)),
            _ => None,
        }
    }

    pub(super) fn parameter(&mut self, number: u32) -> Result<Expr> {
        if self.variables.list.is_empty() && self.views.is_empty() {
            return self.context.parameters.client(number);
        }
        let missing = || Err(error!(UNDEFINED_PARAMETER, "there is no parameter ${number}"));
        self.variable(&[format!("${number}")]).unwrap_or_else(missing)
    }

    /// Binds a name by `as_column`, unless it is a variable's.
    pub(super) fn column_or_variable(
        &mut self,
        parts: &[String],
        as_column: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let Some(variable) = self.variable(parts) else { return as_column(self) };
        if self.variables.conflict == Conflict::UseVariable && variable.is_ok() {
            return variable;
        }
        match as_column(self) {
            Ok(_) if self.variables.conflict == Conflict::Error && variable.is_ok() => {
                Err(error!(AMBIGUOUS_COLUMN, "column reference \"{}\" is ambiguous", parts.join("."))
                    .with_detail("It could refer to either a PL/pgSQL variable or a table column."))
            }
            Err(error) if [SqlState::UNDEFINED_COLUMN, SqlState::UNDEFINED_TABLE].contains(&error.state) => variable,
            column => column,
        }
    }

    /// The record that `qualifier.*` expands, if that is a variable.
    pub(super) fn starred_variable(&mut self, qualifier: &[String]) -> Option<Result<Expr>> {
        self.variable(qualifier).filter(|_| self.range(qualifier).is_err())
    }

    /// The slot of the variable that stands for a transition table of this name.
    pub(super) fn transition_slot(&self, name: &Name) -> Option<usize> {
        let is_named =
            |variable: &Variable| variable.is_table && name.schema.is_none() && variable.path == [&*name.name];
        self.variables.list.iter().position(is_named)
    }

    pub(super) fn transition_table(&mut self, name: &'a Name) -> Result<Option<(Logical, Range<'a>)>> {
        let Some(slot) = self.transition_slot(name) else { return Ok(None) };
        let Variable { ty, fields: Some(fields), readers: Some(readers), .. } = &self.variables.list[slot] else {
            return Err(Error::internal("a table's variable has no readers"));
        };
        let table = Expr::new(ExprKind::Parameter(slot), *ty);
        let (function, result) = (readers.rows.into(), readers.rows.result);
        let row = self.context.new_column(result, -1);
        let arguments = vec![table.clone()];
        let call = crate::plan::SetCall { columns: vec![row], function, arguments, result, definitions: Vec::new() };
        let (mut columns, mut definitions) = (Vec::new(), Vec::new());
        for (index, field) in fields.iter().enumerate() {
            let id = self.context.column_for_field(field);
            let arguments = vec![table.clone(), self.context.read(row), Expr::constant(index as i32, Type::INT4)];
            let value = Expr::new(ExprKind::Call(readers.field.into(), arguments), field.ty);
            columns.push((self.keep(field.name.clone()), id));
            definitions.push((id, value.with_typmod(field.typmod)));
        }
        let root = Logical::unit().then(crate::logical::Step::Expand { calls: vec![call], ordinality: None });
        Ok(Some((root.project(definitions), Range { alias: Some(&name.name), columns, ..Range::default() })))
    }

    /// Makes a query's one result the value of `variable` with the part at `path` replaced by that result.
    pub fn assign_to_part(
        &mut self,
        bound: &mut Bound<'a>,
        variable: &'a syntax::Expr,
        path: &'a [Access],
    ) -> Result<()> {
        let Some(output) = bound.outputs.first_mut() else { return Ok(()) };
        output.expr = self.in_level(|binder| {
            let base = binder.expr(variable)?;
            binder.assigns_loosely = true;
            binder.assign_part(base, path, output.expr.take(), "the variable")
        })?;
        Ok(())
    }

    /// The name of the cursor that WHERE CURRENT OF means, which may be in a variable.
    pub(super) fn cursor_name(&mut self, name: &str) -> Result<Expr> {
        self.variable(&[name.into()])
            .map_or_else(|| Ok(Expr::constant(name, Type::TEXT)), |variable| Ok(variable?.relabel(Type::TEXT)))
    }
}
