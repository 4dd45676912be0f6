//! `cottle shell`: a client for people with no psql. It speaks only the wire protocol, so it works with PostgreSQL too.
//!
//! `script` cuts input into statements and backslash commands. A statement goes through [`connection`], and `render`
//! prints its result. `meta` holds the commands, and `editor` the interactive prompt.
//!
//! [`connection`] can be used without the rest.

mod colour;
pub mod connection;
mod describe;
mod editor;
mod embedded;
mod failure;
mod meta;
mod render;
mod script;
mod terminal;
mod utf16;
mod variables;

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, IsTerminal, Write, stderr, stdin, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use connection::{Connection, Event, QueryResult, Target};
use embedded::Embedded;
pub use embedded::{EmbeddedServer, ServerRequest, StartServer};
use failure::{Failure, Result};
use render::{Format, Printer};
use script::{Item, Script};
use terminal::Terminal;
use variables::{Conditionals, Variables};

/// The command line of `cottle shell`.
#[derive(clap::Args)]
#[command(
    disable_help_flag = true,
    after_help = "Exit status: 0 success, 1 a file or a backslash command failed, 2 no connection, \
    3 the server refused a statement, 130 interrupted."
)]
pub struct Arguments {
    /// A postgresql:// URL or a database's name. PGHOST, PGPORT, PGUSER, PGPASSWORD, PGDATABASE and PGSSLMODE fill in
    /// the rest
    target: Option<String>,
    /// The server's name or address, or the folder of its Unix socket
    #[arg(short, long)]
    host: Option<String>,
    #[arg(short, long)]
    port: Option<String>,
    #[arg(short = 'U', long)]
    username: Option<String>,
    /// The same as TARGET
    #[arg(short, long, conflicts_with = "target")]
    dbname: Option<String>,
    /// Open this data directory, creating it if it is new, instead of connecting to a server
    #[arg(long, value_name = "DIR", conflicts_with_all = ["host", "port"])]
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
    /// The same as --format unaligned
    #[arg(short = 'A', long, conflicts_with_all = ["format", "csv"])]
    no_align: bool,
    /// The same as --format csv
    #[arg(long, conflicts_with = "format")]
    csv: bool,
    /// Print rows only, without the columns' names and the count
    #[arg(short, long)]
    tuples_only: bool,
    /// Print no command tags
    #[arg(short, long)]
    quiet: bool,
    /// Accepted as psql does; the shell reads no start-up file
    #[arg(short = 'X', long)]
    no_psqlrc: bool,
    /// Go on after an error in a script
    #[arg(long)]
    keep_going: bool,
    /// Run all the commands or scripts in one transaction
    #[arg(short = '1', long, conflicts_with = "keep_going")]
    single_transaction: bool,
    /// Set a variable, which a script reads as :NAME
    #[arg(short = 'v', long = "set", value_name = "NAME=VALUE")]
    variables: Vec<String>,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

/// Scripts may include each other this deep.
const DEEPEST_INCLUSION: usize = 32;

/// A connection, and what the backslash commands have set.
struct Shell {
    connection: Rc<RefCell<Connection>>,
    interrupted: Arc<AtomicBool>,
    format: Format,
    rows_only: bool,
    quiet: bool,
    timing: bool,
    variables: Variables,
    conditionals: Conditionals,
    /// What `\g` and its kin send when they stand alone.
    last_statement: String,
    /// The exit status of the last failure that a script went on after.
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

/// Runs the shell until its input ends, and gives its exit status. `start_server` serves `--data`.
pub fn run(arguments: &Arguments, start_server: StartServer) -> ExitCode {
    let status = open_and_run(arguments, start_server).unwrap_or_else(|failure| {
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

fn open_and_run(arguments: &Arguments, start_server: StartServer) -> Result<u8> {
    let embedded = arguments.data.as_deref().map(|data| Embedded::start(data, start_server)).transpose()?;
    let mut target = embedded.as_ref().map_or_else(Target::from_environment, |embedded| Ok(embedded.target.clone()))?;
    for (name, value) in [("host", &arguments.host), ("port", &arguments.port), ("user", &arguments.username)] {
        target.set(name, value.as_deref().unwrap_or_default())?;
    }
    arguments.target.iter().chain(&arguments.dbname).try_for_each(|text| target.apply(text))?;
    let format = match arguments {
        Arguments { no_align: true, .. } => Format::Unaligned,
        Arguments { csv: true, .. } => Format::Csv,
        _ => arguments.format,
    };
    let mut shell =
        Shell { format, rows_only: arguments.tuples_only, quiet: arguments.quiet, ..Shell::connect(target)? };
    for setting in arguments.variables.iter().map(|it| &**it).chain(arguments.keep_going.then_some("ON_ERROR_STOP=off"))
    {
        let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
        shell.variables.set(name, value.into())?;
    }
    signal_hook::flag::register(libc::SIGINT, shell.interrupted.clone())?;
    let has_work = arguments.command.len() + arguments.file.len() > 0;
    if !has_work && stdin().is_terminal() {
        return editor::converse(&mut shell).map(|()| shell.status);
    }
    let enclose = |shell: &Shell, sql| match arguments.single_transaction {
        true => shell.fetch(sql).map(drop),
        false => Ok(()),
    };
    enclose(&shell, "BEGIN")?;
    for command in &arguments.command {
        shell.run_script(&mut Script::typed(command), None)?;
    }
    arguments.file.iter().try_for_each(|path| shell.run_file(path))?;
    if !has_work {
        shell.run_file(Path::new("-"))?;
    }
    enclose(&shell, "COMMIT").map(|()| shell.status)
}

fn open(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == "-" {
        return Ok(Box::new(BufReader::new(stdin())));
    }
    Ok(Box::new(BufReader::new(File::open(path).map_err(|error| Failure::file(path, &error))?)))
}

impl Shell {
    fn connect(target: Target) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        let connection = Connection::open(target, Terminal { interrupted: interrupted.clone() })?;
        Ok(Self {
            connection: Rc::new(RefCell::new(connection)),
            interrupted,
            format: Format::Aligned,
            rows_only: false,
            quiet: false,
            timing: false,
            variables: Variables::default(),
            conditionals: Conditionals::default(),
            last_statement: String::new(),
            status: 0,
            scripts: Vec::new(),
            restriction: None,
            quitting: false,
        })
    }

    fn target(&self) -> Target {
        self.connection.borrow().target().clone()
    }

    /// The whole result of one of the shell's own queries.
    fn fetch(&self, sql: &str) -> Result<QueryResult> {
        Ok(self.connection.borrow_mut().fetch(sql)?)
    }

    fn run_file(&mut self, path: &Path) -> Result<()> {
        if self.scripts.len() == DEEPEST_INCLUSION {
            return Err(Failure::usage("scripts include each other too deeply"));
        }
        let mut script = Script::new(utf16::decoded(open(path)?).map_err(|error| Failure::file(path, &error))?);
        self.scripts.push(path.to_owned());
        let outer = std::mem::take(&mut self.conditionals);
        let outcome = self.run_script(&mut script, Some(path));
        self.scripts.pop();
        if std::mem::replace(&mut self.conditionals, outer).is_open() && outcome.is_ok() && !self.quitting {
            return Err(Failure::usage("an \\if has no \\endif").at(Some(path), script.line()));
        }
        outcome
    }

    fn run_script(&mut self, script: &mut Script<'_>, path: Option<&Path>) -> Result<()> {
        while !self.quitting {
            let outcome = match script.next_item(&self.variables) {
                _ if self.interrupted.swap(false, Ordering::Relaxed) => Err(Failure::Interrupted),
                Ok(Some(Item::Statement(_) | Item::Sent(..))) if self.conditionals.is_skipping() => Ok(()),
                Ok(Some(Item::Statement(sql))) => {
                    self.last_statement = sql;
                    self.execute(&self.last_statement, CopyEnd::Inline(script))
                }
                Ok(Some(Item::Sent(sql, line))) => {
                    self.last_statement = sql.unwrap_or(std::mem::take(&mut self.last_statement));
                    meta::run(self, &line, script)
                }
                Ok(Some(Item::Command(line))) => meta::run(self, &line, script),
                Ok(None) => break,
                Err(failure) => return Err(failure.at(path, script.line())),
            };
            self.pass_over(outcome.map_err(|failure| failure.at(path, script.line())))?;
        }
        Ok(())
    }

    /// Whether command tags and confirmations are printed.
    fn is_talkative(&self) -> bool {
        self.format.is_for_people() && !self.quiet
    }

    /// Only reports a failure, if scripts are to go on after one.
    fn pass_over(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(failure) if !self.variables.stops_on_error() && failure.can_go_on() => {
                failure.report();
                self.status = failure.status();
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Runs one statement and prints its results. However it fails, the connection is left ready for the next.
    fn execute(&self, sql: &str, mut copy: CopyEnd<'_, '_>) -> Result<()> {
        let (connection, started) = (&mut *self.connection.borrow_mut(), Instant::now());
        connection.send_query(sql)?;
        let outcome = self.show_results(connection, &mut copy);
        connection.settle()?;
        if self.timing {
            _ = writeln!(stderr(), "Time: {:.3} ms", started.elapsed().as_secs_f64() * 1000.0);
        }
        if self.interrupted.swap(false, Ordering::Relaxed) { Err(Failure::Interrupted) } else { outcome }
    }

    /// Sends the data that `fill` appends, until it says that there is no more.
    fn copy_in(&self, connection: &mut Connection, mut fill: impl FnMut(&mut Vec<u8>) -> Result<bool>) -> Result<()> {
        let mut has_more = true;
        while has_more {
            let mut chunk = Vec::new();
            has_more = fill(&mut chunk)?;
            if self.interrupted.load(Ordering::Relaxed) {
                return Err(Failure::Interrupted);
            }
            connection.send_copy_data(chunk.into())?;
        }
        Ok(connection.end_copy()?)
    }

    fn show_results(&self, connection: &mut Connection, copy: &mut CopyEnd<'_, '_>) -> Result<()> {
        let mut out = BufWriter::new(stdout());
        let (mut printer, mut file, mut copied_out) = (None, None, false);
        loop {
            match (connection.next_event()?, &mut *copy) {
                (Event::Columns(columns), _) => printer = Some(Printer::new(self.format, self.rows_only, columns)),
                (Event::Row(row), _) => {
                    printer.iter_mut().try_for_each(|printer| printer.row(row.clone(), &mut out))?
                }
                (Event::Complete(tag), _) => match printer.take() {
                    Some(printer) => printer.finish(&mut out)?,
                    None if self.is_talkative() && !copied_out => writeln!(out, "{tag}")?,
                    None => {}
                },
                (Event::CopyIn, CopyEnd::Inline(script)) => {
                    if script.copies_terminal()? {
                        writeln!(stderr(), "Type the rows, and then \\. on a line of its own.")?;
                    }
                    self.copy_in(connection, |chunk| script.copy_data(chunk, &self.interrupted))?;
                }
                (Event::CopyIn, CopyEnd::File(path)) => {
                    let mut source = open(path)?;
                    self.copy_in(connection, |chunk| script::file_data(&mut source, chunk))?;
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
