//! Just past each limit there is a clear refusal, and a server whose memory is capped still answers.

use std::io::Write;
use std::os::unix::process::CommandExt;

use crate::harness::{Process, TestServer, connect, cottle, outcome, run};
use crate::raw::{Raw, bind, message, parse, query, startup, sync};

/// Of writable memory that it may map, which counts the whole of each stack.
const CAP: u64 = 3 << 30;

fn capped(data: &std::path::Path, settings: &[&str]) -> Process {
    let mut command = cottle();
    let limit = libc::rlimit { rlim_cur: CAP, rlim_max: CAP };
    let cap = move || {
        // SAFETY: between fork and exec the closure makes one system call, with a pointer to its own copy of the limit.
        let status = unsafe { libc::setrlimit(libc::RLIMIT_DATA, &limit) };
        if status == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    };
    // SAFETY: as above.
    unsafe { command.pre_exec(cap) }.stderr(std::process::Stdio::null());
    let arguments: Vec<_> =
        settings.iter().chain(&["shared_buffers=16MB", "worker_threads=2"]).flat_map(|it| ["-c", it]).collect();
    Process::start(command, data, &arguments)
}

fn list(count: usize, item: impl Fn(usize) -> String, separator: &str) -> String {
    (1..=count).map(item).collect::<Vec<_>>().join(separator)
}

fn nested(opening: &str, core: &str, closing: &str, depth: usize) -> String {
    [opening.repeat(depth), core.into(), closing.repeat(depth)].concat()
}

#[tokio::test]
async fn statements_past_a_limit_are_refused() {
    let data = tempfile::tempdir().unwrap();
    let process = capped(data.path(), &[]);
    let client = connect(process.port, "postgres").await.unwrap();
    let columns = |count: usize, ty: &str| list(count, |n| format!("c{n} {ty}"), ", ");
    run(&client, &format!("create table wide ({}); create table keyed (k text primary key)", columns(1600, "int8")))
        .await;
    run(&client, "create function deep(n int) returns int language plpgsql as 'begin return deep(n + 1); end'").await;
    for (sql, expected) in [
        (format!("create table wider ({})", columns(1601, "bool")), "54011"),
        (format!("select {}", list(1665, |n| n.to_string(), ", ")), "54011"),
        (format!("create index on wide ({})", list(33, |n| format!("c{n}"), ", ")), "54011"),
        (format!("create table fits ({}); insert into fits values (1)", columns(1004, "int8")), ""),
        (format!("create table too_full ({}); insert into too_full values (1)", columns(1005, "int8")), "54000"),
        ("insert into keyed values (repeat('x', 2695))".into(), ""),
        ("insert into keyed values (repeat('x', 2696))".into(), "54000"),
        ("select length(repeat('x', 1073741824))".into(), "54000"),
        (format!("select {}", nested("(", "1", ")", 10_001)), "54001"),
        (format!("select {}", nested("(select ", "1", ")", 10_001)), "54001"),
        (format!("select 1{}", " + 1".repeat(10_001)), "54001"),
        (format!("do $$ {} $$", nested("begin ", "null;", " end;", 100_000)), "54001"),
        (format!("select '{}'::jsonb", nested("[", "1", "]", 1_000_000)), "54001"),
        (format!("select '{}'::int[]", nested("{", "1", "}", 7)), "54000"),
        (format!("select 'a' ~ '{}'", nested("(", "a", ")", 101)), "2201B"),
        ("select deep(1)".into(), "54001"),
        (format!("select from {}", list(1001, |n| format!("keyed k{n}"), ", ")), "54001"),
        (format!("select from {}", list(1001, |n| format!("keyed k{n}"), " cross join ")), "54001"),
        (format!("select concat({})", list(101, |n| n.to_string(), ", ")), "54023"),
        (format!("create role r password '{}'", "x".repeat(1025)), "54000"),
    ] {
        assert_eq!(outcome(&client, &sql).await, expected, "{}", &sql[..sql.len().min(80)]);
        assert_eq!(outcome(&client, "select 1").await, "1");
    }
}

