//! Runs seeded random scripts on Cottle and on PostgreSQL, and reports where they differ.
//!
//! [`template`] draws each [`script`] from the files in `grammar/`. Both servers run it, a statement at a time, and
//! [`verdict`] compares their answers. A batch of scripts shares a database. Cottle's [`dump`] of it is then loaded into
//! both servers, where each script's probes must answer as they do in PostgreSQL's original.
//!
//! Script number N depends only on the seed and N, so `--first N --scripts 1` repeats it.

mod client;
mod dump;
mod script;
mod template;
mod verdict;

use std::path::Path;

use cottle_sqllogic::VARIATIONS;

use self::client::{Answer, Client};
use self::dump::Dump;
use self::script::{Script, Statement};
use self::template::{Generator, Grammar};
use self::verdict::{Verdict, is_accident, judge, outcome};
use crate::{Arguments, Failure};

const SCRIPTS_PER_DATABASE: u64 = 50;

const GRAMMAR: [&str; 6] = [
    include_str!("grammar/script.txt"),
    include_str!("grammar/reads.txt"),
    include_str!("grammar/effects.txt"),
    include_str!("grammar/writes.txt"),
    include_str!("grammar/definitions.txt"),
    include_str!("grammar/privileges.txt"),
];

/// The grammar's variables that name roles.
const ROLES: [&str; 2] = ["clerk", "guest"];

/// A name for a role or a database that no other run uses.
fn private_name(name: &str) -> String {
    format!("differential_{}_{name}", std::process::id())
}

/// One of the two servers. It has the run's roles and databases until this is dropped.
struct Server {
    database_options: String,
    port: u16,
    settings: Vec<String>,
    administrator: Client,
}

impl Server {
    fn prepare(arguments: &Arguments, port: u16, own_settings: &[String]) -> Result<Server, Failure> {
        let shared = ["synchronous_commit=off", "timezone=UTC", "datestyle=ISO,MDY", "lock_timeout=20s"];
        let settings = [&shared.map(str::to_owned), own_settings].concat();
        let mut server = Server {
            database_options: arguments.database_options(),
            port,
            administrator: Client::connect(port, "postgres", &settings)?,
            settings,
        };
        for role in ROLES {
            server.administrator.execute(&format!("CREATE ROLE {}", private_name(role)))?;
        }
        Ok(server)
    }

    fn drop_database(&mut self, name: &str) -> Result<(), Failure> {
        self.administrator.execute(&format!("DROP DATABASE IF EXISTS {} WITH (FORCE)", private_name(name)))
    }

    fn renew_database(&mut self, name: &str) -> Result<(), Failure> {
        self.drop_database(name)?;
        let clauses = &self.database_options;
        self.administrator.execute(&format!("CREATE DATABASE {} {clauses}", private_name(name)))
    }

    fn connect(&self, database: &str) -> Result<Client, Failure> {
        Client::connect(self.port, &private_name(database), &self.settings)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let roles = ROLES.map(private_name).join(", ");
        let dropped = [ORIGINAL, RESTORED].into_iter().try_for_each(|name| self.drop_database(name));
        if let Err(error) = dropped.and_then(|()| self.administrator.execute(&format!("DROP ROLE IF EXISTS {roles}"))) {
            eprintln!("cannot clean up on port {}: {error}", self.port);
        }
    }
}

const ORIGINAL: &str = "original";
const RESTORED: &str = "restored";

/// Has several servers run a statement at once.
fn ask<const N: usize>(clients: &mut [Client; N], sql: &str, extended: bool) -> Result<[Answer; N], Failure> {
    for client in clients.iter_mut() {
        if extended { client.send_extended(sql) } else { client.send(sql) }?;
    }
    let mut answers = std::array::from_fn(|_| Answer::default());
    for (client, answer) in clients.iter_mut().zip(&mut answers) {
        *answer = client.receive()?;
    }
    Ok(answers)
}

#[derive(Default)]
struct Tally {
    statements: u64,
    /// Statements that fail alike on both servers.
    errors: u64,
    accidents: u64,
    refused_snapshots: u64,
    refused_revocations: u64,
    /// Scripts that ended early, because an accident left the servers with different data.
    cut_short: u64,
    faults: usize,
}

struct Run<'a> {
    arguments: &'a Arguments,
    programs: &'a Path,
    grammar: Grammar,
    /// Cottle, then PostgreSQL. Pairs of clients and of answers have the same order.
    servers: [Server; 2],
    prints_script: bool,
    tally: Tally,
}

