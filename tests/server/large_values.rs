//! Large values take memory for a few rows at a time, and triggers neither copy nor rewrite those that they
//! leave alone.

use futures_util::StreamExt;
use tempfile::TempDir;
use tokio_postgres::Client;

use crate::harness::{Process, TestServer, connect, outcome, run};

/// A server that has run `setup`, and has less memory than the tests' rows would take together.
pub async fn small_server(setup: &str) -> (Client, Process, TempDir) {
    let data = tempfile::tempdir().unwrap();
    let serve = |limit: &str| {
        let settings = [limit, "shared_buffers=16MB", "work_mem=2MB", "worker_threads=2", "synchronous_commit=off"];
        Process::serve(data.path(), &settings.into_iter().flat_map(|it| ["-c", it]).collect::<Vec<_>>())
    };
    let mut loader = serve("max_memory=2GB");
    run(&connect(loader.port, "postgres").await.unwrap(), setup).await;
    loader.stop(libc::SIGINT);
    let process = serve("max_memory=220MB");
    (connect(process.port, "postgres").await.unwrap(), process, data)
}

async fn check(client: &Client, cases: &[(&str, &str)]) {
    for (sql, expected) in cases {
        assert_eq!(outcome(client, sql).await, *expected, "{sql}");
    }
}

const MESSAGES: &str = "create table message (id int primary key, n int default 0, body text not null);
    insert into message select i, 0, 'x' from generate_series(1, 30000) i;
    insert into message select -i, 0, repeat('x', 1000000) from generate_series(1, 120) i";

#[tokio::test]
async fn a_run_of_large_values_among_small_ones_is_read_a_few_at_a_time() {
    let (client, _process, _data) = small_server(MESSAGES).await;
    check(
        &client,
        &[
            ("select sum(octet_length(body)) from message", "120030000"),
            ("set enable_seqscan = off; select sum(octet_length(body)) from message where id < 0", "120000000"),
            ("select sum(octet_length(body)) from generate_series(-120, -1) i join message on id = i", "120000000"),
            ("reset all; create index on message (octet_length(body)); analyze message", ""),
            (
                "with u as (update message set n = 1 where id < 1000 returning octet_length(body) l)
                select sum(l) from u",
                "120000999",
            ),
            ("alter table message add check (n < 2)", ""),
            ("update message set n = 2 - sign(id + 60) * sign(id + 60) where id < 0", "23514"),
        ],
    )
    .await;
    let rows = client.copy_out("copy message (body) to stdout").await.unwrap();
    assert_eq!(rows.fold(0, async |size, data| size + data.unwrap().len()).await, 120_030_000 + 30_120);
}

#[tokio::test]
async fn a_value_that_many_rows_have_is_not_copied_for_all_at_once() {
    let (client, _process, _data) = small_server(
        "create table document as select 1 k, repeat('ab', 250000) body union all select 2, repeat('c', 500000);
        create table part as select i, i % 2 + 1 k from generate_series(1, 600) i",
    )
    .await;
    for method in ["hashjoin", "mergejoin", "nestloop"] {
        run(&client, "set enable_hashjoin = off; set enable_mergejoin = off; set enable_nestloop = off").await;
        run(&client, &format!("set enable_{method} = on")).await;
        check(
            &client,
            &[
                ("select count(*), sum(ascii(substr(body, i, 1))) from document join part using (k)", "600|59100"),
                ("select count(*) from document d join part p on d.k = p.k and substr(body, i, 1) = 'c'", "300"),
                ("select count(substr(body, i, 1)) from part p left join document d on d.k = p.k and i > 10", "590"),
            ],
        )
        .await;
    }
    check(
        &client,
        &[
            ("reset all; select count(substr(body, i, 1)) from document, part", "1200"),
            ("select count(substr(body, i, 1)) from document, generate_series(k, 600) i", "1199"),
            ("select count(substr((select body from document d where d.k = p.k), i, 1)) from part p", "600"),
            ("select count(substr(case when i > 1 then repeat('x', 500000) else 'y' end, i, 1)) from part", "600"),
            (
                "with c as materialized (select body, i from document, part where i <= 150)
                select count(body) from c",
                "300",
            ),
            (
                "select count(substr(first, i, 1)) from (
                    select i, first_value(case i when 1 then repeat('x', 500000) end) over (order by i) first
                    from part) w",
                "600",
            ),
            ("select count(body) from (select body from document, part where i <= 150 except all select 'x') e", "300"),
            (
                "select count(s) from (select string_agg(repeat('x', 100000), '') s
                    from part, generate_series(1, 4) group by i) g",
                "600",
            ),
            ("alter table part add note text default repeat('n', 500000); analyze part", ""),
            ("select sum(octet_length(note)) from part", "300000000"),
        ],
    )
    .await;
}

