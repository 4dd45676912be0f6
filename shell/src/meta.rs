//! The backslash commands.

use std::io::{Write, stdout};
use std::path::Path;

use clap::ValueEnum;
use cottle_parser::Lexer;

use crate::connection::{Connection, QueryResult};
use crate::failure::{Failure, Result};
use crate::render::Format;
use crate::script::Script;
use crate::terminal::Terminal;
use crate::variables::Variables;
use crate::{CopyEnd, Shell, describe};

pub(crate) const HELP: &str = r#"\d [PATTERN]       describe tables, views, indexes and sequences, or list them
\dt [PATTERN]      list tables
\dv [PATTERN]      list views
\di [PATTERN]      list indexes
\ds [PATTERN]      list sequences
\df [PATTERN]      list functions
\dT [PATTERN]      list types and domains
\dp [PATTERN]      list privileges on tables, views and sequences
\dx [PATTERN]      list extensions
\dn [PATTERN]      list schemas
\du [PATTERN]      list roles
\l [PATTERN]       list databases
\sf FUNCTION       show a function's definition
\c [TARGET [USER]] connect to another database, by its name or a URL
\conninfo          show the connection
\i FILE            run a script
\ir FILE           the same, relative to the script that is running
\copy ...          COPY with a file on this machine, as in \copy t FROM 't.csv' CSV HEADER
\format FORMAT     print results as aligned, expanded, unaligned, csv or json
\x [on|off]        switch between aligned and expanded
\t [on|off]        print rows only
\timing [on|off]   show how long each statement takes
\echo TEXT         print a line
\set NAME VALUE    set a variable, to be read as :NAME, :'NAME' or :"NAME"; alone, list them
\unset NAME        remove a variable
\if BOOLEAN        run what follows only if it is true, up to \elif, \else or \endif
\g                 end a statement, or run the last one again; \gx prints it expanded
\gset [PREFIX]     the same, and set a variable for each column of its one row
\gexec             the same, and run each value of its result as a statement
\password [ROLE]   change a password, without sending it to the server
\?                 show this list
\q                 quit

A statement ends with a semicolon. Tab completes a word, and Ctrl-C cancels a statement."#;

