//! What an operator does: configure, watch, check, back up and restore.

use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use futures_util::future::join_all;

use crate::harness::{Process, TestServer, connect, cottle, outcome, run, until};

/// What the command printed, and whether it succeeded.
fn tool(arguments: &[&str], data: &Path) -> (bool, String) {
    let output = cottle().args(arguments).arg("--data").arg(data).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_and_the_archive_bring_back_every_commit() {
    let folder = tempfile::tempdir().unwrap();
    let [data, backup, archive] =
        ["data", "backup", "archive"].map(|name| folder.path().join(name).display().to_string());
    let data = Path::new(&data);
    let mut process =
        Process::serve(data, &["-c", "checkpoint_commits=50", "-c", &format!("log_archive_directory={archive}")]);
    let (port, client) = (process.port, connect(process.port, "postgres").await.unwrap());
    run(&client, "create table entry (id serial primary key, filler text); create table done ()").await;
    let writers = (0..3).map(|_| {
        tokio::spawn(async move {
            let writer = connect(port, "postgres").await.unwrap();
            while outcome(&writer, "select count(*) from done").await == "0" {
                run(&writer, "insert into entry (filler) values (repeat('x', 500))").await;
            }
        })
    });
    let writers: Vec<_> = writers.collect();
    until(&client, "select count(*) > 300 from entry", "t").await;
    assert!(tool(&["backup", &backup], data).0);
    let count = outcome(&client, "select count(*) from entry").await;
    until(&client, &format!("select count(*) > {count} + 300 from entry"), "t").await;
    run(&client, "insert into done default values").await;
    join_all(writers).await.into_iter().for_each(Result::unwrap);
    let before_mistake = outcome(&client, "select count(*), sum(id), clock_timestamp() from entry").await;
    let (expected, time) = before_mistake.rsplit_once('|').unwrap();
    run(&client, "delete from entry where id > 1").await;
    process.stop(libc::SIGTERM);

    assert!(tool(&["restore", &backup], data).1.contains("is not empty"));
    for (limit, expected) in [(&[][..], "1|1"), (&["--until", time], expected)] {
        std::fs::remove_dir_all(data).unwrap();
        let (succeeded, said) = tool(&[&["restore", &backup, "--archive", &archive], limit].concat(), data);
        assert!(succeeded && tool(&["check"], data).0, "{said}");
        let process = Process::serve(data, &[]);
        let client = connect(process.port, "postgres").await.unwrap();
        assert_eq!(outcome(&client, "select count(*), sum(id) from entry").await, expected);
    }
}

#[tokio::test]
async fn a_damaged_index_is_named_by_queries_and_by_check_and_reindex_mends_it() {
    let server = TestServer::start();
    let sql = "create table t (a int, b text); insert into t select n, n from generate_series(1, 3000) n; create index t_a on t (a)";
    run(&server.connect().await, sql).await;
    let TestServer { server, data } = server;
    assert!(tool(&["check"], data.path()).1.contains("in use by another server"));
    server.stop().unwrap();
    assert!(tool(&["check"], data.path()).1.contains("No damage found"));

    let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.strip_prefix("segment-")?.parse::<u64>().ok();
    let newest = std::fs::read_dir(data.path()).unwrap().filter_map(|entry| number(entry.unwrap())).max().unwrap();
    let file = std::fs::File::options().write(true).open(data.path().join(format!("segment-{newest}"))).unwrap();
    file.write_all_at(b"rot", 2 * 8192 + 100).unwrap();
    let (succeeded, said) = tool(&["check"], data.path());
    assert!(!succeeded && said.contains("index \"t_a\""), "{said}");
    assert!(!tool(&["backup", data.path().with_extension("backup").to_str().unwrap()], data.path()).0);
    std::fs::remove_dir_all(data.path().with_extension("backup")).unwrap();

    let server = TestServer::open(data, &[("enable_seqscan", "off")]);
    let client = server.connect().await;
    let error = client.simple_query("select count(*) from t where a > 0").await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert!(error.code().code() == "XX001" && error.message().contains("\"t_a\""), "{error}");
    assert_eq!(outcome(&client, "reindex index t_a; select count(*) from t where a > 0").await, "3000");
    server.server.stop().unwrap();
    assert!(tool(&["check"], server.data.path()).0);
}

#[tokio::test]
async fn flags_come_before_the_environment_and_that_before_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let (file, data) = (folder.path().join("cottle.toml"), folder.path().join("data"));
    let text = "\u{feff}work_mem = '1MB'\r\nlock_timeout = 1000\r\nmax_connections = 7\r\n[app]\r\nregion = 'eu'";
    std::fs::write(&file, text).unwrap();
    let mut command = cottle();
    command.envs([("COTTLE_WORK_MEM", "2MB"), ("COTTLE_MAX_CONNECTIONS", "8"), ("COTTLE_PORT", "tcp://service:5432")]);
    let process = Process::start(command, &data, &["--config", file.to_str().unwrap(), "-c", "work_mem=3MB"]);
    let client = connect(process.port, "postgres").await.unwrap();
    let shown = outcome(&client, "show work_mem; show max_connections; show lock_timeout; show app.region").await;
    assert_eq!(shown, "3MB, 8, 1s, eu");
    let ready = |port: u16| cottle().args(["ready", "--port", &port.to_string()]).output().unwrap().status.success();
    assert!(ready(process.port));
    assert!(tool(&["serve", "-c", "shared_bufers=1GB"], &data).1.contains("Perhaps you meant \"shared_buffers\""));
}

