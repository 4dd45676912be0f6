//! Which locks DDL takes, and that changes under the weaker ones do not undo each other.

use crate::harness::{TestServer, outcome, run, until};
use crate::lockstep::play;

const TABLES: &str = "create table p (id int primary key); create table t (id int, p int, q int);
    create unique index ti on t (id); insert into p values (1); insert into t values (1, 1, 1);
    alter table t add constraint fk foreign key (p) references p not valid, add constraint ck check (id > 0) not valid;
    create sequence s; create view v as table t; create materialized view m as table p; create unique index on m (id);
    create function f() returns trigger language plpgsql as 'begin return new; end';
    create trigger tg before insert on t for each row execute function f();";

/// Each statement, with the strongest lock that PostgreSQL takes on each table, view and sequence.
const LEVELS: &[(&str, &str)] = &[
    ("alter table t add foreign key (q) references p", "p ShareRowExclusive, t ShareRowExclusive"),
    ("alter table t add z int references p", "p ShareRowExclusive, t AccessExclusive"),
    ("alter table t add check (id > 0) not valid", "t AccessExclusive"),
    ("alter table t validate constraint fk", "p RowShare, t ShareUpdateExclusive"),
    ("alter table t validate constraint ck", "t ShareUpdateExclusive"),
    ("alter table t alter constraint fk deferrable", "t AccessExclusive"),
    ("alter table t alter constraint fk not enforced", "p AccessExclusive, t AccessExclusive"),
    ("alter table t disable trigger all", "t ShareRowExclusive"),
    ("alter table t set (fillfactor = 70)", "t ShareUpdateExclusive"),
    ("alter table t reset (fillfactor)", "t ShareUpdateExclusive"),
    ("alter table t set (user_catalog_table)", "t AccessExclusive"),
    ("alter table t set (fillfactor = 70), disable trigger tg", "t ShareRowExclusive"),
    ("alter table t alter q set statistics 10", "t ShareUpdateExclusive"),
    ("alter table t alter q set (n_distinct = 1)", "t ShareUpdateExclusive"),
    ("alter table t alter q set storage plain", "t AccessExclusive"),
    ("alter table t alter q set default 1", "t AccessExclusive"),
    ("alter table t cluster on ti", "t ShareUpdateExclusive"),
    ("alter index ti rename to z", ""),
    ("alter view v set (security_barrier)", "v AccessExclusive"),
    ("alter materialized view m set (fillfactor = 70)", "m ShareUpdateExclusive"),
    ("alter sequence s restart", "s ShareRowExclusive"),
    ("alter sequence s rename to z", "z AccessExclusive"),
    ("create index on t (q)", "t Share"),
    ("create trigger z before insert on t execute function f()", "t ShareRowExclusive"),
    ("drop trigger tg on t", "t AccessExclusive"),
    ("analyze t", "t ShareUpdateExclusive"),
    ("refresh materialized view concurrently m", "m Exclusive, p AccessShare"),
    ("comment on table t is 'x'", "t ShareUpdateExclusive"),
    ("comment on constraint fk on t is 'x'", "t AccessShare"),
    ("comment on trigger tg on t is 'x'", "t AccessShare"),
    ("grant select on t, s to public", "s AccessShare, t AccessShare"),
];

#[tokio::test]
async fn ddl_takes_postgresqls_lock_levels() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, TABLES).await;
    let strongest = "select distinct on (relname) relname || ' ' || replace(mode, 'Lock', '')
        from pg_locks join pg_class c on c.oid = relation
        where pid = pg_backend_pid() and relnamespace = 'public'::regnamespace and relkind <> 'i'
        order by relname, array_position('{AccessShare, RowShare, RowExclusive, ShareUpdateExclusive, Share,
            ShareRowExclusive, Exclusive, AccessExclusive}', replace(mode, 'Lock', '')) desc";
    for (statement, locks) in LEVELS {
        run(&client, &format!("begin; {statement}")).await;
        assert_eq!(outcome(&client, strongest).await, *locks, "{statement}");
        run(&client, "rollback").await;
    }
}

