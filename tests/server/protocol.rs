//! The wire protocol, through a driver and message by message.

use std::io::Write;

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::NoTls;
use tokio_postgres::types::Type;

use crate::harness::{TestServer, outcome, run, until};
use crate::raw::*;

#[test]
fn startup_reports_the_settings_and_negotiates_the_version() {
    let server = TestServer::start();
    let start = |version: u32, more: &[&str]| {
        Raw::open(server.port()).exchange(&[startup(version, &[&["user", "postgres"], more].concat())])
    };
    let replies = start(3 << 16, &["options", "-c TimeZone=Asia/Tokyo", "application_name", "app"]);
    for part in ["R(0) ", "S(server_version=18.0)", "S(TimeZone=Asia/Tokyo)", "S(application_name=app)", "K(8) Z(I)"] {
        assert!(replies.contains(part), "{part} is not in {replies}");
    }
    assert!(start(3 << 16 | 2, &[]).ends_with("K(36) Z(I)"));
    assert!(start(3 << 16 | 9, &["_pq_.unknown", "1"]).starts_with("v(196610) R(0)"));
    assert_eq!(start(2 << 16, &[]), "E(0A000) closed");
    assert_eq!(start(3 << 16, &["database", "absent"]), "R(0) E(3D000) closed");
    assert_eq!(start(3 << 16, &["work_mem", "lots"]), "R(0) E(22023) closed");
}

#[test]
fn a_simple_query_of_several_statements_is_one_transaction() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    let mut ask = |sql: &str| raw.exchange(&[query(sql)]);
    assert_eq!(ask("create table t (a int); insert into t values (1)"), "C(CREATE TABLE) C(INSERT 0 1) Z(I)");
    assert_eq!(ask("insert into t values (2); select 1 / (a - a) from t"), "C(INSERT 0 1) T E(22012) Z(I)");
    assert_eq!(ask("insert into t values (3); selec"), "E(42601) Z(I)");
    assert_eq!(ask("table t"), "T D(1) C(SELECT 1) Z(I)");
    assert_eq!(ask(" ; -- nothing"), "I Z(I)");
    assert_eq!(ask("begin; set local timezone = 'Asia/Tokyo'"), "C(BEGIN) C(SET) S(TimeZone=Asia/Tokyo) Z(T)");
    assert_eq!(ask("table absent"), "E(42P01) S(TimeZone=UTC) Z(E)");
    assert_eq!(ask("select 1"), "E(25P02) Z(E)");
    assert_eq!(ask("commit"), "C(ROLLBACK) Z(I)");
}

#[test]
fn parameter_types_are_inferred_unless_declared_and_describe_runs_nothing() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create table t (a int, b text)")]);
    let mut described = |sql, types| raw.exchange(&[parse("", sql, types), describe(b'S', ""), sync()]);
    assert_eq!(described("insert into t values ($1, $2)", &[]), "1 t(23,25) n Z(I)");
    assert_eq!(described("insert into t values ($1, $2) returning a", &[20, 0]), "1 t(20,25) T Z(I)");
    assert_eq!(described("select $2::int", &[]), "E(42P18) Z(I)");
    assert_eq!(described("select 1; select 2", &[]), "E(42601) Z(I)");
    assert_eq!(raw.exchange(&[query("table t")]), "T C(SELECT 0) Z(I)");
}

#[test]
fn a_portal_gives_its_rows_a_few_at_a_time_until_its_transaction_ends() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("begin")]);
    let opening =
        [parse("s", "select generate_series(1, $1)", &[23]), bind("p", "s", &[b"5"]), execute("p", 2), sync()];
    assert_eq!(raw.exchange(&opening), "1 2 D(1) D(2) s Z(T)");
    assert_eq!(raw.exchange(&[execute("p", 2), execute("p", 2), sync()]), "D(3) D(4) s D(5) C(SELECT 1) Z(T)");
    raw.exchange(&[query("commit")]);
    assert_eq!(raw.exchange(&[execute("p", 0), sync()]), "E(34000) Z(I)");
}

#[test]
fn an_error_in_a_pipeline_skips_to_sync_and_undoes_what_came_before() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create table t (a int primary key)")]);
    let insert = |value: &[u8]| [bind("", "s", &[value]), execute("", 0)].concat();
    let prepare = parse("s", "insert into t values ($1)", &[]);
    let first = raw.exchange(&[prepare, insert(b"1"), insert(b"1"), insert(b"2"), sync(), insert(b"3"), sync()]);
    assert_eq!(first, "1 2 C(INSERT 0 1) 2 E(23505) Z(I)");
    assert_eq!(raw.until(b"Z"), "2 C(INSERT 0 1) Z(I)");
    assert_eq!(raw.exchange(&[query("table t")]), "T D(3) C(SELECT 1) Z(I)");
    raw.0.write_all(&[insert(b"4"), message(b'H', &[])].concat()).unwrap();
    assert_eq!(raw.until(b"C"), "2 C(INSERT 0 1)");
}

