//! Runs every file in `cases/` against a server of the test's own.

use std::path::Path;

use cottle_sqllogic::{Database, Protocol, Result, ScratchServer, VARIATIONS, cases};

async fn failures(port: u16, protocol: Protocol) -> Result<Vec<String>> {
    let (mut passed, mut failures) = (0, Vec::new());
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("cases").read_dir()? {
        let database = Database::fresh(port).await?;
        let outcome = cases::run(&entry?.path(), &database, protocol).await?;
        database.remove().await?;
        passed += outcome.passed;
        failures.extend(outcome.failures);
    }
    assert!(passed > 0, "no case ran");
    Ok(failures)
}

fn check(protocol: Protocol, settings: &[&str]) -> Result<()> {
    let server = ScratchServer::start(settings)?;
    let failures = cottle_sqllogic::block_on(failures(server.port(), protocol))?;
    assert!(failures.is_empty(), "{} cases failed with {settings:?}:\n\n{}", failures.len(), failures.join("\n\n"));
    server.stop()
}

#[test]
fn simple_protocol() -> Result<()> {
    check(Protocol::Simple, &[])
}

#[test]
fn extended_protocol() -> Result<()> {
    check(Protocol::Extended, &[])
}

/// The variations are divided between two tests, which run side by side.
fn check_every_other_variation(first: usize) -> Result<()> {
    VARIATIONS.iter().skip(first).step_by(2).try_for_each(|settings| check(Protocol::Simple, settings))
}

#[test]
fn even_ways_of_running_a_query() -> Result<()> {
    check_every_other_variation(0)
}

#[test]
fn odd_ways_of_running_a_query() -> Result<()> {
    check_every_other_variation(1)
}
