//! Starting, stopping, being killed, and databases.

use cottle::{Config, Server};
use futures_util::future::join_all;

use crate::harness::{Process, TestServer, connect, outcome, run, until};

#[tokio::test]
async fn every_acknowledged_commit_survives_a_kill() {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &["-c", "checkpoint_commits=50"]);
    let first = connect(process.port, "postgres").await.unwrap();
    run(
        &first,
        "create table total (id int primary key, n int); insert into total values (1, 0); create table entry (who int)",
    )
    .await;
    let port = process.port;
    let writers = (0..4).map(async |who| {
        let (client, mut acknowledged) = (connect(port, "postgres").await.unwrap(), 0);
        while client
            .batch_execute(&format!("insert into entry values ({who}); update total set n = n + 1 where id = 1"))
            .await
            .is_ok()
        {
            acknowledged += 1;
        }
        acknowledged
    });
    let killer = async {
        run(&first, "begin; create table uncommitted (); insert into entry values (-1)").await;
        until(&first, "select n > 600 from total", "t").await;
        drop(process);
    };
    let (acknowledged, ()) = tokio::join!(join_all(writers), killer);

    let process = Process::serve(data.path(), &["-c", "checkpoint_commits=50"]);
    let client = connect(process.port, "postgres").await.unwrap();
    for (who, count) in acknowledged.into_iter().enumerate() {
        assert_eq!(
            outcome(&client, &format!("select count(*) - {count} in (0, 1) from entry where who = {who}")).await,
            "t"
        );
    }
    assert_eq!(outcome(&client, "select n = (select count(*) from entry) from total").await, "t");
    assert_eq!(outcome(&client, "table uncommitted").await, "42P01");
}

#[tokio::test]
async fn signals_stop_the_server_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let data = tempfile::tempdir().unwrap();
        let mut process = Process::serve(data.path(), &["-c", "checkpoint_commits=50"]);
        let client = connect(process.port, "postgres").await.unwrap();
        run(&client, "create table t as select 1; commit; begin; delete from t").await;
        process.stop(signal);
        let process = Process::serve(data.path(), &["-c", "checkpoint_commits=50"]);
        assert_eq!(outcome(&connect(process.port, "postgres").await.unwrap(), "table t").await, "1");
    }
}

#[test]
fn what_prevents_a_start_is_said_plainly() {
    let running = TestServer::start();
    let other = tempfile::tempdir().unwrap();
    let refusal = |config: Config| Server::start(config).err().unwrap().to_string();
    assert!(refusal(Config::new(other.path()).port(running.port())).contains("is already in use"));
    assert!(refusal(Config::new(running.data.path()).port(0)).contains("in use by another server"));
    assert!(refusal(Config::new(other.path()).set("shared_buffers", "4 gigs")).contains("Valid units"));
    std::fs::write(other.path().join("PG_VERSION"), "18").unwrap();
    assert!(refusal(Config::new(other.path()).port(0)).contains("not Cottle's"));
}

#[tokio::test]
async fn every_kind_of_definition_survives_a_restart() {
    let server = TestServer::start();
    let client = server.connect().await;
    let schema = "create schema s; create type s.mood as enum ('low', 'high'); create type s.pair as (a int, b text);
        create table s.t (id serial primary key, gone int, m s.mood not null default 'high', p s.pair, big text check (big <> ''));
        create unique index on s.t (lower(left(big, 3)) desc) include (m) where id > 0;
        insert into s.t (p, big) values ((1, 'x'), repeat('abc', 20000));
        alter table s.t drop gone, add late numeric default 1.50;
        create view v as select id, m, p, length(big), late from s.t;
        create temp table scratch as select 1; analyze";
    run(&client, schema).await;
    let server = server.restart();
    let client = server.connect().await;
    assert_eq!(
        outcome(&client, "insert into s.t (m, big) values ('low', 'z'); select * from v order by m").await,
        "2|low|NULL|1|1.50, 1|high|(1,x)|60000|1.50"
    );
    assert_eq!(outcome(&client, "insert into s.t (big) values ('ABC')").await, "23505");
    assert_eq!(outcome(&client, "insert into s.t (big) values ('')").await, "23514");
    assert_eq!(outcome(&client, "select count(*) from pg_class where relname = 'scratch'").await, "0");
}

#[tokio::test]
async fn databases_are_separate_and_can_be_dropped_by_force() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create database other").await;
    assert_eq!(outcome(&client, "create database other").await, "42P04");
    let inside = connect(server.port(), "other").await.unwrap();
    run(&inside, "create table t as select 1; commit; begin; delete from t").await;
    assert_eq!(outcome(&client, "table t").await, "42P01");
    assert_eq!(outcome(&client, "drop database postgres").await, "55006");
    run(&client, "drop database other with (force)").await;
    let server = server.restart();
    assert_eq!(connect(server.port(), "other").await.unwrap_err().code().unwrap().code(), "3D000");
}

#[tokio::test]
async fn connections_beyond_the_limit_are_refused() {
    let server = TestServer::with(&[("max_connections", "1")]);
    let _first = server.connect().await;
    assert_eq!(connect(server.port(), "postgres").await.unwrap_err().code().unwrap().code(), "53300");
}