#[tokio::test]
async fn a_role_without_the_privilege_joins_no_queue() {
    let server = TestServer::start();
    run(&server.connect().await, "create role nobody; create role some_rights; create role other").await;
    let refused = [
        "truncate t",
        "create index on t (q)",
        "reindex table t",
        "reindex index ti",
        "cluster t using ti",
        "refresh materialized view m",
        "create trigger z before insert on t execute function f()",
        "create table mine (p int references p)",
        "alter table t set (fillfactor = 70)",
        "drop index concurrently ti",
        "comment on table t is 'x'",
        "create or replace function f() returns trigger language plpgsql as 'begin end'",
        "create schema taken",
        "create role taken",
        "alter role other login",
        "grant other to nobody",
        "alter database postgres connection limit 5",
        "create database taken",
        "drop database postgres",
    ];
    let steps: String = refused.map(|sql| format!("n: {sql} => 42501\ns: {sql} => 42501\n")).concat();
    // One role has nothing, and the other has rights that allow none of these.
    let setup = format!(
        "{TABLES} grant usage, create on schema public to public; grant references on t, m to some_rights;
        grant trigger on p to some_rights"
    );
    let script = format!(
        "a: begin; lock t, p; refresh materialized view m; create schema taken; create role taken
        a: alter role other nologin; grant other to taken; alter database postgres connection limit 9
        a: create or replace function f() returns trigger language plpgsql as 'begin return old; end'
        n: set role nobody
        s: set role some_rights
        {steps}
        n: grant select on t to nobody => 42501
        n: analyze t
        n: vacuum full t
        a: rollback"
    );
    play(&server, &setup, &script).await;
}

#[tokio::test]
async fn cached_plans_follow_changes_that_let_readers_go_on() {
    let script = "r: begin; select count(*) from t, p, m, s => 1
        w: prepare add as insert into t values ($1, null, $2); execute add(2, 7); delete from t where id = 2
        a: begin; alter table t add foreign key (q) references p; alter sequence s restart 50
        r: select count(*), max(last_value) from t, p, s => 1|1
        w: execute add(2, 7) => waits
        a: commit
        w resumes => 23503
        r: select last_value from s => 50
        a: alter table t disable trigger all; refresh materialized view concurrently m
        w: execute add(2, 7)
        r: select count(*) from t => 2
        r: commit";
    play(&TestServer::start(), TABLES, script).await;
}

#[tokio::test]
async fn changes_to_one_table_from_several_transactions_are_all_kept() {
    let script = "a: begin; create index on t (q)
        b: begin; grant select on t to public
        c: begin; alter index ti rename to tj; comment on trigger tg on t is 'fires'
        d: begin; create index on t (p)
        a: commit
        d: select count(*) from pg_indexes where tablename = 't' => 3
        d: commit
        a: alter table t set (fillfactor = 70), validate constraint ck, cluster on ti => waits
        b: commit
        c: commit
        a resumes
        b: begin; grant insert on t to public; comment on constraint fk on t is 'key'
        a: alter table t set (fillfactor = 70), validate constraint ck, validate constraint fk => waits
        b: commit
        a resumes
        b: begin; comment on index tj is 'index'; comment on trigger tg on t is 'fired'
        a: alter table t cluster on tj, disable trigger tg => waits
        b: commit
        a resumes";
    let server = TestServer::start();
    play(&server, TABLES, script).await;
    let answers = [
        ("select reloptions, relacl[2] from pg_class where relname = 't'", "{fillfactor=70}|=ar/postgres"),
        ("select count(*) from pg_indexes where tablename = 't'", "3"),
        (
            "select indisclustered, obj_description(indexrelid) from pg_index where indexrelid = 'tj'::regclass",
            "t|index",
        ),
        ("select tgenabled, obj_description(oid, 'pg_trigger') from pg_trigger", "D|fired"),
        (
            "select convalidated, obj_description(oid, 'pg_constraint') from pg_constraint
            where conname in ('ck', 'fk') order by conname",
            "t|NULL, t|key",
        ),
    ];
    let mut server = server;
    for _ in 0..2 {
        let client = server.connect().await;
        for (query, answer) in answers {
            assert_eq!(outcome(&client, query).await, answer, "{query}");
        }
        server = server.restart();
    }
}

