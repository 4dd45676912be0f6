//! Cuts input into statements and backslash commands, a line at a time, so that COPY's data can follow its statement.

use std::io::{BufRead, ErrorKind, IsTerminal, Read, stdin};
use std::sync::atomic::{AtomicBool, Ordering};

use cottle_parser::{LexemeKind, Lexer, Nesting};

use crate::failure::{Failure, Result};
use crate::variables::Variables;

const CHUNK: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Item {
    Statement(String),
    /// Without its backslash.
    Command(String),
    /// A statement that a command such as `\gexec` ends. It is `None` if the command stands alone.
    Sent(Option<String>, String),
}

pub(crate) struct Script<'r> {
    source: Box<dyn BufRead + 'r>,
    /// Whether COPY reads the standard input when the source has nothing left.
    is_typed: bool,
    line: usize,
    /// Text that has been read but not given out, of which the first `scanned` bytes have gone through `nesting`.
    pending: String,
    scanned: usize,
    nesting: Nesting,
    /// Where in `pending` the statement's first lexeme is.
    start: Option<usize>,
    /// How much at the end of `pending` is as it was read. No variable's value is searched for others.
    unexpanded: usize,
}

impl<'r> Script<'r> {
    pub fn new(source: Box<dyn BufRead + 'r>) -> Self {
        Self {
            source,
            is_typed: false,
            line: 0,
            pending: String::new(),
            scanned: 0,
            nesting: Nesting::default(),
            start: None,
            unexpanded: usize::MAX,
        }
    }

    /// Text from the prompt or the command line.
    pub fn typed(text: &'r str) -> Self {
        Self { is_typed: true, ..Self::new(Box::new(text.as_bytes())) }
    }

    /// Whether the text stops in the middle of a statement.
    pub fn is_unfinished(text: &str) -> bool {
        let mut script = Script::typed("");
        script.pending = format!("{text}\n");
        while script.scan(&Variables::default()).is_some() {}
        script.start.is_some() || script.scanned < script.pending.len()
    }

    /// The number of the last line that was read.
    pub fn line(&self) -> usize {
        self.line
    }

    pub fn next_item(&mut self, variables: &Variables) -> Result<Option<Item>> {
        loop {
            if let Some(item) = self.scan(variables) {
                return Ok(Some(item));
            }
            let mut line = Vec::new();
            if self.source.read_until(b'\n', &mut line)? == 0 {
                self.start = self.start.or((self.scanned < self.pending.len()).then_some(self.scanned));
                return Ok(self.take(self.pending.len()).map(Item::Statement));
            }
            self.line += 1;
            let line = str::from_utf8(&line).ok().filter(|line| !line.contains('\0'));
            let line = line.ok_or_else(|| Failure::usage("the script is not in UTF-8; convert it, as with iconv"))?;
            self.unexpanded = self.unexpanded.saturating_add(line.len());
            self.pending += if self.line == 1 { line.trim_start_matches('\u{feff}') } else { line };
        }
    }

    /// The statement that ends at `end`, unless it is empty.
    fn take(&mut self, end: usize) -> Option<String> {
        let statement = self.start.take().map(|start| self.pending[start..end].into());
        self.pending.drain(..end);
        (self.scanned, self.nesting) = (0, Nesting::default());
        statement
    }

    fn scan(&mut self, variables: &Variables) -> Option<Item> {
        loop {
            let (offset, rest) = (self.scanned, &self.pending[self.scanned..]);
            let Some(lexeme) = Lexer::new(rest).next() else {
                self.scanned = self.pending.len();
                return None;
            };
            if rest[lexeme.start..].starts_with('\\') {
                let start = offset + lexeme.start;
                let end = self.pending[start..].find('\n').map_or(self.pending.len(), |length| start + length);
                let line: String = self.pending.drain(start..end).as_str()[1..].trim().into();
                let name = line.split([' ', '\t', ';']).next().unwrap_or_default();
                let sends = matches!(name, "g" | "gx" | "gexec" | "gset");
                return Some(if sends { Item::Sent(self.take(start), line) } else { Item::Command(line) });
            }
            if &rest[lexeme.range()] == ":"
                && rest.len() - lexeme.start <= self.unexpanded
                && let Some((value, length)) = variables.reference(&rest[lexeme.start..])
            {
                self.unexpanded = rest.len() - lexeme.start - length;
                self.pending.replace_range(offset + lexeme.start..offset + lexeme.start + length, &value);
                continue;
            }
            // A string or a comment that is still open is read again with the next line.
            if matches!(lexeme.kind, LexemeKind::Invalid(_)) && lexeme.end == rest.len() {
                return None;
            }
            if &rest[lexeme.range()] != ";" {
                self.start.get_or_insert(offset + lexeme.start);
            }
            self.scanned += lexeme.end;
            if self.nesting.ends_statement(rest, lexeme)
                && let Some(statement) = self.take(self.scanned)
            {
                return Some(Item::Statement(statement));
            }
        }
    }

