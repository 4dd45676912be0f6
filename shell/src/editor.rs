//! The interactive prompt: editing of whole statements, history and completion.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::{Write, stdout};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use cottle_parser::Lexer;
use cottle_types::quote_literal;
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{ColorMode, CompletionType, Config, Context, Editor, Helper};

use crate::connection::{Connection, TransactionStatus};
use crate::failure::{Failure, Result};
use crate::script::Script;
use crate::{Shell, meta};

/// The words that are completed, and coloured.
pub(crate) const KEYWORDS: &str = "ALTER ANALYZE AND AS ASC BEGIN BETWEEN BY CALL CASCADE CASE CHECK COALESCE COLUMN COMMENT COMMIT \
    CONFLICT CONSTRAINT COPY CREATE CROSS DATABASE DEFAULT DELETE DESC DISTINCT DOMAIN DROP ELSE END EXCEPT EXISTS EXPLAIN \
    FALSE FILTER FOREIGN FROM FULL FUNCTION GENERATED GRANT GROUP HAVING IDENTITY ILIKE INDEX INNER INSERT INTERSECT INTO \
    ISOLATION JOIN KEY LATERAL LEFT LIKE LIMIT MATERIALIZED MERGE NOT NULL OFFSET ORDER OUTER OVER PARTITION PRIMARY \
    PROCEDURE RECURSIVE REFERENCES RENAME RETURNING REVOKE RIGHT ROLE ROLLBACK SAVEPOINT SCHEMA SELECT SEQUENCE \
    SERIALIZABLE SET SHOW TABLE THEN TRANSACTION TRIGGER TRUE TRUNCATE TYPE UNION UNIQUE UPDATE USING VALUES VIEW WHEN \
    WHERE WINDOW WITH";

const BEFORE_RELATION: [&str; 10] =
    ["from", "join", "into", "update", "table", "view", "truncate", "copy", "references", "analyze"];

/// Completes and colours what is typed, and says when a statement is whole.
struct Assistant(Rc<RefCell<Connection>>);

impl Assistant {
    /// The first column of a query's rows. A failure only means that there is nothing to offer.
    fn names(&self, sql: &str) -> Vec<String> {
        let rows = self.0.borrow_mut().fetch(sql).map(|result| result.rows).unwrap_or_default();
        rows.into_iter().flatten().flatten().collect()
    }

    fn relations(&self, schema: Option<&str>) -> Vec<String> {
        let place =
            schema.map_or("pg_table_is_visible(c.oid)".into(), |name| format!("nspname = {}", quote_literal(name)));
        self.names(&format!(
            "SELECT quote_ident(relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE relkind IN ('r', 'p', 'v', 'm', 'S') AND {place}"
        ))
    }

    /// The columns of every relation that the text names.
    fn columns(&self, text: &str) -> Vec<String> {
        let name = |word: &str| if word.starts_with('"') { word.trim_matches('"').into() } else { word.to_lowercase() };
        let words: Vec<String> = Lexer::new(text).map(|lexeme| quote_literal(&name(&text[lexeme.range()]))).collect();
        self.names(&format!(
            "SELECT quote_ident(attname) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
            WHERE attnum > 0 AND NOT attisdropped AND relname IN ('', {})",
            words.join(", ")
        ))
    }

