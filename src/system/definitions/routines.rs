//! The definitions of functions and procedures, whole and in parts.

use cottle_catalog::{Language, Object, Parameter, ParameterMode, Routine, RoutineBody, Sql};
use cottle_parser::quote_identifier;
use cottle_types::{Builder, Column, Environment, Error, Result, Row};

use super::relations::literal;
use super::{Printer, clause, expression, query};
use crate::statement::{DeclareWithSession, SessionRowFunction, SessionState};
use crate::system::fixed::language;
use crate::system::full_name;
use crate::system::object_names::routine_by_oid;

impl Printer<'_> {
    fn holder(&self, routine: &Routine) -> Result<&Object> {
        self.catalog.type_owner(routine.oid).ok_or_else(|| Error::internal("a built-in routine has no SQL to print"))
    }

    fn default(&self, routine: &Routine, sql: &Sql) -> Result<String> {
        match self.catalog.object(routine.oid) {
            Some(holder) => expression(self.state, sql, holder, false),
            // A built-in's default is a constant.
            None => Ok(sql.text.clone()),
        }
    }

    fn parameter(&self, routine: &Routine, parameter: &Parameter, with_default: bool) -> Result<String> {
        let mode = match parameter.mode {
            ParameterMode::In => clause(routine.is_procedure, "IN "),
            ParameterMode::Out => "OUT ",
            ParameterMode::InOut => "INOUT ",
            ParameterMode::Variadic => "VARIADIC ",
            ParameterMode::Table => "",
        };
        let default =
            parameter.default.as_ref().filter(|_| with_default).map(|sql| self.default(routine, sql)).transpose()?;
        Ok(format!(
            "{mode}{}{}{}",
            clause(!parameter.name.is_empty(), &(quote_identifier(&parameter.name) + " ")),
            self.state.type_name(parameter.ty, -1),
            default.map(|text| format!(" DEFAULT {text}")).unwrap_or_default(),
        ))
    }

    /// The columns of RETURNS TABLE, or else all the other parameters.
    fn parameters(&self, routine: &Routine, of_table: bool, with_defaults: bool) -> Result<String> {
        let chosen = routine.parameters.iter().filter(|it| (it.mode == ParameterMode::Table) == of_table);
        Ok(chosen.map(|it| self.parameter(routine, it, with_defaults)).collect::<Result<Vec<_>>>()?.join(", "))
    }

    fn result(&self, routine: &Routine) -> Result<Option<String>> {
        Ok(match self.parameters(routine, true, false)? {
            _ if routine.is_procedure => None,
            columns if !columns.is_empty() => Some(format!("TABLE({columns})")),
            _ => Some(clause(routine.returns_set, "SETOF ").to_owned() + &self.state.type_name(routine.result, -1)),
        })
    }

    fn sql_body(&self, routine: &Routine) -> Result<Option<String>> {
        let print = |sql| query(self.state, sql, self.holder(routine)?, false);
        Ok(match &routine.body {
            RoutineBody::Source { .. } => None,
            RoutineBody::Return { query } => Some(print(query)?.trim_start().replacen("SELECT", "RETURN", 1)),
            RoutineBody::Atomic { statements } => {
                let lines = statements.iter().map(|sql| Ok(print(sql)? + ";\n")).collect::<Result<String>>()?;
                Some(format!("BEGIN ATOMIC\n{lines}END"))
            }
        })
    }

    fn routine(&self, routine: &Routine) -> Result<String> {
        let kind = if routine.is_procedure { "procedure" } else { "function" };
        let name = full_name(&self.catalog, routine.schema, &routine.name);
        let mut lines = vec![format!(
            "CREATE OR REPLACE {} {name}({})",
            kind.to_uppercase(),
            self.parameters(routine, false, true)?
        )];
        lines.extend(self.result(routine)?.map(|result| format!(" RETURNS {result}")));
        lines.push(format!(" LANGUAGE {}", language(routine.language).1));
        lines.extend(Some(traits(routine)).filter(|traits| !traits.is_empty()));
        lines.extend(routine.settings.iter().map(|(name, value)| {
            let items = crate::settings::identifiers(value, ',')
                .filter(|_| name == "search_path")
                .unwrap_or(vec![value.clone()]);
            format!(
                " SET {} TO {}",
                quote_identifier(name),
                items.iter().map(|item| literal(item)).collect::<Vec<_>>().join(", ")
            )
        }));
        lines.extend(self.sql_body(routine)?);
        if let RoutineBody::Source { text } = &routine.body {
            let mut tag = format!("${kind}");
            while text.contains(&tag) {
                tag.push('x');
            }
            lines.push(format!("AS {tag}${text}{tag}$"));
        }
        Ok(lines.join("\n") + "\n")
    }
}

/// Those that differ from the defaults.
fn traits(routine: &Routine) -> String {
    let usual_cost = if routine.language == Language::Native { 1.0 } else { 100.0 };
    [
        [" IMMUTABLE", " STABLE", ""][routine.volatility as usize],
        ["", " PARALLEL RESTRICTED", " PARALLEL SAFE"][routine.parallel as usize],
        clause(routine.strict, " STRICT"),
        clause(routine.security_definer, " SECURITY DEFINER"),
        clause(routine.leakproof, " LEAKPROOF"),
        clause(routine.cost != usual_cost, &format!(" COST {}", routine.cost)),
        clause(routine.returns_set && routine.rows != 1000.0, &format!(" ROWS {}", routine.rows)),
    ]
    .concat()
}

fn describe(
    state: &SessionState,
    a: &Row<'_>,
    out: &mut Column,
    part: impl Fn(&Printer<'_>, &Routine) -> Result<Option<String>>,
) -> Result<()> {
    let printer = Printer::of(state, a);
    out.put(routine_by_oid(&printer.catalog, a.oid(0)).map(|routine| part(&printer, &routine)).transpose()?.flatten())
}

pub(super) fn declare(builder: &mut Builder) {
    let all: [(&str, SessionRowFunction); 6] = [
        ("pg_get_functiondef(oid) text", |state, a, out| {
            describe(state, a, out, |p, routine| p.routine(routine).map(Some))
        }),
        ("pg_get_function_result(oid) text", |state, a, out| describe(state, a, out, |p, routine| p.result(routine))),
        ("pg_get_function_sqlbody(oid) text", |state, a, out| {
            describe(state, a, out, |p, routine| p.sql_body(routine))
        }),
        ("pg_get_function_arguments(oid) text", |state, a, out| {
            describe(state, a, out, |p, routine| p.parameters(routine, false, true).map(Some))
        }),
        ("pg_get_function_identity_arguments(oid) text", |state, a, out| {
            describe(state, a, out, |p, routine| p.parameters(routine, false, false).map(Some))
        }),
        ("pg_get_function_arg_default(oid, int4) text", |state, a, out| {
            describe(state, a, out, |p, routine| {
                let parameter = routine.parameters.get((a.int(1) as usize).wrapping_sub(1));
                parameter.and_then(|it| it.default.as_ref()).map(|sql| p.default(routine, sql)).transpose()
            })
        }),
    ];
    for (signature, function) in all {
        builder.session_scalar(signature, function).stable();
    }
}