#[test]
fn malformed_messages_and_text_are_refused_and_others_carry_on() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    assert_eq!(raw.exchange(&[message(b'Q', b"select '\xe9'\0")]), "E(22021) Z(I)");
    assert_eq!(raw.exchange(&[parse("", "select $1", &[25]), bind("", "", &[b"\xff"]), sync()]), "1 E(22021) Z(I)");
    assert_eq!(raw.exchange(&[bind("", "", &[]), sync()]), "E(08P01) Z(I)");
    assert_eq!(raw.exchange(&[message(b'Q', b"no end")]), "E(08P01) Z(I)");
    assert_eq!(raw.exchange(&[message(b'B', b"\0\0\0\0\0\x01\x7f\0\0\0"), sync()]), "E(08P01) Z(I)");
    for hopeless in [&b"?\0\0\0\x04"[..], b"Q\0\0\0\x03", b"Q\x7f\xff\xff\xff", b"S\0\x01\0\0"] {
        assert_eq!(Raw::connect(server.port()).exchange(&[hopeless.into()]), "E(08P01) closed");
    }
    assert_eq!(Raw::open(server.port()).exchange(&[b"GET / HTTP/1.1\r\n\r\n".into()]), "E(08P01) closed");
    assert_eq!(raw.exchange(&[query("select 1")]), "T D(1) C(SELECT 1) Z(I)");
}

#[test]
fn a_malformed_first_packet_is_refused_and_a_malformed_cancel_request_is_ignored() {
    use std::io::{Read, Write};

    let server = TestServer::start();
    for (body, state) in [
        (&b"\0\x03\0\0"[..], "08P01"),
        (b"\0\x03\0\0user\0postgres", "08P01"),
        (b"\0\x03\0\0user\0postgres\0", "08P01"),
        (b"\0\x03\0\0user\0postgres\0\0more", "08P01"),
        (b"\0\x03\0\0user\0post\xf0\x9f\x98gres\0\0", "22021"),
        (b"\0\x03\0\0\0", "28000"),
        (b"\0\x02\0\0user\0postgres\0\0", "0A000"),
        (b"\x04\xd2\x16\x2e", ""),
        (b"\x04\xd2\x16\x2e\0\0\0\x01ab", ""),
    ] {
        let mut socket = std::net::TcpStream::connect(("127.0.0.1", server.port())).unwrap();
        socket.write_all(&[&(4 + body.len() as u32).to_be_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        let found = reply.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(b"C"));
        assert_eq!(found.unwrap_or_default(), state.as_bytes(), "{body:?}");
    }
}

#[test]
fn a_client_may_speak_latin_1() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("set client_encoding = latin1")]);
    assert_eq!(
        raw.exchange(&[message(b'Q', b"select upper('\xe9') || ascii('\xe9')\0")]),
        r"T D(\xc9233) C(SELECT 1) Z(I)"
    );
    let length = [parse("", "select octet_length($1)", &[25]), bind("", "", &[b"\xe9"]), execute("", 0), sync()];
    assert_eq!(raw.exchange(&length), "1 2 D(2) C(SELECT 1) Z(I)");
    assert_eq!(raw.exchange(&[query("select chr(8364)")]), "T E(22P05) Z(I)");
}

#[tokio::test]
async fn values_make_the_round_trip_in_binary() {
    let server = TestServer::start();
    let client = server.connect().await;
    let statement = client.prepare("select $1::int8 + 1, $2::text, $3::float8, $4::bool, $5::int4").await.unwrap();
    assert_eq!(statement.params(), [Type::INT8, Type::TEXT, Type::FLOAT8, Type::BOOL, Type::INT4]);
    let large = "é".repeat(300_000);
    let row = client.query_one(&statement, &[&41i64, &large, &0.5, &true, &None::<i32>]).await.unwrap();
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3), row.get(4)), (42i64, large, 0.5, true, None::<i32>));
}

