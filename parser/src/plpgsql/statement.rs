//! PL/pgSQL's statements.

use cottle_types::{Error, Result, Severity, check_stack, error};

use super::*;
use crate::command::Command;
use crate::syntax::ExprKind;

type Rule = fn(&mut Reader<'_, '_>) -> Result<StatementKind>;

/// Each rule starts after its keywords, and has the name that an error's context gives it.
const RULES: &[(&str, (&str, Rule))] = &[
    ("if", ("IF", |reader| reader.conditional())),
    ("case", ("CASE", |reader| reader.case())),
    ("exit", ("EXIT", |reader| reader.leave(true))),
    ("continue", ("CONTINUE", |reader| reader.leave(false))),
    ("return next", ("RETURN NEXT", |reader| reader.return_next())),
    ("return query", ("RETURN QUERY", |reader| reader.return_query())),
    ("return", ("RETURN", |reader| reader.return_value())),
    ("raise", ("RAISE", |reader| reader.raise().map(StatementKind::Raise))),
    ("assert", ("ASSERT", |reader| reader.assert())),
    ("execute", ("EXECUTE", |reader| reader.execute())),
    ("perform", ("PERFORM", |reader| reader.expression(&[";"]).map(StatementKind::Perform))),
    ("get", ("GET DIAGNOSTICS", |reader| reader.diagnostics())),
    ("open", ("OPEN", |reader| reader.open())),
    ("fetch", ("FETCH", |reader| reader.fetch(true))),
    ("move", ("MOVE", |reader| reader.fetch(false))),
    ("close", ("CLOSE", |reader| reader.cursor().map(StatementKind::Close))),
    ("commit", ("COMMIT", |reader| Ok(reader.end_transaction(true)))),
    ("rollback", ("ROLLBACK", |reader| Ok(reader.end_transaction(false)))),
    ("null", ("NULL", |_| Ok(StatementKind::Null))),
];

const RAISE_OPTIONS: [&str; 9] =
    ["errcode", "message", "detail", "hint", "column", "constraint", "datatype", "table", "schema"];

const ERROR_ITEMS: [&str; 10] = [
    "returned_sqlstate",
    "message_text",
    "pg_exception_detail",
    "pg_exception_hint",
    "pg_exception_context",
    "column_name",
    "constraint_name",
    "pg_datatype_name",
    "table_name",
    "schema_name",
];

/// How deep statements may nest. Dropping a program recurses over them.
const MOST_NESTING: usize = 1000;

impl Reader<'_, '_> {
    pub(super) fn statements(&mut self) -> Result<Vec<Statement>> {
        check_stack()?;
        if self.scopes.len() > MOST_NESTING {
            return Err(error!(STATEMENT_TOO_COMPLEX, "statements are nested more than {MOST_NESTING} levels deep"));
        }
        self.open_scope(None, false);
        let mut statements = Vec::new();
        while !matches!(self.parser.word(0), "end" | "else" | "elsif" | "elseif" | "when" | "exception")
            || self.at_assignment()
        {
            let line = self.line();
            let (name, kind) = self.statement()?;
            self.parser.expect_symbol(";")?;
            statements.push(Statement { line, name, kind });
        }
        self.scopes.pop();
        Ok(statements)
    }

    fn at_assignment(&self) -> bool {
        matches!(self.parser.symbol(1), ":=" | "=" | "[" | ".") && self.parser.symbol(0).is_empty()
    }

    fn statement(&mut self) -> Result<(&'static str, StatementKind)> {
        if self.at_assignment() {
            return Ok(("assignment", self.assignment()?));
        }
        let label = self.label()?;
        match self.parser.word(0) {
            "declare" | "begin" => Ok(("statement block", self.block(label)?)),
            "loop" | "while" | "for" | "foreach" => self.repetition(label),
            _ if label.is_some() || self.parser.at_end() => Err(self.parser.unexpected()),
            "call" => Ok(("CALL", self.call()?)),
            _ => match self.parser.eat_one_of(RULES) {
                Some((name, rule)) => Ok((name, rule(self)?)),
                None => {
                    let (fragment, into) = self.sql_statement()?;
                    Ok(("SQL statement", StatementKind::Run { source: Source::Static(fragment), into }))
                }
            },
        }
    }