#[test]
fn a_result_row_past_the_limit_is_refused() {
    let data = tempfile::tempdir().unwrap();
    let process = capped(data.path(), &[]);
    let mut raw = Raw::connect(process.port);
    let row = format!("select {} from repeat('x', 1 << 20) x", list(1024, |_| "x".into(), ", "));
    assert_eq!(raw.exchange(&[query(&row)]), "T E(54000) Z(I)");
    assert_eq!(raw.exchange(&[query("select 1")]), "T D(1) C(SELECT 1) Z(I)");
}

#[tokio::test]
async fn long_flat_statements_and_results_beyond_query_memory_are_ordinary() {
    let data = tempfile::tempdir().unwrap();
    let process = capped(data.path(), &["query_memory=4MB", "work_mem=1GB"]);
    let client = connect(process.port, "postgres").await.unwrap();
    run(
        &client,
        &format!(
            "create table t (a int primary key); insert into t values {}",
            list(100_000, |n| format!("({n})"), ", ")
        ),
    )
    .await;
    for (condition, expected) in [
        (format!("a in ({})", list(50_000, |n| (2 * n).to_string(), ", ")), "50000"),
        (format!("a <= 6000 and ({})", list(5000, |n| format!("a = {n}"), " or ")), "5000"),
        (
            "a::text in (select left(x, -400) from (select distinct a || repeat(' ', 400) x from t order by 1) s)"
                .into(),
            "100000",
        ),
    ] {
        assert_eq!(outcome(&client, &format!("select count(*) from t where {condition}")).await, expected);
    }
}

#[tokio::test]
async fn a_statement_that_would_pass_max_memory_is_refused() {
    let data = tempfile::tempdir().unwrap();
    let process = capped(data.path(), &["max_memory=200MB"]);
    let client = connect(process.port, "postgres").await.unwrap();
    for sql in [
        format!("select 1 in (1{})", ",1".repeat(4_000_000)),
        format!("do $$ begin {} end $$", "null;".repeat(4_000_000)),
        "select length(repeat('x', 1000000000))".into(),
        "select array_agg(repeat('x', 10000000 + n)) from generate_series(1, 1000) n".into(),
        "select ('[' || repeat('[],', 10000000) || '1]')::jsonb is null".into(),
    ] {
        assert_eq!(outcome(&client, &sql).await, "53200", "{}", &sql[..sql.len().min(80)]);
        assert_eq!(outcome(&client, "select length(repeat('x', 10000000))").await, "10000000");
    }
    assert_eq!(Raw::connect(process.port).exchange(&[b"Q\x3f\0\0\0".into()]), "E(53200) closed");
    assert_eq!(outcome(&client, "select 'a' like repeat('%a_', 10000000)").await, "53200");
    assert_eq!(outcome(&client, "select 1").await, "1");
}

#[test]
fn sessions_past_a_limit_are_refused() {
    let data = tempfile::tempdir().unwrap();
    let process = capped(
        data.path(),
        &["max_connections=2", "max_prepared_statements=1", "max_cursors=1", "authentication_timeout=1"],
    );
    let mut raw = Raw::connect(process.port);
    assert_eq!(raw.exchange(&[parse("a", "select 1", &[]), parse("b", "select 1", &[]), sync()]), "1 E(54000) Z(I)");
    assert_eq!(raw.exchange(&[bind("p", "a", &[]), bind("q", "a", &[]), sync()]), "2 E(54000) Z(I)");
    let cursors = query("declare c cursor with hold for select 1; declare d cursor with hold for select 1");
    assert_eq!(raw.exchange(&[cursors]), "C(DECLARE CURSOR) E(54000) Z(I)");

    let mut second = Raw::connect(process.port);
    assert_eq!(Raw::open(process.port).exchange(&[startup(3 << 16, &["user", "postgres"])]), "R(0) E(53300) closed");
    assert_eq!(second.exchange(&[b"Q\x40\0\0\0".into()]), "E(08P01) closed");
    assert_eq!(Raw::open(process.port).exchange(&[message(0, &[0; 9997])[1..5].into()]), "E(08P01) closed");
    assert_eq!(raw.exchange(&[query("alter role postgres password 'root'")]), "C(ALTER ROLE) Z(I)");
    let greeting = [startup(3 << 16, &["user", "postgres"]), message(b'p', &[0; 9996])[..5].into()];
    assert_eq!(Raw::open(process.port).exchange(&greeting), "R(10) E(08P01) closed");
    let mut silent = Raw::open(process.port);
    silent.0.write_all(&[0, 0]).unwrap();
    assert_eq!(silent.until(&[]), "closed");
    assert_eq!(raw.exchange(&[query("select 1")]), "T D(1) C(SELECT 1) Z(I)");
}