#[tokio::test]
async fn large_results_are_computed_a_few_at_a_time() {
    let (client, _process, _data) = small_server(
        "create table part as select generate_series(1, 500) i;
        create table sized (id serial, size int, check (octet_length(repeat('x', size)) = size));
        create function pages() returns setof text language plpgsql as
            $$ begin for i in 1..300 loop return next repeat('x', 500000); end loop; end $$",
    )
    .await;
    check(
        &client,
        &[
            ("select sum(octet_length(repeat('x', 500000 + i))) from part", "250125250"),
            ("select count(*) from part where octet_length(repeat('x', 500000 + i)) % 2 = 0", "250"),
            ("select count(*) from part a join part b on a.i = b.i and repeat('x', 500000 + a.i - b.i) > 'x'", "500"),
            ("select sum(octet_length(page)) from pages() page", "150000000"),
            ("insert into sized (size) select octet_length(repeat('x', 500000 + i)) from part", ""),
            ("select count(*), max(id), max(size - id) from sized", "500|500|500000"),
            ("select 1 / (300 - i) + 0 * octet_length(repeat('x', 500000 + i)) from part offset 298 limit 1", "1"),
        ],
    )
    .await;
}

#[tokio::test]
async fn triggers_do_not_hold_the_large_values_of_pending_rows() {
    let (client, _process, _data) = small_server(MESSAGES).await;
    run(
        &client,
        "create table seen (what text, size bigint);
        create function one() returns trigger language plpgsql as $$ begin
            if old.id = -7 then insert into seen values (tg_name, octet_length(old.body)); end if; return null; end $$;
        create function every() returns trigger language plpgsql as $$ begin
            insert into seen select tg_name, sum(octet_length(body)) from gone; return null; end $$;
        create trigger updated after update on message for each row when (new.n > old.n) execute function one();
        create constraint trigger deferred after delete on message initially deferred
            for each row execute function one();
        create trigger deleted after delete on message referencing old table gone execute function every();
        update message set n = n + 1 where id < 0;
        delete from message where id < 0",
    )
    .await;
    let expected = "deferred|1000000, deleted|120000000, updated|1000000";
    assert_eq!(outcome(&client, "select * from seen order by 1").await, expected);
}

#[tokio::test]
async fn a_before_trigger_writes_only_the_large_values_that_it_changes() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table file (id int primary key, reads int, body text not null, check (reads >= 0))").await;
    run(&client, "insert into file values (1, 0, repeat('x', 1000000))").await;
    let size = async || outcome(&client, "select pg_total_relation_size('file')").await.parse::<u64>().unwrap();
    for (body, is_rewritten) in [
        ("new.reads := new.reads + 1; return new", false),
        ("return old", false),
        ("if length(new.body) > 0 then return coalesce(new, old); end if", false),
        ("new.body := new.body; return new", false),
        ("new.body := new.body || 'y'; return new", true),
    ] {
        let function =
            format!("create or replace function touch() returns trigger language plpgsql as $$ begin {body}; end $$");
        run(&client, &function).await;
        run(&client, "create or replace trigger touch before update on file for each row execute function touch()")
            .await;
        let before = size().await;
        // Within one transaction, no room is used twice.
        run(&client, &"update file set reads = reads + 1;".repeat(5)).await;
        assert_eq!(size().await > before + 2_000_000, is_rewritten, "{body}");
    }
    assert_eq!(outcome(&client, "select length(body), right(body, 6) from file").await, "1000005|xyyyyy");
}