    fn assignment(&mut self) -> Result<StatementKind> {
        let span = self.skip(&[":=", "="])?;
        let (written, position) = (&self.parser.text()[span.clone()], span.start);
        self.eat_assignment();
        let (mut whole, mut path) =
            (crate::parse_expression(written).map_err(|error| shifted(error, position))?, Vec::new());
        while let ExprKind::Access(base, access) = whole.kind {
            path.insert(0, access);
            whole = *base;
        }
        let mut names = match whole.kind {
            ExprKind::Column(names) => names,
            ExprKind::Parameter(number) => vec![format!("${number}")],
            _ => return Err(Error::syntax("only a variable can be assigned to").at(position)),
        };
        let used = self.resolve(&names).map_or(names.len(), |(_, used)| used);
        path.splice(..0, names.drain(used..).map(Access::Field));
        let place = self.check_assignable(self.place(&names, position)?, position)?;
        let part = (!path.is_empty()).then(|| Box::new((ExprKind::Column(names).at(0), path)));
        let value = self.skip(&[";"])?;
        let text = format!("SELECT {}", &self.parser.text()[value.clone()]);
        let value = self.fragment(text, if part.is_some() { written } else { "" }, value.start)?;
        Ok(StatementKind::Assign { place, part, value })
    }

    fn conditional(&mut self) -> Result<StatementKind> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.parser.eat("elsif") || self.parser.eat("elseif") {
            let condition = self.expression(&["then"])?;
            self.parser.advance();
            branches.push((condition, self.statements()?));
        }
        let otherwise = if self.parser.eat("else") { self.statements()? } else { Vec::new() };
        self.parser.expect("end if")?;
        Ok(StatementKind::Choose { operand: None, branches, otherwise: Some(otherwise) })
    }

    fn case(&mut self) -> Result<StatementKind> {
        const OPERAND: &str = "the operand of CASE";
        self.open_scope(None, false);
        let operand = (!self.parser.at("when")).then(|| self.expression(&["when"])).transpose()?;
        let operand = operand.map(|value| (self.declare(OPERAND, DeclaredType::Given), value));
        let mut branches = Vec::new();
        while self.parser.eat("when") {
            let span = self.skip(&["then"])?;
            let written = &self.parser.text()[span.clone()];
            let text = if operand.is_some() {
                format!("SELECT \"{OPERAND}\" IN ({written})")
            } else {
                format!("SELECT {written}")
            };
            self.parser.advance();
            branches.push((self.fragment(text, "", span.start)?, self.statements()?));
        }
        let otherwise = self.parser.eat("else").then(|| self.statements()).transpose()?;
        self.parser.expect("end case")?;
        self.scopes.pop();
        Ok(StatementKind::Choose { operand, branches, otherwise })
    }

    fn repetition(&mut self, name: Option<String>) -> Result<(&'static str, StatementKind)> {
        let label = self.open_scope(name, true);
        let (name, over) = if self.parser.eat("while") {
            ("WHILE", Iteration::While(self.expression(&["loop"])?))
        } else if self.parser.eat("for") {
            self.for_loop()?
        } else if self.parser.eat("foreach") {
            let (into, slice) = (self.targets()?, self.parser.after("slice", Parser::integer)?.unwrap_or(0));
            self.parser.expect("in array")?;
            ("FOREACH over array", Iteration::Elements { into, slice, array: self.expression(&["loop"])? })
        } else {
            ("LOOP", Iteration::Forever)
        };
        self.parser.expect("loop")?;
        let body = self.statements()?;
        self.parser.expect("end loop")?;
        self.close_scope()?;
        Ok((name, StatementKind::Loop { label, over, body }))
    }

    fn for_loop(&mut self) -> Result<(&'static str, Iteration)> {
        let (position, mut targets) = (self.parser.position(), vec![self.dotted_names()?]);
        while self.parser.eat_symbol(",") {
            targets.push(self.dotted_names()?);
        }
        self.parser.expect("in")?;
        let places = |reader: &Self| -> Result<Vec<Place>> {
            targets.iter().map(|names| reader.check_assignable(reader.place(names, position)?, position)).collect()
        };
        let own_variable = |reader: &mut Self, ty: &str| match &targets[..] {
            [names] if names.len() == 1 => {
                Ok(reader.declare(&names[0], DeclaredType::Named(TypeName::built_in(ty, Vec::new(), 0))))
            }
            _ => Err(Error::syntax("this kind of FOR loop must have only one target variable").at(position)),
        };
        if self.parser.at("execute") {
            return Ok((
                "FOR over EXECUTE statement",
                Iteration::Rows { into: places(self)?, source: self.source(&["loop"])? },
            ));
        }
        let named = self.resolve(&[self.parser.word(0).into()]).map(|(place, _)| place.variable);
        if named.is_some_and(|variable| self.variables[variable].cursor.is_some()) {
            let cursor = self.cursor()?;
            let arguments = self.cursor_arguments(cursor)?;
            return Ok((
                "FOR over cursor",
                Iteration::Cursor { record: own_variable(self, "record")?, cursor, arguments },
            ));
        }
        let (reverse, first) = (self.parser.eat("reverse"), self.skip(&["..", "loop"])?);
        if !self.parser.eat_symbol("..") {
            if reverse
                || first.len()
                    == self.parser.text()[first.clone()]
                        .bytes()
                        .take_while(|b| b.is_ascii_alphanumeric() || *b == b'_')
                        .count()
            {
                return Err(Error::syntax("a FOR loop takes a range, a query or a bound cursor").at(first.start));
            }
            let source = Source::Static(self.fragment_at("", first)?);
            return Ok(("FOR over SELECT rows", Iteration::Rows { into: places(self)?, source }));
        }
        let (from, to) = (self.fragment_at("SELECT ", first)?, self.expression(&["by", "loop"])?);
        let step = self.parser.eat("by").then(|| self.expression(&["loop"])).transpose()?;
        Ok((
            "FOR with integer loop variable",
            Iteration::Range { variable: own_variable(self, "int4")?, reverse, from, to, step },
        ))
    }

    /// A query, or EXECUTE.
    fn source(&mut self, ends: &[&str]) -> Result<Source> {
        if !self.parser.eat("execute") {
            return self.query(ends).map(Source::Static);
        }
        let text = self.expression(&[ends, &["using"]].concat())?;
        let parameters = if self.parser.eat("using") { self.expressions(ends)? } else { Vec::new() };
        Ok(Source::Dynamic { text, parameters })
    }

    fn execute(&mut self) -> Result<StatementKind> {
        let (text, mut into, mut parameters) = (self.expression(&["into", "using", ";"])?, None, Vec::new());
        loop {
            if into.is_none() && self.parser.eat("into") {
                into = Some(self.into()?);
            } else if parameters.is_empty() && self.parser.eat("using") {
                parameters = self.expressions(&["into", ";"])?;
            } else {
                return Ok(StatementKind::Run { source: Source::Dynamic { text, parameters }, into });
            }
        }
    }

    fn leave(&mut self, exits: bool) -> Result<StatementKind> {
        let position = self.parser.position();
        let name = (!self.parser.at("when") && !self.parser.at_end()).then(|| self.parser.label()).transpose()?;
        let is_meant = |scope: &&Scope| if name.is_some() { scope.name == name } else { scope.is_loop };
        let label = match self.scopes.iter().rev().find(is_meant) {
            Some(scope) if exits || scope.is_loop => scope.label,
            Some(_) => return Err(Error::syntax("a block's label cannot be used in CONTINUE").at(position)),
            None => {
                return Err(Error::syntax("no enclosing loop, or block of that label, is there to leave").at(position));
            }
        };
        let condition = self.parser.eat("when").then(|| self.expression(&[";"])).transpose()?;
        Ok(StatementKind::Leave { exits, label, condition })
    }

    fn mismatch(&self, message: &str) -> Error {
        error!(DATATYPE_MISMATCH, "{message}").at(self.parser.position())
    }

    fn return_value(&mut self) -> Result<StatementKind> {
        let takes_value = self.heading.returns == Returns::Value && !self.heading.has_outputs;
        match self.heading.returns {
            _ if takes_value => Ok(StatementKind::Return(Some(self.expression(&[";"])?))),
            _ if self.parser.at_end() => Ok(StatementKind::Return(None)),
            Returns::Nothing => {
                Err(Error::syntax("RETURN cannot have a parameter in a procedure").at(self.parser.position()))
            }
            Returns::Set => Err(self
                .mismatch("RETURN cannot have a parameter in function returning set")
                .with_hint("Use RETURN NEXT or RETURN QUERY.")),
            Returns::Void => Err(self.mismatch("RETURN cannot have a parameter in function returning void")),
            Returns::Value => Err(self.mismatch("RETURN cannot have a parameter in function with OUT parameters")),
        }
    }

    fn return_next(&mut self) -> Result<StatementKind> {
        match (self.heading.returns, self.heading.has_outputs) {
            (Returns::Set, false) => Ok(StatementKind::ReturnNext(Some(self.expression(&[";"])?))),
            (Returns::Set, true) if self.parser.at_end() => Ok(StatementKind::ReturnNext(None)),
            (Returns::Set, true) => {
                Err(self.mismatch("RETURN NEXT cannot have a parameter in function with OUT parameters"))
            }
            _ => Err(self.mismatch("cannot use RETURN NEXT in a non-SETOF function")),
        }
    }

    fn return_query(&mut self) -> Result<StatementKind> {
        if self.heading.returns != Returns::Set {
            return Err(self.mismatch("cannot use RETURN QUERY in a non-SETOF function"));
        }
        self.source(&[";"]).map(StatementKind::ReturnQuery)
    }

    fn raise(&mut self) -> Result<Raise> {
        use Severity::*;
        let levels = [("debug", Debug), ("log", Log), ("info", Info), ("notice", Notice), ("warning", Warning)];
        let (position, mut raise) = (self.parser.position(), Raise::default());
        if self.parser.at_end() {
            return Ok(raise);
        }
        raise.level = if self.parser.eat("exception") { None } else { self.parser.eat_one_of(&levels) };
        if self.parser.at_string() {
            let format = self.parser.string()?;
            if self.parser.eat_symbol(",") {
                raise.arguments = self.expressions(&["using", ";"])?;
            }
            let wanted = format.replace("%%", "").matches('%').count();
            if wanted != raise.arguments.len() {
                let amount = if wanted < raise.arguments.len() { "many" } else { "few" };
                return Err(Error::syntax(format!("too {amount} parameters specified for RAISE")).at(position));
            }
            raise.format = Some(format);
        } else if !self.parser.at("using") {
            raise.condition = Some(self.condition()?);
        }
        while if raise.options.is_empty() { self.parser.eat("using") } else { self.parser.eat_symbol(",") } {
            if !RAISE_OPTIONS.contains(&self.parser.word(0)) || !matches!(self.parser.symbol(1), "=" | ":=") {
                return Err(self.parser.unexpected());
            }
            let option = self.parser.label()?;
            self.parser.advance();
            raise.options.push((option, self.expression(&[",", ";"])?));
        }
        Ok(raise)
    }

    fn assert(&mut self) -> Result<StatementKind> {
        let condition = self.expression(&[",", ";"])?;
        let message = self.parser.eat_symbol(",").then(|| self.expression(&[";"])).transpose()?;
        Ok(StatementKind::Assert { condition, message })
    }

    fn call(&mut self) -> Result<StatementKind> {
        let call = self.query(&[";"])?;
        let mut arguments = Vec::new();
        if let Ok(crate::Statement::Command(command)) = crate::parse(&call.text)
            && let Command::Call(parsed) = *command
        {
            let unnamed = parsed.arguments.len() - parsed.argument_names.len();
            for (index, argument) in parsed.arguments.iter().enumerate() {
                let place = match &argument.kind {
                    ExprKind::Column(names) => self.place(names, 0).ok(),
                    ExprKind::Parameter(number) => self.place(&[format!("${number}")], 0).ok(),
                    _ => None,
                };
                arguments.push((index.checked_sub(unnamed).map(|named| parsed.argument_names[named].clone()), place));
            }
        }
        Ok(StatementKind::Call { call, arguments })
    }

    fn diagnostics(&mut self) -> Result<StatementKind> {
        let stacked = self.parser.eat_one_of(&[("stacked", true), ("current", false)]) == Some(true);
        self.parser.expect("diagnostics")?;
        let mut items = Vec::new();
        while items.is_empty() || self.parser.eat_symbol(",") {
            let (place, assigns) = (self.target()?, self.eat_assignment());
            let allowed = match self.parser.word(0) {
                "pg_context" => true,
                "row_count" | "pg_routine_oid" => !stacked,
                item => stacked && ERROR_ITEMS.contains(&item),
            };
            if !assigns || !allowed {
                return Err(self.parser.unexpected());
            }
            items.push((place, self.parser.label()?));
        }
        Ok(StatementKind::GetDiagnostics { stacked, items })
    }

    fn cursor(&mut self) -> Result<usize> {
        let (position, names) = (self.parser.position(), self.dotted_names()?);
        match self.place(&names, position)? {
            Place { variable, field: None } => Ok(variable),
            _ => Err(self.mismatch("cursor variable must be a simple variable")),
        }
    }

    fn cursor_arguments(&mut self, cursor: usize) -> Result<Vec<Fragment>> {
        let parameters = self.variables[cursor].cursor.as_ref().map_or(Vec::new(), |bound| bound.parameters.clone());
        let (position, name) = (self.parser.position(), self.variables[cursor].name.clone());
        let misfit =
            || Error::syntax(format!("the arguments do not match the parameters of cursor \"{name}\"")).at(position);
        let (mut arguments, mut given) = (vec![None; parameters.len()], 0);
        if self.parser.eat_symbol("(") {
            while given == 0 || self.parser.eat_symbol(",") {
                let mut index = Some(given);
                if matches!(self.parser.symbol(1), ":=" | "=>") {
                    let name = self.parser.label()?;
                    self.parser.advance();
                    index = parameters.iter().position(|parameter| self.variables[*parameter].name == name);
                }
                let slot = index.and_then(|index| arguments.get_mut(index)).filter(|slot| slot.is_none());
                *slot.ok_or_else(misfit)? = Some(self.expression(&[",", ")"])?);
                given += 1;
            }
            self.parser.expect_symbol(")")?;
        }
        arguments.into_iter().collect::<Option<_>>().ok_or_else(misfit)
    }

    fn open(&mut self) -> Result<StatementKind> {
        let cursor = self.cursor()?;
        if self.variables[cursor].cursor.is_some() {
            return Ok(StatementKind::Open { cursor, how: Opening::Bound(self.cursor_arguments(cursor)?) });
        }
        let scroll = self.parser.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        self.parser.expect("for")?;
        Ok(StatementKind::Open { cursor, how: Opening::For { scroll, source: self.source(&[";"])? } })
    }

    fn fetch(&mut self, returns_row: bool) -> Result<StatementKind> {
        use Direction::*;
        // With each, whether a count follows and whether it may pass over several rows.
        let directions = [
            ("next", (Forward(1), false, false)),
            ("prior", (Forward(-1), false, false)),
            ("first", (Absolute(1), false, false)),
            ("last", (Absolute(-1), false, false)),
            ("absolute", (Absolute(1), true, false)),
            ("relative", (Relative(1), true, false)),
            ("all", (Forward(i64::MAX), false, true)),
            ("forward all", (Forward(i64::MAX), false, true)),
            ("backward all", (Forward(-i64::MAX), false, true)),
            ("forward", (Forward(1), false, false)),
            ("backward", (Forward(-1), false, false)),
        ];
        let at_cursor = |reader: &Self| {
            matches!(reader.parser.word(0), "from" | "in")
                || reader.parser.word(1) == "into"
                || reader.parser.symbol(1) == ";"
        };
        let (direction, mut counted, mut several) =
            self.parser.eat_one_of(&directions).unwrap_or((Forward(1), false, false));
        if !counted && !at_cursor(self) && self.parser.symbol(1) != "." {
            (counted, several) = (true, true);
        }
        let count = counted.then(|| self.expression(&["from", "in"])).transpose()?;
        let _ = self.parser.eat("from") || self.parser.eat("in");
        let cursor = self.cursor()?;
        if returns_row && several {
            return Err(
                error!(FEATURE_NOT_SUPPORTED, "FETCH statement cannot return multiple rows").at(self.parser.position())
            );
        }
        let into = if returns_row { self.parser.expect("into").and_then(|()| self.targets())? } else { Vec::new() };
        Ok(StatementKind::Fetch { cursor, direction, count, into })
    }

    fn end_transaction(&mut self, commit: bool) -> StatementKind {
        let chain = self.parser.eat_one_of(&[("and chain", true), ("and no chain", false)]) == Some(true);
        StatementKind::EndTransaction { commit, chain }
    }
}

fn shifted(mut error: Error, offset: usize) -> Error {
    error.position = error.position.map(|position| position + offset);
    error
}