    fn candidates(&self, text: &str, before: &str, typed: &str) -> Vec<String> {
        let mut words =
            before.split(|c: char| c.is_whitespace() || "(,".contains(c)).filter(|word| !word.is_empty()).rev();
        let qualifier =
            if before.ends_with('.') { words.next().map(|word| word.trim_matches(['.', '"'])) } else { None };
        let previous = words.next().unwrap_or_default().to_lowercase();
        if typed.starts_with('\\') {
            return meta::HELP.lines().filter_map(|line| line.split(' ').next()).map(String::from).collect();
        } else if previous == "\\c" {
            return self.names("SELECT datname FROM pg_database");
        } else if previous.starts_with('\\') || BEFORE_RELATION.contains(&&*previous) {
            return self.relations(qualifier);
        }
        let cased =
            |keyword: &str| if typed.starts_with(char::is_lowercase) { keyword.to_lowercase() } else { keyword.into() };
        let keywords = KEYWORDS.split_whitespace().filter(|_| qualifier.is_none() && !typed.is_empty()).map(cased);
        keywords.chain(if before.trim().is_empty() { Vec::new() } else { self.columns(text) }).collect()
    }
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, text: &str, position: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<Pair>)> {
        if text.starts_with("\\i ") || text.starts_with("\\ir ") {
            return FilenameCompleter::new().complete_path(text, position);
        }
        let before = text[..position].trim_end_matches(|c: char| c.is_alphanumeric() || "_\"\\".contains(c));
        let typed = text[before.len()..position].trim_start_matches('"');
        let mut names = self.candidates(text, before, typed);
        names.retain(|name| name.trim_start_matches('"').to_lowercase().starts_with(&typed.to_lowercase()));
        names.retain(|name| !name.starts_with("pg_") || typed.starts_with("pg"));
        names.sort();
        names.dedup();
        Ok((before.len(), names.into_iter().map(|name| Pair { display: name.clone(), replacement: name }).collect()))
    }
}

fn is_farewell(text: &str) -> bool {
    matches!(text.trim().trim_end_matches(';'), "quit" | "exit")
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let text = context.input();
        let ends_in_quit = text.trim_end().ends_with("\n\\q");
        let waits = Script::is_unfinished(text) && !is_farewell(text) && text != "help" && !ends_in_quit;
        Ok(if waits { ValidationResult::Incomplete } else { ValidationResult::Valid(None) })
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Highlighter for Assistant {
    fn highlight<'t>(&self, text: &'t str, _: usize) -> Cow<'t, str> {
        crate::colour::coloured(text)
    }

    /// Any character may change the colour of those around it.
    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}

impl Helper for Assistant {}

fn prompt(shell: &Shell) -> String {
    let mark = match shell.connection.borrow().transaction_status() {
        TransactionStatus::Transaction => "*",
        TransactionStatus::Error => "!",
        TransactionStatus::Idle => "",
    };
    format!("{}={mark}> ", shell.target().database())
}

/// Reads and runs statements until the user quits.
pub(crate) fn converse(shell: &mut Shell) -> Result<()> {
    let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let colours = if is_plain { ColorMode::Disabled } else { ColorMode::Enabled };
    let config = Config::builder()
        .color_mode(colours)
        .completion_type(CompletionType::List)
        .max_history_size(5000)
        .map_err(Failure::usage)?;
    let mut editor = Editor::<Assistant, FileHistory>::with_config(config.build()).map_err(Failure::usage)?;
    editor.set_helper(Some(Assistant(shell.connection.clone())));
    let chosen = std::env::var_os("COTTLE_HISTORY").map(PathBuf::from);
    let history = chosen.or_else(|| Some(std::env::home_dir()?.join(".cottle_history"))).unwrap_or_default();
    _ = editor.load_history(&history);
    writeln!(stdout(), "Cottle shell {}. \\? lists the commands, and \\q quits.", env!("CARGO_PKG_VERSION"))?;
    while !shell.quitting {
        let text = match editor.readline(&prompt(shell)) {
            Ok(text) if is_farewell(&text) => break,
            Ok(text) if text == "help" => "\\?".into(),
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(Failure::usage(error)),
        };
        if !text.to_lowercase().contains("password") {
            _ = editor.add_history_entry(&text).and_then(|_| editor.append_history(&history));
        }
        shell.interrupted.store(false, Ordering::Relaxed);
        if let Err(failure) = shell.run_script(&mut Script::typed(&text), None) {
            failure.report();
        }
        shell.restriction = None;
        if shell.connection.borrow().is_closed() {
            meta::connect(shell, &[])?;
            writeln!(stdout(), "Connected again. An open transaction and the session's settings are gone.")?;
        }
    }
    Ok(())
}
