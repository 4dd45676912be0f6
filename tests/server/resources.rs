//! The bounds on disk, descriptors and threads, and the signals that must not stop a server.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use futures_util::future::join_all;

use crate::harness::{Process, TestServer, connect, cottle, outcome, run, until};
use crate::lockstep::play;

const CHURN: &str = "insert into t select repeat('x', 1000) from generate_series(1, 3000)";

#[tokio::test]
async fn a_transaction_that_keeps_too_much_log_is_ended_and_no_other() {
    let server = TestServer::with(&[("max_kept_log_size", "2MB")]);
    let (writer, idle) = (server.connect().await, server.connect().await);
    run(&writer, "create table t (pad text)").await;
    run(&idle, "begin; select count(*) from t").await;
    for forgotten in ["begin isolation level repeatable read; select 1", "begin; insert into t values ('')"] {
        let client = server.connect().await;
        run(&client, forgotten).await;
        let (ended, ()) = tokio::join!(outcome(&client, "select pg_sleep(600)"), run(&writer, CHURN));
        assert_eq!(ended, "53400");
    }
    // What a transaction writes itself does not count.
    run(&writer, &format!("{CHURN}; select pg_sleep(0.2); {CHURN}")).await;
    assert_eq!(outcome(&idle, "select count(*) from t").await, "12000");
}

#[tokio::test]
async fn spill_files_are_bounded_for_each_session_and_given_back() {
    let server = TestServer::start();
    let client = server.connect().await;
    let sort = |rows: u32| {
        format!("select count(*) from (select md5(i::text) from generate_series(1, {rows}) i order by 1 offset 0) s")
    };
    run(&client, "set work_mem = 64; set temp_file_limit = '1MB'").await;
    assert_eq!(outcome(&client, &sort(50_000)).await, "53400");
    for _ in 0..10 {
        assert_eq!(outcome(&client, &sort(4000)).await, "4000");
    }
    assert_eq!(outcome(&client, &format!("set temp_file_limit = -1; {}", sort(50_000))).await, "50000");
    assert_eq!(outcome(&client, "create role r; set role r; set temp_file_limit = -1").await, "42501");
}

#[test]
fn the_shares_of_memory_follow_a_max_memory_that_is_given() {
    let config = cottle::Config::new("unused").set("max_memory", "224MB");
    let shown = ["shared_buffers", "query_memory", "work_mem"].map(|name| config.show(name).unwrap());
    assert_eq!(shown, ["64MB", "64MB", "8MB"]);
}

fn with_few_files() -> Command {
    let (mut command, limit) = (cottle(), libc::rlimit { rlim_cur: 200, rlim_max: 200 });
    // SAFETY: between fork and exec the closure makes one system call, with a pointer to its own copy of the limit.
    let lower = move || match unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    };
    // SAFETY: as above.
    unsafe { command.pre_exec(lower) }.stderr(std::process::Stdio::null());
    command
}

fn serve_with_few_files(data: &Path) -> Process {
    let settings = ["max_connections=1000", "shared_buffers=1MB", "worker_threads=2"];
    Process::start(with_few_files(), data, &settings.iter().flat_map(|it| ["-c", it]).collect::<Vec<_>>())
}

#[tokio::test]
async fn neither_connections_nor_tables_use_up_the_descriptors() {
    let data = tempfile::tempdir().unwrap();
    let process = serve_with_few_files(data.path());
    let mut clients = Vec::new();
    let refusal = loop {
        match connect(process.port, "postgres").await {
            Ok(client) => clients.push(client),
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.code().map(|code| code.code()), Some("53300"));
    assert_eq!(outcome(&clients[0], "show max_connections").await, clients.len().to_string());
    let each = |sql: &str| format!("do $$ begin for i in 1..120 loop execute format('{sql}', i); end loop; end $$");
    run(&clients[0], &each("create table t%1$s (id int primary key); insert into t%1$s values (1)")).await;
    run(&clients[1], "begin; create table unfinished as select 1").await;
    run(&clients[0], "checkpoint").await;
    run(&clients[0], &each("insert into t%s values (2)")).await;
    drop(process);

    assert!(with_few_files().args(["check", "--data"]).arg(data.path()).output().unwrap().status.success());
    let process = serve_with_few_files(data.path());
    let client = connect(process.port, "postgres").await.unwrap();
    assert_eq!(outcome(&client, "select count(*) from t1, t120").await, "4");
}

#[tokio::test]
async fn hangups_and_user_signals_do_not_stop_the_server() {
    let data = tempfile::tempdir().unwrap();
    let mut process = Process::serve(data.path(), &[]);
    for signal in [libc::SIGHUP, libc::SIGUSR1, libc::SIGUSR2] {
        // SAFETY: the process is our own child, and has not been waited for.
        unsafe { libc::kill(process.id() as i32, signal) };
        assert_eq!(outcome(&connect(process.port, "postgres").await.unwrap(), "select 1").await, "1");
    }
    process.stop(libc::SIGTERM);
}

#[tokio::test]
async fn a_crowd_of_endless_statements_lets_others_in_and_can_be_cancelled() {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &[]);
    let open = async || connect(process.port, "postgres").await.unwrap();
    let crowd = join_all((0..10 * cottle_fiber::affinity::core_count().min(8)).map(|_| open())).await;
    let endless = join_all(crowd.iter().map(|client| outcome(client, "do $$ begin loop end loop; end $$")));
    let cancel = async {
        let (client, busy) = (open().await, "from pg_stat_activity where state = 'active' and query like 'do%'");
        until(&client, &format!("select count(*) {busy}"), &crowd.len().to_string()).await;
        run(&open().await, &format!("select pg_cancel_backend(pid) {busy}")).await;
    };
    assert!(tokio::join!(endless, cancel).0.iter().all(|state| state == "57014"));
}

#[tokio::test]
async fn a_waiter_that_a_partial_rollback_wakes_keeps_no_lock_on_the_row() {
    let script = "
        a: begin; update t set v = 1; savepoint s; update t set v = 2
        b: update t set v = v + 10 returning v => waits
        a: rollback to s
        a: select from pg_sleep(0.05)
        b waits
        a: delete from t; commit
        b resumes =>";
    play(&TestServer::start(), "create table t (id int primary key, v int); insert into t values (1, 0)", script).await;
}

#[tokio::test]
async fn serializable_transactions_that_read_and_then_write_take_turns() {
    const CLIENTS: usize = 24;
    const COMMITS: usize = 20;
    let server = TestServer::start();
    run(&server.connect().await, "create table t (id int primary key); insert into t values (0)").await;
    let steps = [
        ("select max(id) from t", "insert into t values ({} + 1)"),
        ("select id from t order by id limit 1", "update t set id = id where id = {}"),
    ];
    for (read, write) in steps {
        let work = async |_| {
            let (client, mut commits, mut deadlocks) = (server.connect().await, 0, 0);
            while commits < COMMITS {
                let found = outcome(&client, &format!("rollback; begin isolation level serializable; {read}")).await;
                let write = format!("{}; commit", write.replace("{}", &found));
                if found == "40P01" || outcome(&client, &write).await == "40P01" {
                    deadlocks += 1
                } else {
                    commits += 1
                }
            }
            deadlocks
        };
        let deadlocks: usize = join_all((0..CLIENTS).map(work)).await.into_iter().sum();
        assert!(deadlocks < CLIENTS * COMMITS, "{deadlocks} deadlocks for {read}");
    }
    assert_eq!(outcome(&server.connect().await, "select max(id) from t").await, (CLIENTS * COMMITS).to_string());
}
