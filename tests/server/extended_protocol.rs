//! Portals, pipelines and parameters, where they meet transactions, domains, settings and encodings.

use crate::harness::{TestServer, run, until};
use crate::raw::*;

/// Parse, Bind and Execute, with no Sync.
fn statement(sql: &str) -> Vec<u8> {
    [parse("", sql, &[]), bind("", "", &[]), execute("", 0)].concat()
}

fn start(definitions: &str) -> (TestServer, Raw) {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    let replies = raw.exchange(&[query(definitions)]);
    assert!(!replies.contains("E("), "{replies}");
    (server, raw)
}

#[test]
fn a_query_reads_as_of_bind_and_a_write_as_of_execute() {
    let (server, mut raw) = start("create table t (a int)");
    raw.exchange(&[query("begin")]);
    raw.exchange(&[parse("", "select count(*) from t", &[]), bind("read", "", &[]), sync()]);
    raw.exchange(&[parse("", "delete from t", &[]), bind("write", "", &[]), sync()]);
    Raw::connect(server.port()).exchange(&[query("insert into t values (1)")]);
    raw.exchange(&[query("insert into t values (2)")]);
    assert_eq!(raw.exchange(&[execute("read", 0), execute("write", 0), sync()]), "D(0) C(SELECT 1) C(DELETE 2) Z(T)");
}

#[test]
fn a_failed_block_knows_its_portals_until_it_is_rolled_back() {
    let (_server, mut raw) = start("begin");
    raw.exchange(&[parse("", "select 1", &[]), bind("outer", "", &[]), sync()]);
    raw.exchange(&[query("savepoint s")]);
    raw.exchange(&[parse("", "select 2", &[]), bind("inner", "", &[]), sync()]);
    raw.exchange(&[query("select 1 / 0")]);
    for (portal, expected) in [("outer", "E(25P02) Z(E)"), ("inner", "E(25P02) Z(E)"), ("absent", "E(34000) Z(E)")] {
        assert_eq!(raw.exchange(&[execute(portal, 0), sync()]), expected);
        assert_eq!(raw.exchange(&[describe(b'P', portal), sync()]), expected);
    }
    raw.exchange(&[query("rollback to s")]);
    assert_eq!(raw.exchange(&[execute("outer", 0), execute("inner", 0), sync()]), "D(1) C(SELECT 1) E(34000) Z(E)");
}

#[test]
fn a_pipeline_is_an_implicit_block_after_its_first_statement() {
    let (_server, mut raw) = start("create table t (a int)");
    for (sql, first, later) in [
        ("lock t", "E(25P01)", "C(LOCK TABLE)"),
        ("declare c cursor for select 1", "E(25P01)", "C(DECLARE CURSOR)"),
        ("do 'begin commit; end'", "C(DO)", "E(2D000)"),
        ("discard all", "C(DISCARD ALL)", "E(25001)"),
    ] {
        assert_eq!(raw.exchange(&[statement(sql), sync()]), format!("1 2 {first} Z(I)"));
        let replies = raw.exchange(&[statement("table t"), statement(sql), sync()]);
        assert_eq!(replies, format!("1 2 C(SELECT 0) 1 2 {later} Z(I)"));
    }
    // What cannot share a transaction commits at once.
    raw.exchange(&[statement("create database kept"), statement("table absent"), sync()]);
    assert_eq!(raw.exchange(&[query("drop database kept")]), "C(DROP DATABASE) Z(I)");
}

#[test]
fn prepare_transaction_ends_its_block() {
    let (_server, mut raw) = start("create table t (a int)");
    raw.exchange(&[query("begin; insert into t values (1); savepoint s")]);
    assert_eq!(raw.exchange(&[query("prepare transaction 'x'")]), "E(0A000) Z(I)");
    assert_eq!(raw.exchange(&[query("table t")]), "T C(SELECT 0) Z(I)");
    raw.exchange(&[query("begin; table absent")]);
    assert_eq!(raw.exchange(&[query("prepare transaction 'x'")]), "C(ROLLBACK) Z(I)");
}

#[test]
fn a_parameter_takes_the_first_type_that_it_meets_and_a_domain_is_checked_at_bind() {
    let (_server, mut raw) = start("create domain price as numeric(4, 1) check (value > 0); create table t (a price)");
    let replies = raw.exchange(&[query("select 'price'::regtype::oid")]);
    let price: u32 = replies.split(['(', ')']).nth(1).unwrap().parse().unwrap();
    let mut described = |sql| raw.exchange(&[parse("", sql, &[]), describe(b'S', ""), sync()]);
    assert_eq!(described("select $1 between 1 and 2.5"), "1 t(23) T Z(I)");
    assert_eq!(described("select $1 between symmetric current_date and now()"), "1 t(1082) T Z(I)");
    assert_eq!(described("select coalesce(a, $1) from t"), "1 t(1700) T Z(I)");
    assert_eq!(described("insert into t values ($1)"), format!("1 t({price}) n Z(I)"));
    for declared in [0, price] {
        raw.exchange(&[parse("", "insert into t values ($1) returning a", &[declared]), sync()]);
        assert_eq!(raw.exchange(&[bind("", "", &[b"-1"]), sync()]), "E(23514) Z(I)");
        assert_eq!(raw.exchange(&[bind("", "", &[b"1.26"]), execute("", 0), sync()]), "2 D(1.3) C(INSERT 0 1) Z(I)");
    }
}

