//! What a reader sees when a table's heap or indexes are built anew, or its rows move, while it is under way.

use crate::harness::{TestServer, outcome, run};
use crate::lockstep::play;

const TABLE: &str = "create table t (id int primary key, v int); insert into t values (3, 30), (2, 20), (1, 10);
    create function total() returns int stable language sql as 'select sum(v) from t';";

#[tokio::test]
async fn each_snapshot_keeps_its_rows_when_a_table_is_copied() {
    let server = TestServer::start();
    let setup = format!("{TABLE} create type pair as (a int, b int); alter table t add p pair default row(1, 2)");
    for change in [
        "cluster t using t_pkey",
        "cluster t using t_pkey; cluster t",
        "alter table t add w int generated always as (v * 2) virtual",
        "alter type pair add attribute c int",
        "alter type pair drop attribute a",
        "reindex table t",
    ] {
        let script = format!(
            "a: begin isolation level repeatable read; select 1
            w: update t set v = 11 where id = 1; delete from t where id = 2
            b: begin isolation level repeatable read; select 1
            w: begin; update t set v = 12 where id = 1; insert into t values (4, 40); {change}
            c: begin isolation level repeatable read; select 1
            w: commit
            w: select id, v from t order by id => 1|12, 3|30, 4|40
            a: select id, v, (p).b from t order by id => 1|10|2, 2|20|2, 3|30|2
            b: select id, v from t order by id => 1|11, 3|30
            c: select total() => 41
            a: update t set v = 31 where id = 3 returning total() => 60
            a: select total() => 61
            b: update t set v = 0 where id = 1 => 40001
            a: rollback
            b: rollback
            c: rollback"
        );
        play(&server, &setup, &script).await;
    }
}

#[tokio::test]
async fn large_values_of_superseded_rows_survive_a_copy_and_a_restart() {
    let server = TestServer::start();
    let script = "a: begin isolation level repeatable read; select 1
        w: update t set body = repeat('new', 9000) where id = 1; delete from t where id = 2; cluster t using t_pkey
        a: select id, length(body), left(body, 3) from t order by id => 1|21000|old, 2|21000|old
        a: commit";
    let setup = "create table t (id int primary key, body text);
        insert into t values (1, repeat('old', 7000)), (2, repeat('old', 7000))";
    play(&server, setup, script).await;
    let server = server.restart();
    let rows = outcome(&server.connect().await, "select id, length(body) from t").await;
    assert_eq!(rows, "1|27000");
}

#[tokio::test]
async fn every_reader_is_refused_a_heap_whose_values_are_newer_than_its_snapshot() {
    let server = TestServer::start();
    let setup = format!("{TABLE} create table child (id int references t)");
    for change in ["alter table t alter v type bigint", "alter table t add n serial; cluster t using t_pkey"] {
        for read in ["table t", "select total()", "delete from t where id = 1", "insert into child values (1)"] {
            let script = format!(
                "a: begin isolation level repeatable read; select 1
                w: {change}
                a: {read} => 40001
                a: rollback
                a: select total() => 60"
            );
            play(&server, &setup, &script).await;
        }
    }
    let script = "a: begin; declare c no scroll cursor for select total() from generate_series(1, 1)
        w: alter table t alter v type bigint
        a: fetch c => 40001
        a: rollback; begin isolation level repeatable read; select 1
        w: insert into t values (4, 40)
        a: alter table t alter v type int; select total() => 100
        a: commit; begin isolation level repeatable read; select 1
        w: truncate t cascade
        a: select count(*) from t => 0
        a: commit";
    play(&server, &setup, script).await;
}

#[tokio::test]
async fn a_deleted_row_does_not_stop_a_virtual_column_from_being_added() {
    let script = "a: begin isolation level repeatable read; select 1
        w: delete from t where v = 20
        w: alter table t add w int generated always as (100 / (v - 20)) virtual
        w: select w from t order by id => -10, 10
        a: select count(*) from t => 40001
        a: rollback";
    play(&TestServer::start(), TABLE, script).await;
}

#[tokio::test]
async fn a_stable_function_reads_no_index_that_is_newer_than_its_caller() {
    let server = TestServer::start();
    let setup = "create table t as select i as id, i as v from generate_series(1, 3000) i;
        create function having_v(int) returns bigint stable language sql as 'select count(*) from t where v = $1'";
    for index in ["create index on t (v)", "create index concurrently on t (v)"] {
        let script = format!(
            "a: begin; declare c no scroll cursor for select having_v(i) from generate_series(7, 8) i
            w: update t set v = 8 where id = 7
            w: {index}
            w: select having_v(7), having_v(8) => 0|2
            a: fetch all c => 1, 1
            a: select having_v(7), having_v(8) => 0|2
            a: commit"
        );
        play(&server, setup, &script).await;
    }
}

#[tokio::test]
async fn an_older_snapshot_sees_the_new_rows_of_a_refresh_and_the_old_rows_of_a_concurrent_one() {
    let setup = format!(
        "{TABLE} create materialized view plain as table t;
        create materialized view gentle as table t; create unique index on gentle (id)"
    );
    let script = "a: begin isolation level repeatable read; select sum(v) from gentle => 60
        w: update t set v = 11 where id = 1; delete from t where id = 2
        w: refresh materialized view plain
        w: begin; refresh materialized view concurrently gentle
        b: select sum(v) from gentle => 60
        w: commit
        b: select sum(v) from gentle => 41
        a: select (select sum(v) from plain), (select sum(v) from gentle) => 41|60
        a: refresh materialized view concurrently gentle => 40001
        a: rollback";
    play(&TestServer::start(), &setup, script).await;
}

