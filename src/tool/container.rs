//! `cottle container`: the image's entry point, which reads the environment as the `postgres` image does.

use std::path::{Path, PathBuf};

use clap::Args;
use cottle::Config;

use super::configuration::Sources;
use super::{Outcome, serve};

#[derive(Args)]
pub struct Container {
    /// Accepted, since compose files for the postgres image often begin their command with it
    #[arg(value_parser = ["postgres"])]
    program: Option<String>,
    /// The data directory
    #[arg(long, value_name = "DIR", env = "PGDATA", default_value = "/var/lib/postgresql/data")]
    data: PathBuf,
    /// Where to find the .sql files that the first start runs, in the order of their names
    #[arg(long, value_name = "DIR", default_value = "/docker-entrypoint-initdb.d")]
    scripts: PathBuf,
    #[command(flatten)]
    settings: Sources,
}

/// A variable's value, or what is in the file that its `_FILE` twin names.
fn variable(name: &str) -> Outcome<Option<String>> {
    let given = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
    match (given(name), given(&format!("{name}_FILE"))) {
        (Some(_), Some(_)) => Err(format!("both {name} and {name}_FILE are set; choose one").into()),
        (None, Some(path)) => {
            let text = std::fs::read_to_string(path).map_err(|error| format!("cannot read {name}_FILE: {error}"))?;
            let value = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
            Ok(Some(value.to_owned()).filter(|value| !value.is_empty()))
        }
        (value, None) => {
            Ok(value.map(|value| value.into_string().map_err(|_| format!("{name} is not UTF-8"))).transpose()?)
        }
    }
}

fn scripts(folder: &Path) -> Outcome<Vec<PathBuf>> {
    let mut found = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        entries => entries?.map(|entry| Ok(entry?.path())).collect::<Outcome<Vec<_>>>()?,
    };
    let has_extension =
        |path: &Path, any_of: &[&str]| path.extension().is_some_and(|it| any_of.iter().any(|known| it == *known));
    if let Some(path) = found.iter().find(|path| has_extension(path, &["sh", "gz", "xz", "zst"])) {
        return Err(format!("cannot run {}: only plain .sql files are supported", path.display()).into());
    }
    found.retain(|path| has_extension(path, &["sql"]));
    found.sort();
    Ok(found)
}

impl Container {
    pub fn run(self) -> Outcome {
        let authentication = match variable("POSTGRES_HOST_AUTH_METHOD")?.as_deref() {
            Some("trust") => "trust",
            // With a SCRAM verifier stored, PostgreSQL too answers these with SCRAM.
            None | Some("scram-sha-256" | "md5" | "password") => "scram-sha-256",
            Some(other) => return Err(format!("POSTGRES_HOST_AUTH_METHOD={other} is not supported").into()),
        };
        let config = Config::new(&self.data).set("listen_addresses", "*").set("authentication", authentication);
        let config = serve::configure(config, &self.settings)?;
        if config.needs_first_start() {
            self.first_start(&config)?;
        }
        serve::serve(config)
    }

    fn first_start(&self, config: &Config) -> Outcome {
        let (user, password) =
            (variable("POSTGRES_USER")?.unwrap_or("postgres".into()), variable("POSTGRES_PASSWORD")?);
        if password.is_none() && config.show("authentication")? != "trust" {
            return Err("the database is new and its superuser needs a password: set POSTGRES_PASSWORD. \
                        POSTGRES_HOST_AUTH_METHOD=trust lets everyone in without one"
                .into());
        }
        if variable("POSTGRES_INITDB_ARGS")?.is_some() {
            tracing::warn!(
                "POSTGRES_INITDB_ARGS has no effect: text is UTF-8 and sorts by code point, and pages have checksums"
            );
        }
        let (database, scripts) = (variable("POSTGRES_DB")?.unwrap_or(user.clone()), scripts(&self.scripts)?);
        Ok(config.clone().superuser(&user, password.as_deref()).first_start(|folder, port| {
            let run = |database: &str, script: &Path| {
                cottle::shell::run_file(&folder.to_string_lossy(), port, &user, database, script)
            };
            if database != "postgres" {
                let script = folder.join("database.sql");
                let sql = format!("CREATE DATABASE {};", cottle_parser::quote_identifier(&database));
                std::fs::write(&script, sql)
                    .map_err(|error| error.to_string())
                    .and_then(|()| run("postgres", &script))?;
            }
            scripts.iter().try_for_each(|script| {
                tracing::info!("running {}", script.display());
                run(&database, script)
            })
        })?)
    }
}
