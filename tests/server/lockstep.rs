//! Runs scripted interleavings of several connections, with no sleeps: a step either ends, or the lock manager
//! says that it waits.
//!
//! A line is `a: SQL`, then optionally `=> outcome` or `=> waits`. `a resumes => outcome` collects a step that
//! waited, `a ends` awaits one that was signalled, and `a waits` says that it still does.
//! With no outcome given, the step must not fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio_postgres::Client;

use crate::harness::{TestServer, outcome, run};

struct Actor {
    client: Arc<Client>,
    pid: String,
    step: Option<JoinHandle<String>>,
}

impl Actor {
    async fn settle(&mut self, observer: &Client) -> String {
        let blocked = format!("select cardinality(pg_blocking_pids({})) > 0", self.pid);
        loop {
            if let Some(step) = self.step.take_if(|step| step.is_finished()) {
                return step.await.unwrap();
            }
            if outcome(observer, &blocked).await == "t" {
                return "waits".into();
            }
        }
    }
}

pub async fn play(server: &TestServer, setup: &str, script: &str) {
    let observer = server.connect().await;
    run(&observer, &format!("drop schema public cascade; create schema public; {setup}")).await;
    let mut actors = BTreeMap::new();
    for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (step, expected) =
            line.split_once("=>").map_or((line, None), |(step, expected)| (step.trim(), Some(expected.trim())));
        let (name, action) = step.split_at(1);
        if !actors.contains_key(name) {
            let client = Arc::new(server.connect().await);
            actors.insert(name, Actor { pid: outcome(&client, "select pg_backend_pid()").await, client, step: None });
        }
        let actor = actors.get_mut(name).unwrap();
        assert_eq!(
            actor.step.is_none(),
            action.starts_with(':'),
            "the script is out of step at: {line}\n{setup}\n{script}"
        );
        if let Some(sql) = action.strip_prefix(':') {
            let (client, sql) = (actor.client.clone(), sql.to_owned());
            actor.step = Some(tokio::spawn(async move { outcome(&client, &sql).await }));
        }
        let found = match actor.step.take_if(|_| action == " ends") {
            Some(step) => step.await.unwrap(),
            None => actor.settle(&observer).await,
        };
        let is_failure = found == "waits"
            || found.len() == 5 && found.starts_with(|c: char| c.is_ascii_digit()) && !found.contains(['|', ',']);
        let is_right =
            expected.or((action == " waits").then_some("waits")).map_or(!is_failure, |expected| found == expected);
        assert!(is_right, "got \"{found}\" at: {line}\n{setup}\n{script}");
    }
    assert!(actors.values().all(|actor| actor.step.is_none()), "a step still waits at the end of\n{script}");
}
