//! A statement that spends its time on one value can be stopped, and does not keep its worker meanwhile.

use crate::harness::{TestServer, outcome, run, until};

/// Each of these would run for many minutes at the least.
const ENDLESS: &[&str] = &[
    "select crypt('secret', '$2a$31$bvIG6Nmid91Mu9RcmmWZfO')",
    "select crypt('secret', '$6$rounds=999999999$salt')",
    "select crypt(repeat('x', 5000000), '$5$salt')",
    "select count(crypt(i::text, '_zzz1salt')) from generate_series(1, 100000) i",
    "select ('[' || repeat('[0],', n / 20) || '[1]]')::jsonb @> ('[' || repeat('[1],', n / 20) || '1]')::jsonb from size",
    "select ('[' || repeat('0,', n / 10) || '1]')::jsonb ?| array_fill('a'::text, array[n / 10]) from size",
    "select repeat('a', n) like '%' || repeat('a_', n / 20) || 'b%' from size",
    "select ltrim(repeat('é', 5 * n), repeat('ê', 5 * n) || 'é') from size",
    "select count(*) from size, generate_series(1, 100000) i where md5(repeat('x', 5 * n) || i) = ''",
    "select sum(gcd(10::numeric ^ 60000 / 7 + i, 3::numeric ^ 120000)) from generate_series(1, 1000) i",
    "select count(ln(2e100000 + i)) from generate_series(1, 1000000) i",
    "select count(to_date(repeat('é ', n), repeat('é ', n) || i)) from size, generate_series(1, 10000) i",
];

const SETUP: &str = "create extension pgcrypto; create table size as select 2000000 n";

#[tokio::test]
async fn a_timeout_ends_the_work_on_one_value() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, SETUP).await;
    run(&client, "set statement_timeout = 300").await;
    for sql in ENDLESS {
        assert_eq!(outcome(&client, sql).await, "57014", "{sql}");
    }
}

#[tokio::test]
async fn the_only_worker_serves_a_cancel_meanwhile() {
    let server = TestServer::with(&[("worker_threads", "1")]);
    let (busy, other) = (server.connect().await, server.connect().await);
    run(&busy, SETUP).await;
    let pid = outcome(&busy, "select pg_backend_pid()").await;
    for sql in [ENDLESS[0], ENDLESS[5], ENDLESS[7]] {
        let cancel = async {
            until(&other, &format!("select state from pg_stat_activity where pid = {pid}"), "active").await;
            run(&other, &format!("select pg_cancel_backend({pid})")).await;
        };
        assert_eq!(tokio::join!(outcome(&busy, sql), cancel).0, "57014", "{sql}");
    }
}

#[tokio::test]
async fn a_helper_thread_stops_with_its_statement() {
    let server = TestServer::with(&[("min_parallel_table_scan_size", "0")]);
    let client = server.connect().await;
    run(&client, "create table size as select 10000000 n from generate_series(1, 20000)").await;
    run(&client, "set statement_timeout = 300").await;
    let sql = "select count(ltrim(repeat('é', n), repeat('ê', n) || 'é')) from size";
    assert_eq!(outcome(&client, sql).await, "57014");
}

/// A long text is searched in another way than a short one, which can be interrupted.
#[tokio::test]
async fn a_regular_expression_finds_the_same_in_a_long_text() {
    let server = TestServer::start();
    let client = server.connect().await;
    for pattern in [r"\w+(\d\d)", r"(\w|é\w)+z*$", r"\m\w{3}\M", r"\w{9}", r"(?i)(\w)(É)?\w*?\d", r"\w*$"] {
        let answers = async |padding: usize| {
            let sql = format!(
                "select t ~ p, regexp_match(t, p), regexp_count(t, p), ltrim(regexp_replace(t, p, '<\\&>', 'g'))
                from (select repeat(' ', {padding}) || 'ab12 céd345 xyz' t, '{pattern}' p) s"
            );
            outcome(&client, &sql).await
        };
        assert_eq!(answers(300_000).await, answers(1).await, "{pattern}");
    }
}
