//! PL/pgSQL's syntax.
//!
//! [`parse`] resolves every variable and label to a number. The SQL within a program stays text, as [`Fragment`]s that
//! list the variables which they may name, since their types are known only when they run.

mod condition;
mod declaration;
mod fragment;
mod statement;

pub use condition::condition_codes;
use cottle_types::{Result, SqlState};
pub use fragment::references;

use crate::Parser;
use crate::command::Direction;
use crate::syntax::{Access, Expr, Name, TypeName};

/// What the parser has to know of the routine.
#[derive(Clone, Debug, Default)]
pub struct Heading {
    /// The label of the outermost scope.
    pub name: String,
    /// The names of each variable that exists before the body starts. They are the program's first.
    pub variables: Vec<Vec<String>>,
    pub returns: Returns,
    pub has_outputs: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Returns {
    #[default]
    Void,
    /// A procedure.
    Nothing,
    Value,
    Set,
}

#[derive(Debug)]
pub struct Program {
    pub variables: Vec<Declaration>,
    pub body: Statement,
    /// How many fragments there are.
    pub fragments: usize,
    /// What `#variable_conflict` says.
    pub conflict: Option<String>,
}

#[derive(Debug)]
pub struct Declaration {
    pub name: String,
    pub ty: DeclaredType,
    pub collation: Option<Name>,
    pub constant: bool,
    pub not_null: bool,
    pub default: Option<Fragment>,
    /// For a bound cursor.
    pub cursor: Option<BoundCursor>,
}

#[derive(Debug)]
pub enum DeclaredType {
    /// Whatever it is first given.
    Given,
    Named(TypeName),
    /// `variable%TYPE`, or the array of that.
    OfVariable {
        variable: usize,
        array: bool,
    },
    OfColumn {
        table: Name,
        column: String,
        array: bool,
    },
    OfRow {
        table: Name,
        array: bool,
    },
}

#[derive(Debug)]
pub struct BoundCursor {
    pub parameters: Vec<usize>,
    pub scroll: Option<bool>,
    pub query: Fragment,
}

/// An SQL statement. An expression is kept as the query that selects it.
#[derive(Clone, Debug)]
pub struct Fragment {
    pub number: usize,
    pub text: String,
    pub references: Vec<Reference>,
}

/// Dotted names in a fragment that may mean a variable.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub path: Vec<String>,
    pub place: Place,
}

/// A variable, or a field of one.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub variable: usize,
    pub field: Option<String>,
}

#[derive(Debug)]
pub struct Statement {
    pub line: usize,
    /// What an error's context calls it.
    pub name: &'static str,
    pub kind: StatementKind,
}

#[derive(Debug)]
pub enum StatementKind {
    Block(Block),
    /// With `part`, the value replaces that element or field of the place, which the expression names.
    Assign {
        place: Place,
        part: Option<Box<(Expr, Vec<Access>)>>,
        value: Fragment,
    },
    /// IF and CASE. The operand of a CASE is put in a variable that the conditions test. With no `otherwise`, it is
    /// an error if none holds.
    Choose {
        operand: Option<(usize, Fragment)>,
        branches: Vec<(Fragment, Vec<Statement>)>,
        otherwise: Option<Vec<Statement>>,
    },
    Loop {
        label: Label,
        over: Iteration,
        body: Vec<Statement>,
    },
    /// EXIT, or else CONTINUE.
    Leave {
        exits: bool,
        label: Label,
        condition: Option<Fragment>,
    },
    Return(Option<Fragment>),
    ReturnNext(Option<Fragment>),
    ReturnQuery(Source),
    Raise(Raise),
    Assert {
        condition: Fragment,
        message: Option<Fragment>,
    },
    Run {
        source: Source,
        into: Option<Into>,
    },
    Perform(Fragment),
    /// CALL, with each argument's name and the place that it spells, if it has them.
    Call {
        call: Fragment,
        arguments: Vec<(Option<String>, Option<Place>)>,
    },
    GetDiagnostics {
        stacked: bool,
        items: Vec<(Place, String)>,
    },
    Open {
        cursor: usize,
        how: Opening,
    },
    /// With no targets it is MOVE. `count` replaces the direction's.
    Fetch {
        cursor: usize,
        direction: Direction,
        count: Option<Fragment>,
        into: Vec<Place>,
    },
    Close(usize),
    EndTransaction {
        commit: bool,
        chain: bool,
    },
    Null,
}

/// Identifies a block or a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(usize);

#[derive(Debug)]
pub struct Block {
    pub label: Label,
    pub variables: Vec<usize>,
    pub body: Vec<Statement>,
    pub handlers: Vec<Handler>,
    /// SQLSTATE's variable, after which comes SQLERRM's.
    pub error_variables: usize,
}

#[derive(Debug)]
pub struct Handler {
    /// `None` is OTHERS.
    pub conditions: Vec<Option<SqlState>>,
    pub body: Vec<Statement>,
}

#[derive(Debug)]
pub enum Iteration {
    Forever,
    While(Fragment),
    Range { variable: usize, reverse: bool, from: Fragment, to: Fragment, step: Option<Fragment> },
    Rows { into: Vec<Place>, source: Source },
    Cursor { record: usize, cursor: usize, arguments: Vec<Fragment> },
    Elements { into: Vec<Place>, slice: usize, array: Fragment },
}

/// A statement as written, or as EXECUTE computes it.
#[derive(Debug)]
pub enum Source {
    Static(Fragment),
    Dynamic { text: Fragment, parameters: Vec<Fragment> },
}

