//! Functions and procedures.

use cottle_types::{
    Body, Field, Function, Oid, Properties, Type, Variadic, Volatility, native_function, quote_literal,
};

use super::{Acl, Options, Sql};
use crate::{BOOTSTRAP_ROLE, PG_CATALOG};

#[derive(Clone, Debug)]
pub struct Routine {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub is_procedure: bool,
    pub parameters: Vec<Parameter>,
    /// For one that returns a set, the type of each row.
    pub result: Type,
    pub returns_set: bool,
    pub language: Language,
    pub body: RoutineBody,
    pub volatility: Volatility,
    pub strict: bool,
    pub security_definer: bool,
    pub leakproof: bool,
    pub parallel: Parallel,
    pub cost: f64,
    pub rows: f64,
    /// The settings in force while it runs.
    pub settings: Options,
    /// The extension of which it is a member.
    pub extension: Option<Oid>,
    pub owner: Oid,
    pub acl: Acl,
    pub comment: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    /// Empty if it has none.
    pub name: String,
    pub mode: ParameterMode,
    /// For a variadic one, the array.
    pub ty: Type,
    pub default: Option<Sql>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParameterMode {
    In,
    Out,
    InOut,
    Variadic,
    /// A column of RETURNS TABLE.
    Table,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Sql,
    PlPgSql,
    /// Written in Rust, as an extension's functions are. The body's text names the implementation.
    Native,
}

#[derive(Clone, Debug)]
pub enum RoutineBody {
    /// Its names are looked up when it runs.
    Source { text: String },
    /// The statements of BEGIN ATOMIC.
    Atomic { statements: Vec<Sql> },
    /// RETURN and an expression, kept as the query `SELECT expression`.
    Return { query: Sql },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parallel {
    Unsafe,
    Restricted,
    Safe,
}

impl ParameterMode {
    pub fn is_input(self) -> bool {
        matches!(self, Self::In | Self::InOut | Self::Variadic)
    }

    pub fn is_output(self) -> bool {
        matches!(self, Self::Out | Self::InOut | Self::Table)
    }
}

impl RoutineBody {
    /// See [`RoutineBody::statements`].
    pub fn statements_mut(&mut self) -> &mut [Sql] {
        match self {
            Self::Source { .. } => &mut [],
            Self::Atomic { statements } => statements,
            Self::Return { query } => std::slice::from_mut(query),
        }
    }

    /// The statements of a body that was bound when the routine was made.
    pub fn statements(&self) -> &[Sql] {
        match self {
            Self::Source { .. } => &[],
            Self::Atomic { statements } => statements,
            Self::Return { query } => std::slice::from_ref(query),
        }
    }
}

impl Routine {
    /// A function that the program declares, as if it had been created.
    pub fn of_function(function: &Function) -> Routine {
        let first_default = function.arguments.len() - function.defaults.len();
        let input = |(position, (&ty, name)): (usize, (&Type, &&str))| {
            let is_variadic = function.variadic != Variadic::No && position + 1 == function.arguments.len();
            let default = position.checked_sub(first_default).map(|index| function.defaults[index]);
            Parameter {
                name: (*name).into(),
                mode: if is_variadic { ParameterMode::Variadic } else { ParameterMode::In },
                ty: ty.array_type().filter(|_| is_variadic).unwrap_or(ty),
                default: default.map(|text| Sql::plain(format!("{}::{ty}", quote_literal(text)))),
            }
        };
        let outputs = function.outputs.iter();
        let outputs = outputs.map(|field| Parameter {
            name: field.name.clone(),
            mode: ParameterMode::Out,
            ty: field.ty,
            default: None,
        });
        Routine {
            oid: function.oid,
            schema: PG_CATALOG,
            name: function.name.to_string(),
            is_procedure: false,
            parameters: function
                .arguments
                .iter()
                .zip(&function.argument_names)
                .enumerate()
                .map(input)
                .chain(outputs)
                .collect(),
            result: function.result,
            returns_set: function.returns_set(),
            language: Language::Native,
            body: RoutineBody::Source { text: function.name.to_string() },
            volatility: function.volatility,
            strict: function.strict,
            security_definer: false,
            leakproof: function.properties.leakproof,
            parallel: Parallel::Safe,
            cost: function.properties.cost,
            rows: if function.returns_set() { 1000.0 } else { 0.0 },
            settings: Options::new(),
            extension: None,
            owner: BOOTSTRAP_ROLE,
            acl: None,
            comment: None,
        }
    }

    /// The code of an extension's function.
    pub fn native(&self) -> Option<&'static Function> {
        match (self.language, &self.body) {
            (Language::Native, RoutineBody::Source { text }) => native_function(text),
            _ => None,
        }
    }

    /// The routine as plans call it. `volatility` may be better than the declared one, if its body shows that.
    pub fn as_function(&self, volatility: Volatility) -> Function {
        let native = self.native();
        let (body, properties) = match native {
            Some(native) => (native.body, native.properties),
            None => (Body::Routine { returns_set: self.returns_set }, Properties::of_routine(volatility)),
        };
        let arguments: Vec<Type> = self.passed().map(|parameter| parameter.ty).collect();
        Function {
            oid: self.oid,
            name: self.name.clone().into(),
            outputs: self.outputs(),
            strict: self.strict || native.is_some_and(|native| native.strict),
            volatility,
            properties: Properties { leakproof: self.leakproof, cost: self.cost, ..properties },
            ..Function::typed("", &arguments, self.result, body)
        }
    }

    /// Readies it for a new name, which the text of a body that is bound will not know.
    pub fn pin_name(&mut self) {
        for statement in self.body.statements_mut() {
            statement.routine_name.get_or_insert_with(|| self.name.clone());
        }
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_input())
    }

    /// What tells it from other routines of its name.
    pub fn signature(&self) -> Vec<Type> {
        self.inputs().map(|parameter| parameter.ty).collect()
    }

    /// The parameters for which a call gives arguments. CALL gives one for an OUT parameter too.
    pub fn passed(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| self.is_procedure || parameter.mode.is_input())
    }

    /// The output parameters, as the columns of its result.
    pub fn outputs(&self) -> Vec<Field> {
        let field = |(parameter, number): (&Parameter, usize)| match &*parameter.name {
            "" => Field::new(format!("column{number}"), parameter.ty),
            name => Field::new(name, parameter.ty),
        };
        self.parameters.iter().filter(|parameter| parameter.mode.is_output()).zip(1..).map(field).collect()
    }
}
