//! Notices and notifications: when they leave, and how many may wait.

use std::io::Write;

use crate::harness::{Process, TestServer, connect, outcome, run, until};
use crate::raw::{Raw, bind, execute, message, parse, query, sync};

/// It raises a notice, and then waits for whoever holds the advisory lock.
const ANNOUNCE: &str = "create function announce() returns int language plpgsql as
    'begin raise notice ''waiting''; perform pg_advisory_xact_lock(1); return 1; end';
    create function fire() returns trigger language plpgsql as 'begin perform announce(); return new; end';
    create table now (a int); create trigger t before insert on now for each row execute function fire();
    create table later (a int);
    create constraint trigger t after insert on later initially deferred for each row execute function fire()";

#[test]
fn a_notice_leaves_while_its_statement_runs_and_behind_earlier_replies() {
    let server = TestServer::start();
    let (mut holder, mut client) = (Raw::connect(server.port()), Raw::connect(server.port()));
    assert!(!holder.exchange(&[query(ANNOUNCE)]).contains("E("));
    let extended = |sql| [parse("", sql, &[]), bind("", "", &[]), execute("", 0), sync()].concat();
    let copy = [query("copy now from stdin"), message(b'd', b"1\n"), message(b'c', &[])].concat();
    for (sent, before, after) in [
        (query("do 'begin commit; perform announce(); end'"), "", "C(DO)"),
        (query("select 2; select announce()"), "T D(2) C(SELECT 1) T ", "D(1) C(SELECT 1)"),
        (query("insert into later values (1)"), "", "C(INSERT 0 1)"),
        (extended("select announce()"), "1 2 ", "D(1) C(SELECT 1)"),
        (extended("insert into later values (1)"), "1 2 C(INSERT 0 1) ", ""),
        (copy, "G ", "C(COPY 1)"),
    ] {
        holder.exchange(&[query("select pg_advisory_lock(1)")]);
        client.0.write_all(&sent).unwrap();
        assert_eq!(client.until(b"NZ"), format!("{before}N(00000)"));
        holder.exchange(&[query("select pg_advisory_unlock(1)")]);
        assert_eq!(client.until(b"Z"), format!("{after} Z(I)").trim());
    }
}

#[tokio::test]
async fn a_statement_whose_notices_have_no_reader_left_ends() {
    let server = TestServer::start();
    let mut client = Raw::connect(server.port());
    client.0.write_all(&query("do 'begin loop raise notice ''again''; end loop; end'")).unwrap();
    assert_eq!(client.until(b"N"), "N(00000)");
    drop(client);
    until(&server.connect().await, "select count(*) from pg_stat_activity", "1").await;
}

#[test]
fn notices_do_not_pile_up() {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &["-c", "max_memory=128MB", "-c", "shared_buffers=16MB"]);
    let loud = "do $$ begin for n in 1..300 loop raise notice '%', repeat('x', 1000000); end loop; end $$";
    let replies = Raw::connect(process.port).exchange(&[query(loud)]);
    assert_eq!(replies, format!("{}C(DO) Z(I)", "N(00000) ".repeat(300)));
}

#[tokio::test]
async fn waiting_notifications_are_bounded_and_given_back() {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &["-c", "max_memory=160MB", "-c", "shared_buffers=16MB"]);
    let sender = connect(process.port, "postgres").await.unwrap();
    let mut listeners: Vec<Raw> = (0..4).map(|_| Raw::connect(process.port)).collect();
    for listener in &mut listeners {
        listener.exchange(&[query("listen slow")]);
        listener.exchange(&[query("begin")]);
    }
    let mut prompt = Raw::connect(process.port);
    prompt.exchange(&[query("listen prompt")]);
    let batch = "select count(pg_notify('slow', n || repeat('x', 7000))) from generate_series(1, 500) n";
    let mut sent = 0;
    while outcome(&sender, batch).await == "500" {
        sent += 500;
    }
    assert_eq!(outcome(&sender, "notify slow").await, "54000");
    assert_eq!(outcome(&sender, "select pg_notification_queue_usage()").await, "1");
    run(&sender, "notify prompt").await;
    assert_eq!(prompt.until(b"A"), "A");
    listeners.pop();
    assert_eq!(listeners[0].exchange(&[query("unlisten *; commit")]), "C(UNLISTEN) C(COMMIT) Z(I)");
    for listener in &mut listeners[1..] {
        assert_eq!(listener.exchange(&[query("commit")]), format!("C(COMMIT) {}Z(I)", "A ".repeat(sent)));
    }
    until(&sender, "select pg_notification_queue_usage()", "0").await;
    run(&sender, "notify slow").await;
}

#[test]
fn a_repeat_is_sent_once_unless_the_first_was_rolled_back() {
    let server = TestServer::start();
    let mut client = Raw::connect(server.port());
    client.exchange(&[query("listen c")]);
    let script = "begin; notify c, '1'; savepoint s; notify c, '1'; notify c, '2'; rollback to s; notify c, '2';
        select count(pg_notify('c', (n % 3)::text)) from generate_series(1, 100000) n";
    client.exchange(&[query(script)]);
    assert_eq!(client.exchange(&[query("commit")]), "C(COMMIT) A A A Z(I)");
}