pub(crate) fn run(shell: &mut Shell, line: &str, script: &mut Script<'_>) -> Result<()> {
    let line = if line.contains(char::is_whitespace) { line } else { line.trim_end_matches(';') };
    let (name, rest) = line.split_once(char::is_whitespace).map_or((line, ""), |(name, rest)| (name, rest.trim()));
    if let Some(key) = &shell.restriction {
        if (name, rest) != ("unrestrict", key) {
            return Err(Failure::usage("backslash commands are restricted; only \\unrestrict with the key is allowed"));
        }
        shell.restriction = None;
        return Ok(());
    }
    let words = words(rest, &shell.variables);
    match (name, words.as_slice()) {
        ("if" | "elif" | "else" | "endif", _) => shell.conditionals.follow(name, &words.join(" "))?,
        _ if shell.conditionals.is_skipping() => {}
        _ if name != "copy" && rest.split_whitespace().any(|word| word.starts_with('`')) => {
            return Err(Failure::usage("the shell does not run programs; pass the value with --set NAME=VALUE"));
        }
        ("set", []) => {
            shell.variables.0.iter().try_for_each(|(name, value)| writeln!(stdout(), "{name} = '{value}'"))?
        }
        ("set", [name, parts @ ..]) => shell.variables.set(name, parts.concat())?,
        ("unset", [name]) => _ = shell.variables.0.remove(name),
        ("g" | "gx", []) => {
            let format = shell.format;
            shell.format = if name == "gx" { Format::Expanded } else { format };
            let outcome = shell.execute(&shell.last_statement, CopyEnd::Inline(script));
            shell.format = format;
            outcome?;
        }
        ("gset", [] | [_]) => store_row(shell, &words.concat())?,
        ("gexec", []) => {
            let QueryResult { rows, .. } = shell.fetch(&shell.last_statement)?;
            for sql in rows.into_iter().flatten().flatten() {
                shell.pass_over(shell.execute(&sql, CopyEnd::Inline(script)))?;
            }
        }
        ("password", [] | [_]) => change_password(shell, words.first())?,
        // The shell has no pager.
        ("pset", [option, ..]) if option == "pager" => {}
        ("warn", _) => writeln!(std::io::stderr(), "{}", words.join(" "))?,
        ("?" | "h" | "help", _) => writeln!(stdout(), "{HELP}")?,
        ("q" | "quit", _) => shell.quitting = true,
        ("echo" | "qecho", _) => writeln!(stdout(), "{}", words.join(" "))?,
        ("c" | "connect", _) => connect(shell, &words).and_then(|()| show_connection(shell))?,
        ("conninfo", []) => show_connection(shell)?,
        ("i" | "include", [path]) => shell.run_file(Path::new(path))?,
        ("ir" | "include_relative", [path]) => {
            let folder = shell.scripts.last().and_then(|script| script.parent()).unwrap_or(Path::new(""));
            shell.run_file(&folder.join(path))?;
        }
        ("copy", _) => copy(shell, rest, script)?,
        ("format", [format]) => shell.format = Format::from_str(format, true).map_err(Failure::usage)?,
        ("x", [] | [_]) => {
            let expanded = switch(shell, "Expanded display", shell.format == Format::Expanded, rest)?;
            shell.format = if expanded { Format::Expanded } else { Format::Aligned };
        }
        ("t", [] | [_]) => shell.rows_only = switch(shell, "Printing rows only", shell.rows_only, rest)?,
        ("sf", [_, ..]) => show_function(shell, rest.trim_end_matches(';'))?,
        ("timing", [] | [_]) => shell.timing = switch(shell, "Timing", shell.timing, rest)?,
        ("restrict", [key]) => shell.restriction = Some(key.clone()),
        _ if let Some(outcome) = describe::run(shell, name.trim_end_matches('+'), rest.trim_end_matches(';')) => {
            outcome?
        }
        _ => return Err(Failure::usage(format!("cannot understand \\{line}; \\? lists the commands"))),
    }
    Ok(())
}

fn store_row(shell: &mut Shell, prefix: &str) -> Result<()> {
    let QueryResult { headings, rows } = shell.fetch(&shell.last_statement)?;
    let [row] = &rows[..] else { return Err(Failure::usage(format!("\\gset needs one row, not {}", rows.len()))) };
    for (heading, value) in headings.iter().zip(row) {
        let name = [prefix, &heading.name].concat();
        match value {
            Some(value) => shell.variables.set(&name, value.clone())?,
            None => _ = shell.variables.0.remove(&name),
        }
    }
    Ok(())
}

fn show_function(shell: &Shell, name: &str) -> Result<()> {
    let (ty, name) = (if name.contains('(') { "regprocedure" } else { "regproc" }, cottle_types::quote_literal(name));
    let QueryResult { rows, .. } = shell.fetch(&format!("SELECT pg_get_functiondef({name}::{ty})"))?;
    Ok(rows.iter().flatten().flatten().try_for_each(|text| write!(stdout(), "{text}"))?)
}

fn change_password(shell: &Shell, role: Option<&String>) -> Result<()> {
    let password = rpassword::prompt_password("New password: ")?;
    if password.is_empty() || password != rpassword::prompt_password("The same again: ")? {
        return Err(Failure::usage("the passwords are empty or differ"));
    }
    let verifier = cottle_wire::Verifier::of_password(&password).map_err(|error| Failure::usage(&error.message))?;
    let verifier = cottle_types::quote_literal(&verifier.to_string());
    let role = role.map_or("CURRENT_USER".into(), |name| cottle_parser::quote_identifier(name));
    shell.fetch(&format!("ALTER ROLE {role} PASSWORD {verifier}")).map(drop)
}

