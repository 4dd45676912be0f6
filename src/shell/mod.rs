//! `cottle shell`: a client for people with no psql. It speaks only the wire protocol, so it works with PostgreSQL too.
//!
//! `script` cuts input into statements and backslash commands. A statement goes through `connection`, and `render`
//! prints its result. `meta` holds the commands, and `editor` the interactive prompt.

mod connection;
mod describe;
mod editor;
mod failure;
mod meta;
mod render;
mod script;
mod target;
mod tls;

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, IsTerminal, Write, stderr, stdin, stdout};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use connection::{Connection, Event};
use failure::{Failure, Result};
use render::{Format, Printer};
use script::{Item, Script};
use target::Target;

use crate::{Config, Server};

/// The command line of `cottle shell`.
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 success, 1 a file or a backslash command failed, 2 no connection, \
    3 the server refused a statement, 130 interrupted.")]
pub struct Arguments {
    /// A postgresql:// URL or a database's name. PGHOST, PGPORT, PGUSER, PGPASSWORD, PGDATABASE and PGSSLMODE fill in
    /// the rest
    target: Option<String>,
    /// Open this data directory, creating it if it is new, instead of connecting to a server
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Run SQL or a backslash command, and exit; may be repeated
    #[arg(short, long, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    command: Vec<String>,
    /// Run a script (- is the standard input), and exit; may be repeated
    #[arg(short, long)]
    file: Vec<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value = "aligned")]
    format: Format,
    /// Go on after an error in a script
    #[arg(long)]
    keep_going: bool,
}

/// Scripts may include each other this deep.
const DEEPEST_INCLUSION: usize = 32;

struct Shell {
    connection: Rc<RefCell<Connection>>,
    target: Target,
    interrupted: Arc<AtomicBool>,
    format: Format,
    timing: bool,
    keep_going: bool,
    /// The exit status of the last failure that `keep_going` passed over.
    status: u8,
    /// The scripts that are running, innermost last.
    scripts: Vec<PathBuf>,
    /// The key of a dump's `\restrict`. Until it is given again, no other backslash command runs.
    restriction: Option<String>,
    quitting: bool,
}

/// Where the data of a COPY comes from or goes to.
enum CopyEnd<'a, 'r> {
    /// The lines after the statement, or the standard output.
    Inline(&'a mut Script<'r>),
    File(&'a Path),
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let status = open_and_run(arguments).unwrap_or_else(|failure| {
        failure.report();
        failure.status()
    });
    ExitCode::from(status)
}

/// Runs a script up to its first error, which it prints. `host` may be the folder of a Unix socket.
pub fn run_file(host: &str, port: u16, user: &str, database: &str, script: &Path) -> std::result::Result<(), String> {
    let target =
        Target { host: host.into(), user: user.into(), database: Some(database.into()), ..Target::local(port) };
    Shell::connect(target).and_then(|mut shell| shell.run_file(script)).map_err(|failure| {
        failure.report();
        format!("{} failed", script.display())
    })
}

/// A server within the shell, which listens only in a folder that no other user can enter.
struct Embedded {
    target: Target,
    _server: Server,
    _folder: tempfile::TempDir,
}

fn embed(data: &Path) -> Result<Embedded> {
    let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir()?;
    let target = Target { host: folder.path().display().to_string(), ..Target::local(5432) };
    let config =
        Config::new(data).port(target.port).set("listen_addresses", "").set("unix_socket_directories", &target.host);
    Ok(Embedded { target, _server: Server::start(config).map_err(Failure::connection)?, _folder: folder })
}

fn open_and_run(arguments: &Arguments) -> Result<u8> {
    let embedded = arguments.data.as_deref().map(embed).transpose()?;
    let mut target = embedded.as_ref().map_or_else(Target::from_environment, |embedded| Ok(embedded.target.clone()))?;
    arguments.target.iter().try_for_each(|text| target.apply(text))?;
    let mut shell = Shell { format: arguments.format, keep_going: arguments.keep_going, ..Shell::connect(target)? };
    signal_hook::flag::register(libc::SIGINT, shell.interrupted.clone())?;
    for command in &arguments.command {
        shell.run_script(&mut Script::typed(command), None)?;
    }
    arguments.file.iter().try_for_each(|path| shell.run_file(path))?;
    match arguments.command.len() + arguments.file.len() {
        0 if stdin().is_terminal() => editor::converse(&mut shell)?,
        0 => shell.run_file(Path::new("-"))?,
        _ => {}
    }
    Ok(shell.status)
}

fn open(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == "-" {
        return Ok(Box::new(BufReader::new(stdin())));
    }
    Ok(Box::new(BufReader::new(File::open(path).map_err(|error| Failure::file(path, &error))?)))
}

impl Shell {
    fn connect(mut target: Target) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        Ok(Self {
            connection: Rc::new(RefCell::new(Connection::open(&mut target, interrupted.clone())?)),
            target,
            interrupted,
            format: Format::Aligned,
            timing: false,
            keep_going: false,
            status: 0,
            scripts: Vec::new(),
            restriction: None,
            quitting: false,
        })
    }