#[derive(Debug)]
pub struct Into {
    pub places: Vec<Place>,
    pub strict: bool,
}

#[derive(Debug)]
pub enum Opening {
    /// With the arguments in declared order.
    Bound(Vec<Fragment>),
    For {
        scroll: Option<bool>,
        source: Source,
    },
}

#[derive(Debug, Default)]
pub struct Raise {
    /// `None` is EXCEPTION.
    pub level: Option<cottle_types::Severity>,
    /// A condition's name or code.
    pub condition: Option<String>,
    pub format: Option<String>,
    pub arguments: Vec<Fragment>,
    pub options: Vec<(String, Fragment)>,
}

impl Statement {
    /// Whether it holds a COMMIT or a ROLLBACK, or passes control to a routine that could.
    pub fn may_end_transaction(&self) -> bool {
        use StatementKind::*;
        let any = |body: &[Statement]| body.iter().any(Statement::may_end_transaction);
        match &self.kind {
            EndTransaction { .. } | Call { .. } => true,
            Block(block) => any(&block.body) || block.handlers.iter().any(|handler| any(&handler.body)),
            Choose { branches, otherwise, .. } => {
                branches.iter().map(|(_, body)| body).chain(otherwise).any(|body| any(body))
            }
            Loop { body, .. } => any(body),
            Run { source: Source::Static(statement), .. } => {
                statement.text.trim_start().get(..2).is_some_and(|word| word.eq_ignore_ascii_case("do"))
            }
            Assign { .. }
            | Leave { .. }
            | Return(_)
            | ReturnNext(_)
            | ReturnQuery(_)
            | Raise(_)
            | Assert { .. }
            | Run { .. }
            | Perform(_)
            | GetDiagnostics { .. }
            | Open { .. }
            | Fetch { .. }
            | Close(_)
            | Null => false,
        }
    }
}

struct Scope {
    name: Option<String>,
    label: Label,
    is_loop: bool,
    variables: Vec<(String, usize)>,
}

struct Reader<'a, 'p> {
    parser: &'p mut Parser<'a>,
    heading: &'p Heading,
    checks_sql: bool,
    variables: Vec<Declaration>,
    scopes: Vec<Scope>,
    labels: usize,
    fragments: usize,
    /// A position in the text, and its line.
    line: (usize, usize),
}

/// With `checks_sql`, a syntax error in a fragment is found now and not when it runs.
pub fn parse(text: &str, heading: &Heading, checks_sql: bool) -> Result<Program> {
    Parser::whole(text, |parser| {
        let (variables, scopes) = Default::default();
        let mut reader =
            Reader { parser, heading, checks_sql, variables, scopes, labels: 0, fragments: 0, line: (0, 1) };
        let mut conflict = None;
        while reader.parser.eat_symbol("#") {
            let (option, value) = (reader.parser.label()?, reader.parser.label()?);
            match (&*option, &*value) {
                ("variable_conflict", "error" | "use_variable" | "use_column") => conflict = Some(value),
                ("print_strict_params", "on" | "off") | ("option", "dump") => {}
                _ => return Err(reader.parser.unexpected()),
            }
        }
        reader.open_scope(Some(heading.name.clone()), false);
        for names in &heading.variables {
            let variable = reader.add_variable(names.last().map_or("", String::as_str), DeclaredType::Given);
            names.iter().for_each(|name| reader.name_variable(name, variable));
        }
        let (line, label) = (reader.line(), reader.label()?);
        let body = Statement { line, name: "statement block", kind: reader.block(label)? };
        Ok(Program { variables: reader.variables, body, fragments: reader.fragments, conflict })
    })
}

impl Reader<'_, '_> {
    fn line(&mut self) -> usize {
        let (position, (last, line)) = (self.parser.position(), self.line);
        self.line = (position, line + self.parser.text()[last..position].matches('\n').count());
        self.line.1
    }

    fn open_scope(&mut self, name: Option<String>, is_loop: bool) -> Label {
        self.labels += 1;
        self.scopes.push(Scope { name, label: Label(self.labels), is_loop, variables: Vec::new() });
        Label(self.labels)
    }

    fn add_variable(&mut self, name: &str, ty: DeclaredType) -> usize {
        self.variables.push(Declaration {
            collation: None,
            name: name.into(),
            ty,
            constant: false,
            not_null: false,
            default: None,
            cursor: None,
        });
        self.variables.len() - 1
    }

    fn name_variable(&mut self, name: &str, variable: usize) {
        self.scopes.last_mut().into_iter().for_each(|scope| scope.variables.push((name.into(), variable)));
    }

    /// Adds a variable to the innermost scope.
    fn declare(&mut self, name: &str, ty: DeclaredType) -> usize {
        let variable = self.add_variable(name, ty);
        self.name_variable(name, variable);
        variable
    }

    /// The place that the first of some dotted names spell, and how many of them that takes.
    fn resolve(&self, names: &[String]) -> Option<(Place, usize)> {
        let find =
            |scope: &Scope, name: &String| scope.variables.iter().rev().find(|(known, _)| known == name).map(|it| it.1);
        let labelled =
            |scope: &Scope| Some((find(scope, names.get(1).filter(|_| scope.name.as_ref() == names.first())?)?, 2));
        let (variable, used) = self
            .scopes
            .iter()
            .rev()
            .find_map(|scope| labelled(scope).or_else(|| Some((find(scope, names.first()?)?, 1))))?;
        let field = names.get(used).cloned();
        let used = used + usize::from(field.is_some());
        Some((Place { variable, field }, used))
    }
}