/// Compares `count` scripts, prints what differs, and tells whether all agree.
pub fn compare(arguments: &Arguments, port: u16, count: u64, programs: &Path) -> Result<bool, Failure> {
    let files = arguments.grammar.iter().map(std::fs::read_to_string).collect::<Result<Vec<_>, _>>()?;
    let grammar = Grammar::parse(&if files.is_empty() { GRAMMAR.join("\n") } else { files.join("\n") })?;
    let servers = [
        Server::prepare(arguments, port, &arguments.settings)?,
        Server::prepare(arguments, arguments.postgres, &["jit=off".to_owned()])?,
    ];
    let mut run = Run { arguments, programs, grammar, servers, prints_script: count == 1, tally: Tally::default() };
    let end = arguments.first + count;
    for first in (arguments.first..end).step_by(SCRIPTS_PER_DATABASE as usize) {
        let batch = first..end.min(first + SCRIPTS_PER_DATABASE);
        let scripts = batch.clone().map(|number| run.draw(number)).collect::<Result<Vec<_>, _>>()?;
        run.compare_batch(scripts).map_err(|error| format!("scripts {batch:?}: {error}"))?;
    }
    let Tally { statements, errors, accidents, refused_snapshots, refused_revocations, cut_short, faults } = run.tally;
    println!("-- {count} scripts, {faults} faults. Of {statements} statements, {errors} fail alike on both servers.");
    println!("-- PostgreSQL's plan ran past a guard in {accidents}, which cut {cut_short} scripts short.");
    println!("-- Cottle refused a snapshot from before a rewrite in {refused_snapshots}.");
    println!("-- Cottle refused to leave a column's grant with no grantor in {refused_revocations}.");
    Ok(faults == 0)
}