#[tokio::test]
async fn copy_goes_in_whole_or_not_at_all_and_comes_out_again() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table t (a int, b text)").await;
    let load = async |pieces: &[&'static str]| {
        let mut sink = std::pin::pin!(client.copy_in("copy t from stdin").await.unwrap());
        for piece in pieces {
            sink.send(Bytes::from(*piece)).await.unwrap();
        }
        sink.finish().await.map_err(|error| error.code().unwrap().code().to_owned())
    };
    assert_eq!(load(&["1\ta\\tb\n2", "\t\\N\n"]).await, Ok(2));
    assert_eq!(load(&["3\tc\nfour\td\n"]).await, Err("22P02".into()));
    let pieces: Vec<Bytes> = client.copy_out("copy t to stdout").await.unwrap().try_collect().await.unwrap();
    assert_eq!(pieces.concat(), b"1\ta\\tb\n2\t\\N\n");

    let mut raw = Raw::connect(server.port());
    assert_eq!(raw.exchange(&[query("copy t from stdin")]), "G");
    assert_eq!(raw.exchange(&[message(b'd', b"5\te\n"), message(b'f', &text("no"))]), "E(57014) Z(I)");
    assert_eq!(outcome(&client, "select count(*) from t").await, "2");
}

#[tokio::test]
async fn a_cancel_request_ends_the_statement_and_not_the_connection() {
    let server = TestServer::start();
    let (client, watcher) = (server.connect().await, server.connect().await);
    let cancel = async {
        until(&watcher, "select count(*) from pg_stat_activity where query = 'select pg_sleep(1000)'", "1").await;
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    assert_eq!(tokio::join!(outcome(&client, "select pg_sleep(1000)"), cancel).0, "57014");
    assert_eq!(outcome(&client, "select 1").await, "1");
}

#[test]
fn a_function_is_called_by_its_oid() {
    const INT4PL: u32 = 177;
    const GENERATE_SERIES: u32 = 1067;
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    assert_eq!(raw.exchange(&[function_call(INT4PL, &[b"40", b"2"], 0)]), "V(42) Z(I)");
    assert_eq!(raw.exchange(&[function_call(INT4PL, &[b"40", b"2"], 1)]), r"V(\x00\x00\x00*) Z(I)");
    assert_eq!(raw.exchange(&[function_call(INT4PL, &[b"40"], 0)]), "E(08P01) Z(I)");
    assert_eq!(raw.exchange(&[function_call(1, &[], 0)]), "E(42883) Z(I)");
    assert_eq!(raw.exchange(&[function_call(GENERATE_SERIES, &[b"1", b"2"], 0)]), "E(0A000) Z(I)");

    let create = "create table t (n int); create role r; create function \"a b\"(variadic int[]) returns int
        language sql as 'insert into t select unnest($1) returning n'; revoke execute on function \"a b\" from public";
    raw.exchange(&[query(create)]);
    let found = raw.exchange(&[query("select oid from pg_proc where proname = 'a b'")]);
    let call = [function_call(found.split(['(', ')']).nth(1).unwrap().parse().unwrap(), &[b"{7}"], 0)];
    assert_eq!(raw.exchange(&call), "V(7) Z(I)");
    assert_eq!(Raw::connect(server.port()).exchange(&[query("table t")]), "T D(7) C(SELECT 1) Z(I)");
    raw.exchange(&[query("set role r")]);
    assert_eq!(raw.exchange(&call), "E(42501) Z(I)");
}

/// Valid exchanges with some bytes changed. `COTTLE_FUZZ_CASES` asks for more.
#[test]
fn fuzzed_messages_cause_no_internal_error() {
    let server = TestServer::start();
    let valid = [
        [parse("s", "select $1::int + 1, $2", &[23, 25]), describe(b'S', "s"), bind("p", "s", &[b"1", b"x"])].concat(),
        [parse("", "select 1", &[]), bind("", "", &[]), describe(b'P', ""), execute("", 1), message(b'C', b"P\0")]
            .concat(),
        [query("create temp table t (a int); copy t from stdin"), message(b'd', b"1\n"), message(b'c', &[])].concat(),
        function_call(177, &[b"1", b"2"], 1),
    ];
    for seed in 0..crate::harness::fuzz_cases(300) {
        let mut random = fastrand::Rng::with_seed(seed);
        let opening = startup(3 << 16, &["user", "postgres", "options", "-c work_mem=1MB"]);
        let mut bytes = [opening.clone(), valid[random.usize(..valid.len())].clone(), sync()].concat();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(if seed % 4 == 0 { 0 } else { opening.len() }..bytes.len());
            bytes[at] = [0, 1, 0xff, random.u8(..), bytes[at].wrapping_add(1)][random.usize(..5)];
        }
        let mut raw = Raw::open(server.port());
        drop(raw.0.write_all(&bytes).and_then(|()| raw.0.shutdown(std::net::Shutdown::Write)));
        // A refusal of encryption is one byte, and no message.
        if bytes[4..6] != [4, 0xd2] {
            assert!(!raw.until(&[]).contains("XX000"), "seed {seed}");
        }
    }
    assert_eq!(Raw::connect(server.port()).exchange(&[query("select 1")]), "T D(1) C(SELECT 1) Z(I)");
}