#[tokio::test]
async fn an_index_is_rebuilt_or_dropped_only_once_a_change_to_it_has_committed() {
    for rebuild in ["truncate t", "vacuum full t", "reindex table t", "alter table t alter id type int8"] {
        let script = format!(
            "a: begin; alter index ti rename to tj
            b: alter table t add z int; drop view v
            b: {rebuild} => waits
            a: commit
            b resumes
            b: insert into t values (5) on conflict (id) do nothing; select 'tj'::regclass => tj
            a: begin; comment on index tj is 'x'
            b: drop table t cascade => waits
            a: commit
            b resumes"
        );
        play(&TestServer::start(), TABLES, &script).await;
    }
}

#[tokio::test]
async fn schemas_routines_and_types_change_beside_a_transaction_that_uses_them() {
    let setup = "create type e as enum ('a'); create function g() returns int language sql as 'select 1'";
    let script = "a: begin; create table u (e e, n int default g())
        b: grant create on schema public to public; grant usage on type e to public; alter type e add value 'b'
        b: create or replace function g() returns int language sql as 'select 2'; alter function g cost 5
        a: insert into u values ('b') returning n => 2
        b: drop function g => waits
        a: commit
        b resumes => 2BP01";
    play(&TestServer::start(), setup, script).await;
}

#[tokio::test]
async fn dropping_an_index_concurrently_holds_nobody_up_while_it_waits() {
    let server = TestServer::start();
    let (reader, dropper, other) = (server.connect().await, server.connect().await, server.connect().await);
    run(&reader, TABLES).await;
    run(&reader, "begin; select from t").await;
    run(&dropper, "set lock_timeout = 50").await;
    assert_eq!(outcome(&dropper, "drop index concurrently ti").await, "55P03");
    run(&dropper, "reset lock_timeout").await;
    let meanwhile = async {
        let dropping = "select count(*) from pg_stat_activity where state = 'active' and query like 'drop index%'";
        until(&other, dropping, "1").await;
        for id in 2..50 {
            run(&other, &format!("insert into t values ({id})")).await;
            assert_eq!(outcome(&other, "select count(*) from pg_locks where not granted and relation > 0").await, "0");
        }
        assert_eq!(outcome(&other, "insert into t values (1)").await, "23505");
        run(&reader, "commit").await;
    };
    tokio::join!(run(&dropper, "drop index concurrently ti"), meanwhile);
    run(&other, "insert into t values (1)").await;
}

#[tokio::test]
async fn a_concurrent_index_build_keeps_its_lock_and_ignores_a_procedure_that_commits() {
    let setup = format!("{TABLES} create table other (a int)");
    let script = "g: select pg_advisory_lock(1)
        p: do $$ begin insert into t values (2); commit; insert into other values (1); perform pg_advisory_lock(1); end $$ => waits
        w: begin; insert into t values (3)
        i: create index concurrently on t (q) => waits
        v: vacuum full t => waits
        w: commit
        i resumes
        v resumes
        p waits
        g: select pg_advisory_unlock(1) => t
        p resumes
        i: select bool_and(indisvalid), count(*) from pg_index where indrelid = 't'::regclass => t|2";
    play(&TestServer::start(), &setup, script).await;
}