#[test]
fn a_prepared_statement_keeps_what_its_literals_meant() {
    let (_server, mut raw) = start("set datestyle = 'iso, dmy'");
    raw.exchange(&[parse("lifted", "select date '01/02/2020'", &[]), sync()]);
    raw.exchange(&[
        parse("grouped", "select date '13/02/2020' + a from (values (0)) as t (a) group by 1", &[]),
        sync(),
    ]);
    for change in ["set datestyle = 'iso, mdy'", "set enable_sort = off"] {
        raw.exchange(&[query(change)]);
        for (name, date) in [("lifted", "2020-02-01"), ("grouped", "2020-02-13")] {
            let replies = raw.exchange(&[bind("", name, &[]), execute("", 0), sync()]);
            assert_eq!(replies, format!("2 D({date}) C(SELECT 1) Z(I)"));
        }
    }
    assert_eq!(raw.exchange(&[query("select date '01/02/2020'")]), "T D(2020-01-02) C(SELECT 1) Z(I)");
}

#[test]
fn statement_timeout_does_not_cover_the_commit() {
    let (_server, mut raw) = start(
        "create table t (a int);
        create function slow() returns trigger language plpgsql as 'begin perform pg_sleep(1.1); return null; end';
        create constraint trigger slow after insert on t initially deferred for each row execute function slow();
        set statement_timeout = '1s'",
    );
    assert_eq!(raw.exchange(&[statement("insert into t values (1)"), sync()]), "1 2 C(INSERT 0 1) Z(I)");
    let caught = "do 'begin perform pg_sleep(60); exception when query_canceled then perform pg_sleep(0.01); end'";
    assert_eq!(raw.exchange(&[query(caught)]), "C(DO) Z(I)");
}

#[tokio::test]
async fn temporary_tables_go_whatever_ended_their_session() {
    let server = TestServer::start();
    let client = server.connect().await;
    for ending in ["set statement_timeout = 1; select pg_sleep(60)", "select pg_terminate_backend(pg_backend_pid())"] {
        let mut raw = Raw::connect(server.port());
        raw.exchange(&[query("create temp table scratch (a int primary key)")]);
        raw.exchange(&[query(ending)]);
        drop(raw);
        until(&client, "select count(*) from pg_class where relname = 'scratch'", "0").await;
    }
    run(&client, "create temp table scratch (a int)").await;
}

/// What a COPY TO sends.
fn copied(raw: &mut Raw, sql: &str) -> Vec<u8> {
    std::io::Write::write_all(&mut raw.0, &query(sql)).unwrap();
    let replies = std::iter::from_fn(|| raw.receive()).take_while(|(tag, _)| *tag != b'Z');
    replies.filter(|(tag, _)| *tag == b'd').flat_map(|(_, data)| data).collect()
}

fn load(raw: &mut Raw, sql: &str, data: &[u8]) -> String {
    raw.exchange(&[query(sql)]);
    raw.exchange(&[message(b'd', data), message(b'c', &[])])
}

#[test]
fn copy_fails_with_the_error_of_its_first_bad_row() {
    let (_server, mut raw) = start("create table t (a int check (a > 0))");
    assert_eq!(load(&mut raw, "copy t from stdin", b"1\n0\nnone\n"), "E(23514) Z(I)");
    assert_eq!(load(&mut raw, "copy t from stdin", b"1\nnone\n0\n"), "E(22P02) Z(I)");
}

#[test]
fn binary_copy_has_its_text_in_the_encoding_of_the_client() {
    let (_server, mut raw) = start(
        "create type pair as (name text, n int);
        create table t (a text, b jsonb, c pair[]);
        insert into t values ('é', '\"é\"', array[('é', 233)::pair, null])",
    );
    raw.exchange(&[query("set client_encoding = latin1")]);
    let data = copied(&mut raw, "copy t to stdout (format binary)");
    assert!(!data.windows(2).any(|pair| pair == "é".as_bytes()));
    assert_eq!(load(&mut raw, "copy t from stdin (format binary)", &data), "C(COPY 1) Z(I)");
    assert_eq!(raw.exchange(&[query("select count(*) from t group by a, b, c")]), "T D(2) C(SELECT 1) Z(I)");
}

#[test]
fn a_value_that_begins_like_a_byte_order_mark_survives_copy() {
    for format in ["text", "csv"] {
        let (_server, mut raw) = start("create table t (a text); insert into t values (chr(65279) || 'x')");
        let data = copied(&mut raw, &format!("copy t to stdout (format {format})"));
        load(&mut raw, &format!("copy t from stdin (format {format})"), &data);
        assert_eq!(raw.exchange(&[query("select count(*) from t group by a")]), "T D(2) C(SELECT 1) Z(I)");
    }
}

#[test]
fn a_begin_that_fails_begins_no_block() {
    let (_server, mut raw) = start("select");
    let replies = raw.exchange(&[query("select 1; begin isolation level serializable")]);
    assert_eq!(replies, "T D(1) C(SELECT 1) E(25001) Z(I)");
}

#[test]
fn a_session_is_not_idle_before_sync() {
    let (_server, mut raw) = start("set idle_in_transaction_session_timeout = 1");
    let first = [parse("", "values (1), (2)", &[]), bind("", "", &[]), execute("", 1), message(b'H', &[])];
    std::io::Write::write_all(&mut raw.0, &first.concat()).unwrap();
    raw.until(b"s");
    std::thread::sleep(std::time::Duration::from_millis(50));
    assert_eq!(raw.exchange(&[execute("", 0), sync()]), "D(2) C(SELECT 1) Z(I)");
}

#[test]
fn an_integer_frame_offset_has_the_type_of_its_key() {
    let (_server, mut raw) = start("prepare p as select sum(n) over (order by n range $1 preceding) from abs(1) n");
    let replies = raw.exchange(&[query("select parameter_types from pg_prepared_statements")]);
    assert_eq!(replies, "T D({integer}) C(SELECT 1) Z(I)");
}