impl Run<'_> {
    fn generator(&self, number: u64, schema: &str) -> Generator<'_> {
        let mut variables = Vec::from(ROLES.map(|role| (role, private_name(role))));
        variables.push(("schema", schema.to_owned()));
        Generator::new(&self.grammar, self.arguments.random(number), variables)
    }

    fn draw(&self, number: u64) -> Result<Script, Failure> {
        let schema = format!("script{number}");
        let mut generator = self.generator(number, &schema);
        let body = Statement::list(&generator.draw("script")?);
        let probes = Statement::list(&generator.draw("probes")?);
        // Half of the scripts run under no variation.
        let variation = VARIATIONS.get(number as usize % (2 * VARIATIONS.len())).filter(|_| self.arguments.vary);
        let variation = variation.copied().unwrap_or_default();
        Ok(Script { number, schema, variation, uses_extended_protocol: number.is_multiple_of(3), body, probes })
    }

    fn report(&mut self, subject: &str, report: &str) {
        self.tally.faults += 1;
        if self.tally.faults <= self.arguments.show {
            println!("/* {subject}: {report} */\n");
        }
    }

    fn print(&self, line: impl std::fmt::Display) {
        if self.prints_script {
            println!("{line}");
        }
    }

    fn connect(&self, database: &str) -> Result<[Client; 2], Failure> {
        Ok([self.servers[0].connect(database)?, self.servers[1].connect(database)?])
    }

    fn compare_batch(&mut self, scripts: Vec<Script>) -> Result<(), Failure> {
        self.servers.iter_mut().try_for_each(|server| server.renew_database(ORIGINAL))?;
        let mut connections = [self.connect(ORIGINAL)?, self.connect(ORIGINAL)?];
        ROLES.iter().for_each(|role| self.print(format_args!("CREATE ROLE {};", private_name(role))));
        for statement in Statement::list(&self.generator(0, "public").draw("database")?) {
            self.print(&statement);
            connections[0].iter_mut().try_for_each(|client| client.execute(&statement.sql))?;
        }
        let (mut finished, mut excluded) = (Vec::new(), Vec::new());
        for script in scripts {
            if self.compare_script(&script, &mut connections)? {
                finished.push(script);
            } else {
                // New connections are rid of whatever the script left open.
                connections = [self.connect(ORIGINAL)?, self.connect(ORIGINAL)?];
                excluded.push(script.schema);
            }
        }
        drop(connections);
        self.compare_dump(finished, &excluded)
    }

    /// Runs a script's body, and tells whether both servers came to its end with the same data.
    fn compare_script(&mut self, script: &Script, connections: &mut [[Client; 2]; 2]) -> Result<bool, Failure> {
        let subject = format!("script {}", script.number);
        for clients in connections.iter_mut() {
            ask(clients, "DISCARD ALL", false)?;
            script.variation.iter().try_for_each(|setting| clients[0].execute(&assignment(setting)))?;
        }
        script.variation.iter().for_each(|setting| self.print(format_args!("{}; -- On Cottle", assignment(setting))));
        for (position, statement) in script.body.iter().enumerate() {
            self.print(statement);
            let clients = &mut connections[usize::from(statement.is_on_second)];
            let [ours, theirs] = match ask(clients, &statement.sql, script.uses_extended_protocol) {
                Ok(answers) => answers,
                Err(error) => {
                    self.report(&subject, &format!("{statement}\n  {error}"));
                    return Ok(false);
                }
            };
            self.tally.statements += 1;
            if theirs.error.is_some() {
                self.print(format_args!("-- PostgreSQL: {}", outcome(&theirs)));
            }
            match judge(statement, &ours, &theirs) {
                Verdict::Same => self.tally.errors += u64::from(theirs.error.is_some()),
                Verdict::SnapshotRefused => self.tally.refused_snapshots += 1,
                Verdict::GrantDepends => {
                    self.tally.refused_revocations += 1;
                    return Ok(false);
                }
                Verdict::AccidentOfPlan => {
                    self.tally.accidents += 1;
                    let rolls_back = script.body.get(position + 1).is_some_and(|next| next.sql.starts_with("ROLLBACK"));
                    if !statement.is_pure || (ours.status != theirs.status && !rolls_back) {
                        self.tally.cut_short += 1;
                        return Ok(false);
                    }
                }
                Verdict::Different(difference) => {
                    self.report(&subject, &format!("{statement}\n  {difference}"));
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn compare_dump(&mut self, mut scripts: Vec<Script>, excluded: &[String]) -> Result<(), Failure> {
        let dump = match Dump::take(self.programs, self.servers[0].port, &private_name(ORIGINAL), excluded) {
            Ok(dump) => dump,
            Err(error) => {
                let first = scripts.first().map_or(self.arguments.first, |script| script.number);
                self.report(&format!("the batch of script {first}"), &error.to_string());
                return Ok(());
            }
        };
        self.servers.iter_mut().try_for_each(|server| server.renew_database(RESTORED))?;
        let loads = std::thread::scope(|scope| {
            let load = |port| dump.load(port, &private_name(RESTORED));
            let threads = self.servers.each_ref().map(|server| scope.spawn(move || load(server.port)));
            threads.map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let mut broken = Vec::new();
        for (server, errors) in ["Cottle", "PostgreSQL"].into_iter().zip(loads) {
            for error in errors? {
                if !broken.contains(&error.schema) {
                    self.report(&format!("the dump of {} does not load into {server}", error.schema), &error.report);
                    broken.push(error.schema);
                }
            }
        }
        scripts.retain(|script| !broken.contains(&script.schema));
        let [original, expected] = self.connect(ORIGINAL)?;
        let [restored, restored_in_postgres] = self.connect(RESTORED)?;
        let mut clients = [original, restored, restored_in_postgres, expected];
        self.print("-- The rest also runs where Cottle's dump is loaded.");
        for script in &scripts {
            self.compare_probes(script, &mut clients).map_err(|error| format!("script {}: {error}", script.number))?;
        }
        Ok(())
    }

    fn compare_probes(&mut self, script: &Script, clients: &mut [Client; 4]) -> Result<(), Failure> {
        for probe in &script.probes {
            self.print(probe);
            let [original, restored, restored_in_postgres, expected] = ask(clients, &probe.sql, false)?;
            self.tally.statements += 1;
            self.tally.errors += u64::from(expected.error.is_some() && original.error.is_some());
            let mut answers = vec![("at its end", original), ("restored in Cottle", restored)];
            // PostgreSQL may plan a view in another way once it is restored.
            if !is_accident(probe, &restored_in_postgres) {
                answers.push(("restored in PostgreSQL", restored_in_postgres));
            }
            for (place, answer) in answers {
                if let Verdict::Different(difference) = judge(probe, &answer, &expected) {
                    self.report(&format!("script {}, {place}", script.number), &format!("{probe}\n  {difference}"));
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

/// The statement that makes a setting which is written `name=value`.
fn assignment(setting: &str) -> String {
    format!("SET {}'", setting.replacen('=', " = '", 1))
}
