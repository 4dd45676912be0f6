//! The backslash commands.

use std::io::{Write, stdout};
use std::path::Path;

use clap::ValueEnum;
use cottle_parser::Lexer;

use super::connection::Connection;
use super::failure::{Failure, Result};
use super::render::Format;
use super::script::Script;
use super::{CopyEnd, Shell, describe};

pub(super) const HELP: &str = r"\d [PATTERN]       describe tables, views, indexes and sequences, or list them
\dt [PATTERN]      list tables
\dv [PATTERN]      list views
\di [PATTERN]      list indexes
\ds [PATTERN]      list sequences
\df [PATTERN]      list functions
\dn [PATTERN]      list schemas
\du [PATTERN]      list roles
\l [PATTERN]       list databases
\c [TARGET [USER]] connect to another database, by its name or a URL
\conninfo          show the connection
\i FILE            run a script
\ir FILE           the same, relative to the script that is running
\copy ...          COPY with a file on this machine, as in \copy t FROM 't.csv' CSV HEADER
\format FORMAT     print results as aligned, expanded, csv or json
\x [on|off]        switch between aligned and expanded
\timing [on|off]   show how long each statement takes
\echo TEXT         print a line
\?                 show this list
\q                 quit

A statement ends with a semicolon. Tab completes a word, and Ctrl-C cancels a statement.";

pub(super) fn run(shell: &mut Shell, line: &str, script: &mut Script<'_>) -> Result<()> {
    let (name, rest) = line.split_once(char::is_whitespace).map_or((line, ""), |(name, rest)| (name, rest.trim()));
    if let Some(key) = &shell.restriction {
        if (name, rest) != ("unrestrict", key) {
            return Err(Failure::usage("backslash commands are restricted; only \\unrestrict with the key is allowed"));
        }
        shell.restriction = None;
        return Ok(());
    }
    let words = words(rest);
    match (name, words.as_slice()) {
        ("?" | "h" | "help", _) => writeln!(stdout(), "{HELP}")?,
        ("q" | "quit", _) => shell.quitting = true,
        ("echo", _) => writeln!(stdout(), "{}", words.join(" "))?,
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
        ("timing", [] | [_]) => shell.timing = switch(shell, "Timing", shell.timing, rest)?,
        ("restrict", [key]) => shell.restriction = Some(key.clone()),
        _ if let Some(outcome) = describe::run(shell, name.trim_end_matches('+'), rest.trim_end_matches(';')) => {
            outcome?
        }
        _ => return Err(Failure::usage(format!("cannot understand \\{line}; \\? lists the commands"))),
    }
    Ok(())
}

/// The first word, without the quotes around any part of it, and the text after it.
fn first_word(text: &str) -> (String, &str) {
    let (mut characters, mut word, mut quote) = (text.trim_start().chars(), String::new(), None);
    while let Some(character) = characters.next().filter(|c| quote.is_some() || !c.is_whitespace()) {
        match quote {
            None if matches!(character, '\'' | '"') => quote = Some(character),
            Some(open) if open == character && characters.as_str().starts_with(open) => word.extend(characters.next()),
            Some(open) if open == character => quote = None,
            _ => word.push(character),
        }
    }
    (word, characters.as_str().trim_start())
}

fn words(mut text: &str) -> Vec<String> {
    let mut words = Vec::new();
    while !text.is_empty() {
        let (word, rest) = first_word(text);
        words.push(word);
        text = rest;
    }
    words
}

fn switch(shell: &Shell, label: &str, current: bool, word: &str) -> Result<bool> {
    let wanted = if word.is_empty() { Some(!current) } else { cottle_types::parse_bool(word) };
    let on = wanted.ok_or_else(|| Failure::usage(format!("expected on or off, not \"{word}\"")))?;
    if shell.format.is_for_people() {
        writeln!(stdout(), "{label} is {}.", if on { "on" } else { "off" })?;
    }
    Ok(on)
}

/// The old connection stays if the new one fails.
pub(super) fn connect(shell: &mut Shell, words: &[String]) -> Result<()> {
    let mut target = shell.target.clone();
    target.database = Some(target.database().into());
    target.password = None;
    let mut given = words
        .iter()
        .filter(|word| !word.starts_with("-reuse-previous="))
        .map(|word| if word == "-" { "" } else { word });
    target.apply(given.next().unwrap_or_default())?;
    ["user", "host", "port"].into_iter().zip(given).try_for_each(|(name, value)| target.set(name, value))?;
    let old = &shell.target;
    if target.password.is_none() && (&target.user, &target.host, target.port) == (&old.user, &old.host, old.port) {
        target.password.clone_from(&old.password);
    }
    shell.connection.replace(Connection::open(&mut target, shell.interrupted.clone())?);
    shell.target = target;
    Ok(())
}

fn show_connection(shell: &Shell) -> Result<()> {
    let target = &shell.target;
    let (database, user, host, port) = (target.database(), &target.user, &target.host, target.port);
    if shell.format.is_for_people() {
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
    let (file, options) = first_word(tail);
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
