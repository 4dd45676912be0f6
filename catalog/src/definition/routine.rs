//! Functions and procedures.

use cottle_types::{Field, Oid, Type, Volatility};

use super::{Acl, Options, Sql};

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
    /// Readies it for a new name, which the text of a body that is bound will not know.
    pub fn pin_name(&mut self) {
        let statements = match &mut self.body {
            RoutineBody::Source { .. } => &mut [],
            RoutineBody::Atomic { statements } => &mut statements[..],
            RoutineBody::Return { query } => std::slice::from_mut(query),
        };
        for statement in statements {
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