/// Statements of the kinds that have parsers of their own, with words swapped, dropped and repeated.
#[tokio::test]
async fn fuzzed_statements_cause_no_internal_error() {
    let sources = [
        include_str!("../fixtures/checkpointed.sql"),
        include_str!("../fixtures/logged.sql"),
        include_str!("fuzz_seeds.sql"),
    ];
    let statements: Vec<Vec<&str>> = sources
        .iter()
        .flat_map(|text| text.split(";\n"))
        .map(|sql| sql.split_inclusive([' ', '(', ')', ',', '\'']).collect())
        .collect();
    let (words, server) = (statements.concat(), TestServer::start());
    let client = server.connect().await;
    run(&client, &format!("{}; delete from item where id > 9; set statement_timeout = '2s'", sources[0])).await;
    for seed in 0..crate::harness::fuzz_cases(1500) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pieces = statements[random.usize(..statements.len())].clone();
        for _ in 0..random.usize(1..3).min(pieces.len()) {
            let at = random.usize(..pieces.len());
            let (other, own) = (words[random.usize(..words.len())], pieces[random.usize(..pieces.len())]);
            match random.u8(..4) {
                0 => pieces[at] = "",
                1 => pieces.insert(at, other),
                2 => pieces[at] = own,
                _ => pieces[at] = other,
            }
        }
        let sql = pieces.concat();
        run(&client, "begin").await;
        // This client takes COPY's data only by way of other calls, so COPY is just parsed.
        let failure = match sql.trim_start().starts_with("copy") {
            true => {
                client.prepare(&sql).await.err().map(|error| error.code().unwrap().code().into()).unwrap_or_default()
            }
            false => outcome(&client, &sql).await,
        };
        assert!(!["XX000", "closed"].contains(&&*failure), "seed {seed}: {sql}");
        run(&client, "rollback").await;
    }
}

/// Rows in each of COPY's formats, with bytes changed.
#[test]
fn fuzzed_copy_data_loads_or_is_refused() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create temp table t (a int, b text)")]);
    let samples: [(&str, &[u8]); 4] = [
        ("format text", b"1\ta\\tb\\x41\\101\n\\N\t\\\\\n\\.\n"),
        ("format csv, header", b"\xef\xbb\xbfa,b\r\n1,\"x\"\"\r\ny\"\r\n,\r\n"),
        ("format csv, encoding 'win1252', escape '\\', delimiter ';'", b"1;\"\x80\\\"\"\n2;\xe9"),
        ("format binary", b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x04\0\0\0\x01\0\0\0\x01x\xff\xff"),
    ];
    for seed in 0..crate::harness::fuzz_cases(1000) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (options, sample) = samples[seed as usize % samples.len()];
        let mut bytes = sample.to_vec();
        for _ in 0..random.usize(..4) {
            bytes[random.usize(..sample.len())] =
                if random.bool() { random.u8(..) } else { sample[random.usize(..sample.len())] };
        }
        bytes.truncate(random.usize(1..sample.len() * 3));
        assert_eq!(raw.exchange(&[query(&format!("copy t from stdin ({options})"))]), "G");
        let pieces = bytes.chunks(random.usize(1..20)).map(|piece| message(b'd', piece));
        let replies = raw.exchange(&pieces.chain([message(b'c', &[])]).collect::<Vec<_>>());
        assert!(replies.ends_with("Z(I)") && !replies.contains("XX000"), "seed {seed}: {replies}");
    }
}