/// The first word, without the quotes around any part of it, and the text after it. A variable may stand outside quotes.
fn first_word<'t>(text: &'t str, variables: &Variables) -> (String, &'t str) {
    let (mut characters, mut word, mut quote) = (text.trim_start().chars(), String::new(), None);
    loop {
        if let Some((value, length)) = variables.reference(characters.as_str()).filter(|_| quote.is_none()) {
            word += &value;
            characters = characters.as_str()[length..].chars();
            continue;
        }
        let Some(character) = characters.next().filter(|c| quote.is_some() || !c.is_whitespace()) else {
            return (word, characters.as_str().trim_start());
        };
        let rest = characters.as_str();
        match quote {
            None if matches!(character, '\'' | '"') => quote = Some(character),
            Some('\'') if character == '\\' && rest.starts_with(['\'', '\\']) => word.extend(characters.next()),
            Some(open) if open == character && rest.starts_with(open) => word.extend(characters.next()),
            Some(open) if open == character => quote = None,
            _ => word.push(character),
        }
    }
}

fn words(mut text: &str, variables: &Variables) -> Vec<String> {
    let mut words = Vec::new();
    while !text.is_empty() {
        let (word, rest) = first_word(text, variables);
        words.push(word);
        text = rest;
    }
    words
}

fn switch(shell: &Shell, label: &str, current: bool, word: &str) -> Result<bool> {
    let wanted = if word.is_empty() { Some(!current) } else { cottle_types::parse_bool(word) };
    let on = wanted.ok_or_else(|| Failure::usage(format!("expected on or off, not \"{word}\"")))?;
    if shell.is_talkative() {
        writeln!(stdout(), "{label} is {}.", if on { "on" } else { "off" })?;
    }
    Ok(on)
}

/// The old connection stays if the new one fails.
pub(crate) fn connect(shell: &mut Shell, words: &[String]) -> Result<()> {
    let old = shell.target();
    let mut target = old.clone();
    target.database = Some(target.database().into());
    target.password = None;
    let mut given = words
        .iter()
        .filter(|word| !word.starts_with("-reuse-previous="))
        .map(|word| if word == "-" { "" } else { word });
    target.apply(given.next().unwrap_or_default())?;
    ["user", "host", "port"].into_iter().zip(given).try_for_each(|(name, value)| target.set(name, value))?;
    if target.password.is_none() && (&target.user, &target.host, target.port) == (&old.user, &old.host, old.port) {
        target.password.clone_from(&old.password);
    }
    shell.connection.replace(Connection::open(target, Terminal { interrupted: shell.interrupted.clone() })?);
    Ok(())
}

fn show_connection(shell: &Shell) -> Result<()> {
    let target = shell.target();
    let (database, user, host, port) = (target.database(), &target.user, &target.host, target.port);
    if shell.is_talkative() {
        writeln!(stdout(), "Connected to database \"{database}\" as \"{user}\" on {host}, port {port}.")?;
    }
    Ok(())
}

fn copy(shell: &Shell, text: &str, script: &mut Script<'_>) -> Result<()> {
    let mut depth = 0;
    let direction = Lexer::new(text).find(|lexeme| {
        let word = &text[lexeme.range()];
        depth += i32::from(word == "(") - i32::from(word == ")");
        depth == 0 && (word.eq_ignore_ascii_case("from") || word.eq_ignore_ascii_case("to"))
    });
    let usage = || Failure::usage("expected \\copy TABLE FROM FILE [OPTIONS], or the same with TO");
    let direction = direction.ok_or_else(usage)?;
    let (head, tail) = text.trim_end_matches(';').split_at(direction.end);
    let stream = if direction.range().len() == "to".len() { "STDOUT" } else { "STDIN" };
    let (file, options) = first_word(tail, &Variables::default());
    let end = match &*file.to_lowercase() {
        "" => return Err(usage()),
        _ if tail.trim_start().starts_with(['\'', '"']) => CopyEnd::File(Path::new(&file)),
        "program" => return Err(Failure::usage("\\copy does not run programs; use a pipe and STDIN or STDOUT")),
        "stdin" | "stdout" | "pstdout" => CopyEnd::Inline(script),
        "pstdin" => CopyEnd::File(Path::new("-")),
        _ => CopyEnd::File(Path::new(&file)),
    };
    shell.execute(&format!("COPY {head} {stream} {options}"), end)
}