    fn copies_standard_input(&mut self) -> Result<bool> {
        Ok(self.is_typed && self.source.fill_buf()?.is_empty())
    }

    /// Whether someone is to type COPY's data.
    pub fn copies_terminal(&mut self) -> Result<bool> {
        Ok(self.copies_standard_input()? && stdin().is_terminal())
    }

    /// Appends some of the lines before `\.`, and says whether more may follow.
    pub fn copy_data(&mut self, chunk: &mut Vec<u8>, interrupted: &AtomicBool) -> Result<bool> {
        let (from_input, from_terminal) = (self.copies_standard_input()?, self.copies_terminal()?);
        while chunk.len() < CHUNK {
            let start = chunk.len();
            if from_terminal {
                read_typed_line(chunk, interrupted)?;
            } else if from_input {
                stdin().lock().read_until(b'\n', chunk)?;
            } else {
                self.source.read_until(b'\n', chunk)?;
            }
            self.line += 1;
            if matches!(&chunk[start..], b"" | b"\\." | b"\\.\n" | b"\\.\r\n") {
                chunk.truncate(start);
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Ctrl-C does not end a read, so this waits for a line first. It also discards what was typed, perhaps just after that
/// wait, so the read must not block either. A terminal gives a line at a time, which leaves nothing in the input's buffer.
fn read_typed_line(line: &mut Vec<u8>, interrupted: &AtomicBool) -> Result<()> {
    let mut input = libc::pollfd { fd: libc::STDIN_FILENO, events: libc::POLLIN, revents: 0 };
    while !interrupted.load(Ordering::Relaxed) {
        // SAFETY: the pointer is to one structure, which outlives the call.
        if unsafe { libc::poll(&mut input, 1, 50) } > 0 {
            match without_blocking(|| stdin().lock().read_until(b'\n', line)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }
    Err(Failure::Interrupted)
}

/// The terminal's flags are shared with other programs, so they change only for the moment.
fn without_blocking<T>(read: impl FnOnce() -> T) -> T {
    // SAFETY: the call takes and gives plain integers.
    let control = |command: libc::c_int, flags: libc::c_int| unsafe { libc::fcntl(libc::STDIN_FILENO, command, flags) };
    let flags = control(libc::F_GETFL, 0);
    control(libc::F_SETFL, flags | libc::O_NONBLOCK);
    let outcome = read();
    control(libc::F_SETFL, flags);
    outcome
}

/// Like [`Script::copy_data`], for a file that holds nothing else.
pub(crate) fn file_data(source: &mut dyn BufRead, chunk: &mut Vec<u8>) -> Result<bool> {
    Ok(source.take(CHUNK as u64).read_to_end(chunk)? > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_commands_and_data_are_told_apart() {
        let text =
            "\u{feff}\\x on\r\n/* a;\n*/ select ';\n\\q'; -- b\r\n;copy t from stdin;\r\n1\r\n\\.\r\nselect $$;$$";
        let (mut script, mut data, none) = (Script::typed(text), Vec::new(), &Variables::default());
        assert_eq!(script.next_item(none).unwrap(), Some(Item::Command("x on".into())));
        assert_eq!(script.next_item(none).unwrap(), Some(Item::Statement("select ';\n\\q';".into())));
        assert_eq!(script.next_item(none).unwrap(), Some(Item::Statement("copy t from stdin;".into())));
        assert!(!script.copy_data(&mut data, &AtomicBool::new(false)).unwrap());
        assert_eq!(data, b"1\r\n");
        assert_eq!(script.next_item(none).unwrap(), Some(Item::Statement("select $$;$$".into())));
        assert_eq!(script.next_item(none).unwrap(), None);
    }

    #[test]
    fn the_prompt_waits_for_the_end_of_a_statement() {
        assert!(["select 1", "select ';", "select (1;", "/* open"].into_iter().all(Script::is_unfinished));
        assert!(!["", "select 1; -- done", "\\d t"].into_iter().any(Script::is_unfinished));
    }
}