#[tokio::test]
async fn a_migration_keeps_its_plans_beside_other_ddl_and_rolled_back_savepoints() {
    let server = TestServer::start();
    let (migration, other) = (server.connect().await, server.connect().await);
    run(&migration, "begin; create table first (a int)").await;
    for number in 0..50 {
        run(&migration, &format!("create table t{number} (id serial primary key)")).await;
        run(&migration, "savepoint s; create table undone (a int); drop table t0; rollback to s").await;
        run(&other, &format!("create temp table work (a int); drop table work; create table o{number} (a int)")).await;
        assert_eq!(outcome(&migration, &format!("select count(*) from o{number}, t0")).await, "0");
        run(&migration, "select count(*) from first").await;
    }
    // A change that was applied again would give its table a new version, and so the statement a new plan.
    let plan = "select executions, recompilations from cottle_plans where statement = 'select count(*) from first'";
    assert_eq!(outcome(&migration, plan).await, "50|0");
    run(&migration, "commit").await;
    assert_eq!(outcome(&other, "select count(*) from pg_tables where schemaname = 'public'").await, "101");
}

/// `#` stands for one of three numbers, and `?` for one of many.
const RANDOM_STEPS: &[&str] = &[
    "alter table t add constraint f# foreign key (p) references p not valid",
    "alter table t validate constraint f#",
    "alter table t drop constraint f#",
    "comment on constraint f# on t is '?'",
    "alter table t disable trigger all",
    "alter table p enable trigger all",
    "alter table t set (fillfactor = ?)",
    "create index i# on t (p)",
    "alter table t cluster on i#",
    "alter index i# set (fillfactor = ?)",
    "comment on index i# is '?'",
    "drop index i#",
    "truncate t",
    "alter table t alter q type int8 using q + 1",
    "comment on table t is '?'",
    "create role r#",
    "grant select on t, s to r#",
    "grant r# to r#",
    "alter role r# connection limit ?",
    "drop owned by r#; drop role r#",
    "alter sequence s increment ?",
    "select last_value from s",
    "select count(*) from t",
    "analyze t",
    "create temp table w (a int); drop table w",
    "rollback to s",
];

#[tokio::test]
async fn random_ddl_from_several_sessions_ends_and_stores_what_it_showed() {
    let server = TestServer::start();
    run(&server.connect().await, &format!("{TABLES} drop view v")).await;
    let session = async |seed: u64| {
        let (client, mut random) = (server.connect().await, fastrand::Rng::with_seed(seed));
        for _ in 0..500 {
            run(&client, "begin; set local synchronous_commit = off; savepoint s").await;
            for _ in 0..random.usize(1..4) {
                let step = RANDOM_STEPS[random.usize(..RANDOM_STEPS.len())];
                let fill = |character: char| match character {
                    '#' => random.u8(..3).to_string(),
                    '?' => random.u8(10..100).to_string(),
                    other => other.into(),
                };
                let sql: String = step.chars().map(fill).collect();
                if let Err(error) = client.batch_execute(&sql).await {
                    assert!(error.code().is_some_and(|code| !code.code().starts_with("XX")), "{sql}: {error:?}");
                    run(&client, "rollback to s").await;
                }
            }
            assert!(["", "0LP01", "40P01", "42704"].contains(&&*outcome(&client, "commit").await));
        }
    };
    futures_util::future::join_all((0..5).map(session)).await;
    let definitions = "select relname, relacl, reloptions from pg_class where relnamespace = 2200 order by oid;
        select conname, convalidated from pg_constraint where connamespace = 2200 order by oid;
        select objoid, description from pg_description where objoid >= 16384 order by 1;
        select indexrelid from pg_index where indisclustered order by 1; select seqincrement from pg_sequence;
        select rolname, rolconnlimit from pg_roles order by oid; select * from pg_auth_members order by oid";
    let shown = outcome(&server.connect().await, definitions).await;
    assert!(shown.starts_with("p|"), "{shown}");
    assert_eq!(outcome(&server.restart().connect().await, definitions).await, shown);
}