#[tokio::test]
async fn a_row_that_moves_during_a_wait_is_found_where_it_has_gone() {
    let server = TestServer::start();
    for (index, key) in [("(k)", "k"), ("(k desc) include (id)", "k"), ("((k + 0)) where id > 0", "k + 0")] {
        let setup = format!(
            "create table t as select i as id, i * 10 as k, 0 as v from generate_series(1, 2000) i;
            create index on t {index}"
        );
        for (disabled, query, moved_to, expected) in [
            ("bitmapscan", format!("{key} = 20"), 25, ""),
            ("bitmapscan", format!("{key} < 45 order by {key}"), 35, "10|0, 30|0, 35|1, 40|0"),
            ("bitmapscan", format!("{key} < 45 order by {key} desc"), 5, "40|0, 30|0, 10|0, 5|1"),
            ("indexscan", format!("{key} < 35"), 99, "10|0, 30|0"),
            ("indexscan", format!("({key} = 20 or {key} = 30)"), 30, "30|1, 30|0"),
        ] {
            let script = format!(
                "w: begin; update t set v = 1 where id = 2
                r: set read_committed_locks = on; set enable_seqscan = off; set enable_{disabled} = off
                r: select k, v from t where id > 0 and {query} => waits
                w: update t set k = {moved_to} where id = 2; commit
                r resumes => {expected}"
            );
            play(&server, &setup, &script).await;
        }
    }
}

#[tokio::test]
async fn a_taken_or_missing_key_stays_so_for_a_serializable_transaction_that_has_learned_of_it() {
    let server = TestServer::start();
    let setup = format!("{TABLE} create table child (id int references t); insert into child values (3)");
    for (attempt, learned, change) in [
        ("insert into t values (1)", "23505", "delete from t where id = 1"),
        ("update t set id = 1 where id = 2", "23505", "update t set id = 9 where id = 1"),
        ("insert into t values (1) on conflict do nothing", "", "delete from t where id = 1"),
        ("insert into child values (7)", "23503", "insert into t values (7)"),
        ("delete from t where id = 3", "23503", "delete from child"),
    ] {
        let script = format!(
            "a: begin isolation level serializable; savepoint s
            a: {attempt} => {learned}
            a: rollback to s
            b: {change} => waits
            a: commit
            b resumes"
        );
        play(&server, &setup, &script).await;
    }
    let script = "b: begin; update t set v = 0 where id = 1
        a: begin isolation level serializable
        a: insert into t values (1, 5) on conflict (id) do update set v = 6 => waits
        b: update t set id = 9 where id = 1; commit
        a resumes
        a: commit; select id, v from t where id in (1, 9) order by id => 1|5, 9|0";
    play(&server, &setup, script).await;
}

#[tokio::test]
async fn a_concurrent_index_build_waits_only_for_the_writers_of_its_table() {
    let script = "r: begin isolation level repeatable read; select total(); insert into other values (1)
        l: begin; select from t where id = 3 for update
        i: create index concurrently on t (v)
        l: commit
        w: begin; insert into t values (4, 40)
        i: create unique index concurrently on t (v) => waits
        x: insert into t values (5, 50)
        w: commit
        i ends
        r: select count(*) from t where v > 0 => 3
        r: commit
        x: insert into t values (6, 40) => 23505";
    play(&TestServer::start(), &format!("{TABLE} create table other (a int)"), script).await;
}

#[tokio::test]
async fn a_concurrent_index_build_gives_up_at_lock_timeout() {
    let server = TestServer::start();
    let (writer, builder) = (server.connect().await, server.connect().await);
    run(&writer, TABLE).await;
    run(&writer, "begin; insert into t values (4, 40)").await;
    run(&builder, "set lock_timeout = 1").await;
    assert_eq!(outcome(&builder, "create index concurrently on t (v)").await, "55P03");
}

#[tokio::test]
async fn a_unique_index_says_nothing_about_an_older_snapshot() {
    let script = "a: begin isolation level repeatable read; select 1
        w: delete from t where v = 2; create unique index on t (k)
        a: select count(*) from (select distinct k from t) s => 1
        a: select count(*) from (values (1)) s (k) left join t using (k) => 2
        a: select count(*) from (values (1)) s (k) where k in (select k from t) => 1
        a: update t set k = 5 where v = 1; commit
        a: set enable_seqscan = off; select v from t where k = 5 => 1";
    play(&TestServer::start(), "create table t (k int not null, v int); insert into t values (1, 1), (1, 2)", script)
        .await;
}

#[tokio::test]
async fn a_transaction_reads_its_own_new_index_unless_others_have_changed_the_table() {
    let setup = "create table t as select i as id from generate_series(1, 3000) i; create table other (a int);
        create function uses_index() returns boolean language plpgsql as $$ declare line text; begin
            for line in explain select * from t where id = 7 loop
                if line like '%Index%' then return true; end if;
            end loop;
            return false;
        end $$";
    let server = TestServer::start();
    for (change, uses_index) in [("insert into other values (1)", "t"), ("delete from t where id = 7", "f")] {
        let script = format!(
            "a: begin isolation level repeatable read; insert into t values (7)
            w: {change}
            a: create index on t (id)
            a: select uses_index(), count(*) from t where id = 7 => {uses_index}|2
            a: commit"
        );
        play(&server, setup, &script).await;
    }
}