    fn run_file(&mut self, path: &Path) -> Result<()> {
        if self.scripts.len() == DEEPEST_INCLUSION {
            return Err(Failure::usage("scripts include each other too deeply"));
        }
        let mut script = Script::new(open(path)?);
        self.scripts.push(path.to_owned());
        let outcome = self.run_script(&mut script, Some(path));
        self.scripts.pop();
        outcome
    }

    fn run_script(&mut self, script: &mut Script<'_>, path: Option<&Path>) -> Result<()> {
        while !self.quitting {
            let outcome = match script.next_item() {
                _ if self.interrupted.swap(false, Ordering::Relaxed) => Err(Failure::Interrupted),
                Ok(Some(Item::Statement(sql))) => self.execute(&sql, CopyEnd::Inline(script)),
                Ok(Some(Item::Command(line))) => meta::run(self, &line, script),
                Ok(None) => break,
                Err(failure) => return Err(failure.at(path, script.line())),
            };
            match outcome.map_err(|failure| failure.at(path, script.line())) {
                Err(failure) if self.keep_going && failure.can_go_on() => {
                    failure.report();
                    self.status = failure.status();
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Runs one statement and prints its results. However it fails, the connection is left ready for the next.
    fn execute(&self, sql: &str, mut copy: CopyEnd<'_, '_>) -> Result<()> {
        let (connection, started) = (&mut *self.connection.borrow_mut(), Instant::now());
        connection.send_query(sql)?;
        let outcome = self.show_results(connection, sql, &mut copy);
        connection.settle()?;
        if self.timing {
            _ = writeln!(stderr(), "Time: {:.3} ms", started.elapsed().as_secs_f64() * 1000.0);
        }
        if self.interrupted.swap(false, Ordering::Relaxed) { Err(Failure::Interrupted) } else { outcome }
    }

    fn show_results(&self, connection: &mut Connection, sql: &str, copy: &mut CopyEnd<'_, '_>) -> Result<()> {
        let mut out = BufWriter::new(stdout());
        let (mut printer, mut file, mut copied_out) = (None, None, false);
        loop {
            match (connection.next_event(sql)?, &mut *copy) {
                (Event::Columns(columns), _) => printer = Some(Printer::new(self.format, columns)),
                (Event::Row(row), _) => {
                    printer.iter_mut().try_for_each(|printer| printer.row(row.clone(), &mut out))?
                }
                (Event::Complete(tag), _) => match printer.take() {
                    Some(printer) => printer.finish(&mut out)?,
                    None if self.format.is_for_people() && !copied_out => writeln!(out, "{tag}")?,
                    None => {}
                },
                (Event::CopyIn, CopyEnd::Inline(script)) => connection.copy_in(&mut |chunk| script.copy_data(chunk))?,
                (Event::CopyIn, CopyEnd::File(path)) => {
                    let mut source = open(path)?;
                    connection.copy_in(&mut |chunk| script::file_data(&mut source, chunk))?;
                }
                (Event::CopyOut, CopyEnd::File(path)) => {
                    file = Some(BufWriter::new(File::create(&path).map_err(|error| Failure::file(path, &error))?));
                }
                (Event::CopyOut, CopyEnd::Inline(_)) => copied_out = true,
                (Event::CopyData(data), _) => match &mut file {
                    Some(file) => file.write_all(&data)?,
                    None => out.write_all(&data)?,
                },
                (Event::Ready, _) => return Ok(file.map_or(Ok(()), |mut file| file.flush()).and(out.flush())?),
            }
        }
    }
}