#[tokio::test]
async fn the_log_tells_of_slow_statements_as_json_and_of_no_password() {
    let folder = tempfile::tempdir().unwrap();
    let (mut command, log) = (cottle(), folder.path().join("log"));
    command.stderr(std::fs::File::create(&log).unwrap());
    let settings = ["-c", "log_format=json", "-c", "log_min_duration_statement=0"];
    let mut process = Process::start(command, &folder.path().join("data"), &settings);
    let client = connect(process.port, "postgres").await.unwrap();
    run(&client, "select 'two\nlines'").await;
    outcome(&client, "create role r password 'hunter2'").await;
    process.stop(libc::SIGTERM);
    let log = std::fs::read_to_string(log).unwrap();
    assert!(log.lines().all(|line| line.starts_with('{') && line.ends_with('}')), "{log}");
    assert!(log.contains("slow statement") && log.contains("checkpoint complete") && !log.contains("hunter2"), "{log}");
}

#[tokio::test]
async fn the_log_tells_of_connections_statements_and_errors_and_of_no_password() {
    let folder = tempfile::tempdir().unwrap();
    let (mut command, log) = (cottle(), folder.path().join("log"));
    command.stderr(std::fs::File::create(&log).unwrap());
    let settings =
        ["log_connections=on", "log_disconnections=on", "log_statement=all", "log_min_error_statement=error"];
    let mut process = Process::start(command, &folder.path().join("data"), &settings.map(|it| ["-c", it]).concat());
    let client = connect(process.port, "postgres").await.unwrap();
    for sql in ["select 'fine'", "select 1 / 0", "select 1; create role r password 'a' 'hunter2'"] {
        outcome(&client, sql).await;
    }
    process.stop(libc::SIGTERM);
    let log = std::fs::read_to_string(log).unwrap();
    for expected in [" connected", "disconnected", "select 'fine'", "division by zero", "42601"] {
        assert!(log.contains(expected) && !log.contains("hunter2"), "{expected}: {log}");
    }
}

#[tokio::test]
async fn postgresqls_settings_are_taken_or_named_as_missing() {
    let server = TestServer::with(&[("fsync", "off"), ("lc_messages", "en_US.utf8")]);
    let client = server.connect().await;
    assert_eq!(outcome(&client, "show fsync").await, "on");
    assert_eq!(outcome(&client, "show wal_level").await, "0A000");
    assert_eq!(outcome(&client, "show no_such_thing").await, "42704");
}

/// The kernel lists a keepalive timer as kind 2, with the hundredths of a second that are left.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_silent_client_is_probed() {
    let server = TestServer::start();
    let client = server.connect().await;
    let port = |number: u16| format!(":{number:04X}");
    let ends = [port(server.port()), port(outcome(&client, "select inet_client_port()").await.parse().unwrap())];
    let seconds_left = || {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().find_map(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let timer =
                fields[5].strip_prefix("02:").filter(|_| (0..2).all(|end| fields[end + 1].ends_with(&ends[end])));
            Some(u64::from_str_radix(timer?, 16).unwrap() / 100)
        })
    };
    for (sql, expected) in [("", 1..=300), ("set tcp_keepalives_idle = '9h'", 301..=9 * 3600)] {
        run(&client, sql).await;
        // Until the client has acknowledged the reply, the timer shown is that of retransmission.
        let left = std::iter::repeat_with(seconds_left).take(100_000).flatten().next().expect("a keepalive timer");
        assert!(expected.contains(&left), "{left}");
    }
}

#[tokio::test]
async fn clients_reach_the_unix_socket_and_prometheus_the_metrics() {
    let sockets = tempfile::tempdir().unwrap();
    let settings = [("unix_socket_directories", sockets.path().to_str().unwrap()), ("metrics_address", "127.0.0.1:0")];
    let server = TestServer::with(&settings);
    let mut config = tokio_postgres::Config::new();
    config.host_path(sockets.path()).port(server.port()).user("postgres");
    let (client, connection) = config.connect(tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    assert_eq!(outcome(&client, "select 1").await, "1");

    let (mut scrape, mut answer) = (crate::raw::Raw::open(server.server.metrics_port().unwrap()).0, String::new());
    scrape.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").and_then(|()| scrape.read_to_string(&mut answer)).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200") && answer.contains("\ncottle_connections 1\n"), "{answer}");
    server.server.stop().unwrap();
    assert_eq!(std::fs::read_dir(sockets.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn settings_of_plpgsql_that_are_not_built_are_refused() {
    let server = TestServer::start();
    let client = server.connect().await;
    for (setting, expected) in [
        ("extra_errors = 'all'", "0A000"),
        ("variable_conflict = use_column", "0A000"),
        ("extra_errors = 'NONE'", ""),
        ("variable_conflict to default", ""),
    ] {
        assert_eq!(outcome(&client, &format!("set plpgsql.{setting}")).await, expected, "{setting}");
    }
}
