//! Explicit locks, deadlocks, and the ways in which a wait ends.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio_postgres::NoTls;

use crate::harness::{TestServer, outcome, run, until};
use crate::lockstep::play;

const TABLE: &str = "create table t (id int primary key, v int); insert into t values (1, 10), (2, 20), (3, 30)";

async fn check(script: &str) {
    play(&TestServer::start(), TABLE, script).await;
}

/// Each mode, with an X for each mode that it conflicts with.
async fn check_conflicts(statement: &str, modes: &[(&str, &str)]) {
    let mut script = String::new();
    for (held, conflicts) in modes {
        script += &format!("a: begin; {}\n", statement.replace("MODE", held));
        for ((wanted, _), mark) in modes.iter().zip(conflicts.chars()) {
            let expected = if mark == 'X' { "=> 55P03" } else { "" };
            script += &format!("b: begin; {} nowait {expected}\n b: rollback\n", statement.replace("MODE", wanted));
        }
        script += "a: rollback\n";
    }
    check(&script).await;
}

#[tokio::test]
async fn table_lock_modes_conflict_as_in_postgresql() {
    let modes = [
        ("access share", ".......X"),
        ("row share", "......XX"),
        ("row exclusive", "....XXXX"),
        ("share update exclusive", "...XXXXX"),
        ("share", "..XX.XXX"),
        ("share row exclusive", "..XXXXXX"),
        ("exclusive", ".XXXXXXX"),
        ("access exclusive", "XXXXXXXX"),
    ];
    check_conflicts("lock t in MODE mode", &modes).await;
}

#[tokio::test]
async fn row_lock_modes_conflict_as_in_postgresql() {
    let modes = [("key share", "...X"), ("share", "..XX"), ("no key update", ".XXX"), ("update", "XXXX")];
    check_conflicts("select v from t where id = 1 for MODE", &modes).await;
}

#[tokio::test]
async fn key_share_blocks_only_changes_of_the_key() {
    check(
        "a: begin; select v from t where id = 1 for key share => 10
        b: update t set v = 11 where id = 1
        b: begin; update t set v = 12 where id = 1
        c: select v from t where id = 1 for key share => 11
        b: update t set id = 9 where id = 1 => waits
        a: commit
        b resumes
        d: begin isolation level repeatable read; select v from t where id = 2 => 20
        a: update t set v = 21 where id = 2
        d: select v from t where id = 2 for key share => 20
        d: select v from t where id = 2 for share => 40001",
    )
    .await;
}

#[tokio::test]
async fn skip_locked_shares_out_a_queue() {
    let take = "begin; select id from t order by id limit 1 for update skip locked";
    check(&format!("a: {take} => 1\n b: {take} => 2\n c: {take} => 3\n d: {take} =>")).await;
}

#[tokio::test]
async fn for_update_gives_the_newest_version_and_of_names_the_table() {
    check(
        "a: begin; update t set v = 11 where id = 1
        b: select y.v from t x join t y on y.id = 1 where x.id = 2 for update of x => 10
        b: select v from t where id = 1 for update => waits
        a: commit
        b resumes => 11",
    )
    .await;
}

#[tokio::test]
async fn queues_are_fair() {
    check(
        "a: begin; select count(*) from t => 3
        b: begin; lock t => waits
        c: select count(*) from t => waits
        a: insert into t values (4, 40); commit
        b resumes
        c waits
        b: commit
        c resumes => 4
        a: begin; update t set v = 1 where id = 1
        b: begin; update t set v = v * 10 + 2 where id = 1 => waits
        c: update t set v = v * 10 + 3 where id = 1 returning v => waits
        a: commit
        b resumes
        c waits
        b: commit
        c resumes => 123",
    )
    .await;
}

#[tokio::test]
async fn a_writer_is_not_starved_by_later_predicate_locks() {
    check(
        "a: begin isolation level serializable; select count(*) from t where v > 50 => 0
        b: insert into t values (6, 60) => waits
        c: begin isolation level serializable; select count(*) from t where v < 15 => 1
        c: select count(*) from t where v > 55 => waits
        a: select count(*) from t where v > 56 => 0
        a: commit
        b resumes
        c resumes => 1",
    )
    .await;
}

#[tokio::test]
async fn an_idle_connection_gives_up_its_carried_locks() {
    check(
        "a: update t set v = 0
        b: select count(*) from pg_locks where relation = 't'::regclass => 0
        b: drop table t
        a: update t set v = 0 => 42P01",
    )
    .await;
}

#[tokio::test]
async fn the_youngest_of_a_cycle_across_kinds_of_lock_is_backed_out() {
    check(
        "a: create table u ()
        a: begin; update t set v = 0 where id = 1
        b: begin; select pg_advisory_xact_lock(7)
        c: begin; lock u
        c: update t set v = 0 where id = 1 => waits
        b: select count(*) from u => waits
        a: select pg_advisory_xact_lock(7) => waits
        c resumes => 40P01
        b resumes => 0
        b: commit
        a resumes",
    )
    .await;
}

#[tokio::test]
async fn a_deadlock_names_its_cycle() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&a, "begin; select pg_advisory_lock(1)").await;
    run(&b, "begin; select pg_advisory_lock(2)").await;
    let loser = async {
        let error = b.batch_execute("select pg_advisory_lock(1)").await.unwrap_err();
        run(&b, "rollback; select pg_advisory_unlock_all()").await;
        error
    };
    let ((), error) = tokio::join!(run(&a, "select pg_advisory_lock(2)"), loser);
    let cycle = "Process 2 waits for ExclusiveLock on advisory lock 1; blocked by process 1.\n\
        Process 1 waits for ExclusiveLock on advisory lock 2; blocked by process 2.";
    assert_eq!(error.as_db_error().unwrap().detail(), Some(cycle));
}

#[tokio::test]
async fn advisory_locks_count_and_outlive_transactions() {
    check(
        "a: begin; select pg_advisory_lock(1), pg_advisory_lock(1), pg_advisory_xact_lock(2); rollback
        b: select pg_try_advisory_lock(1), pg_try_advisory_lock(2), pg_try_advisory_lock(0, 1) => f|t|t
        b: select pg_advisory_lock_shared(1) => waits
        a: select pg_advisory_unlock(1) => t
        b waits
        a: select pg_advisory_unlock(1), pg_advisory_unlock(1) => t|f
        b resumes
        a: select pg_try_advisory_xact_lock_shared(1), pg_try_advisory_xact_lock(1) => t|f",
    )
    .await;
}

#[tokio::test]
async fn a_unique_check_waits_for_the_other_writer() {
    check(
        "a: begin; insert into t values (4, 40)
        b: insert into t values (4, 41) => waits
        a: commit
        b resumes => 23505
        a: begin; insert into t values (5, 50)
        b: insert into t values (5, 51) => waits
        a: rollback
        b resumes
        a: begin; delete from t where id = 1
        b: insert into t values (1, 11) => waits
        a: commit
        b resumes",
    )
    .await;
}

#[tokio::test]
async fn rolling_back_to_a_savepoint_frees_only_later_locks() {
    check(
        "a: begin; update t set v = 11 where id = 1; savepoint s; update t set v = 21 where id = 2; insert into t values (4, 40)
        b: update t set v = v + 1 where id = 1 returning v => waits
        c: update t set v = v + 1 where id = 2 returning v => waits
        d: insert into t values (4, 41) => waits
        a: select 1 / 0 => 22012
        c resumes => 21
        d resumes
        b waits
        a: select 1 => 25P02
        a: rollback to s; commit
        b resumes => 12",
    )
    .await;
}

#[tokio::test]
async fn ddl_is_invisible_until_it_commits() {
    check(
        "a: begin; create table u (x int); insert into u values (1)
        b: select x from u => 42P01
        b: create table u () => waits
        a: commit
        b resumes => 42P07
        a: begin; drop table u
        b: select x from u => waits
        a: rollback
        b resumes => 1",
    )
    .await;
}

#[tokio::test]
async fn an_old_snapshot_does_not_use_a_newer_index() {
    check(
        "a: begin isolation level repeatable read; set local enable_seqscan = off; select 1
        b: update t set v = 0; create index on t (v)
        a: select id from t where v = 20 => 2",
    )
    .await;
}

#[tokio::test]
async fn many_share_locks_escalate() {
    check(
        "a: insert into t select i, i from generate_series(4, 9000) i
        a: begin isolation level serializable; set local enable_seqscan = off; select count(v) from t where id < 6000 => 5999
        b: select count(*) < 5000 from pg_locks => t
        b: update t set v = 0 where id = 5999 => waits
        a: commit
        b resumes",
    )
    .await;
}

#[tokio::test]
async fn timeouts_end_waits_and_sessions() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&a, TABLE).await;
    run(&a, "begin; delete from t").await;
    assert_eq!(outcome(&b, "set lock_timeout = 1; delete from t").await, "55P03");
    assert_eq!(outcome(&b, "set statement_timeout = 50; delete from t").await, "57014");
    assert_eq!(
        outcome(&b, "set statement_timeout = 50; select count(*) from generate_series(1, 1e15::int8)").await,
        "57014"
    );
    run(&a, "set idle_in_transaction_session_timeout = 1").await;
    assert_eq!(outcome(&b, "delete from t returning id").await, "1, 2, 3");
    assert_eq!(outcome(&a, "select 1").await.replace("25P03", "closed"), "closed");
}

#[tokio::test]
async fn signals_end_waits() {
    let waiter = "(select pid from pg_stat_activity where wait_event_type = 'Lock')";
    check(&format!(
        "a: begin; delete from t
        b: delete from t => waits
        a: select pg_isolation_test_session_is_blocked({waiter}, array[pg_backend_pid()]) => t
        a: select locktype, relation::regclass, granted from pg_locks where not granted => tuple|t|f
        a: select pg_cancel_backend({waiter}) => t
        b ends => 57014
        b: delete from t => waits
        a: select pg_terminate_backend({waiter}) => t
        b ends => 57P01"
    ))
    .await;
}

#[tokio::test]
async fn a_lost_connection_stops_waiting_and_rolls_back() {
    let server = TestServer::start();
    let a = server.connect().await;
    run(&a, TABLE).await;
    run(&a, "begin; delete from t where id = 1").await;
    let (b, connection) = tokio_postgres::connect(&server.server.url(), NoTls).await.unwrap();
    let connection = tokio::spawn(connection);
    tokio::spawn(async move { outcome(&b, "begin; delete from t where id = 2; delete from t where id = 1").await });
    until(&a, "select count(*) from pg_locks where not granted", "1").await;
    connection.abort();
    until(&a, "select count(*) from pg_stat_activity", "1").await;
    assert_eq!(outcome(&a, "delete from t returning id").await, "2, 3");
}

#[tokio::test]
async fn a_crowd_of_waiters_and_long_scans_do_not_hold_up_a_newcomer() {
    let server = TestServer::start();
    let holder = server.connect().await;
    run(&holder, TABLE).await;
    run(&holder, "create table big as select i from generate_series(1, 20000) i").await;
    run(&holder, "begin; update t set v = 0 where id = 1").await;
    let (mut tasks, mut tokens) = (Vec::new(), Vec::new());
    for number in 0..502 {
        let client = Arc::new(server.connect().await);
        let endless = "select count(*) from big a, big b, big c where a.i + b.i + c.i < 0";
        let sql = if number < 500 { "update t set v = v + 1 where id = 1" } else { endless };
        tokens.push(client.cancel_token());
        tasks.push(tokio::spawn(async move { outcome(&client, sql).await }));
    }
    until(&holder, "select count(*) from pg_locks where not granted", "500").await;
    until(&holder, "select count(*) from pg_stat_activity where state = 'active' and query like '%big c%'", "3").await;
    let newcomer = server.connect().await;
    assert_eq!(outcome(&newcomer, "select 1").await, "1");
    for victim in [501, 500, 0] {
        tokens[victim].cancel_query(NoTls).await.unwrap();
        assert_eq!(tasks.remove(victim).await.unwrap(), "57014");
    }
    run(&holder, "commit").await;
    assert!(join_all(tasks).await.into_iter().all(|found| found.unwrap().is_empty()));
    assert_eq!(outcome(&newcomer, "select v from t where id = 1").await, "499");
}

#[tokio::test]
async fn a_readers_condition_narrows_what_a_subquery_locks() {
    check(
        "a: create view claim as select * from t for update skip locked
        a: begin; select v from claim where id = 2 => 20
        b: select id from claim order by id => 1, 3
        a: commit
        a: begin; update t set v = 11 where id = 1
        b: select id from (select * from t for update) x where v = 10 => waits
        a: commit
        b resumes =>",
    )
    .await;
}

#[tokio::test]
async fn merge_leaves_a_row_that_has_left_its_view() {
    check(
        "a: create view positive as select * from t where v > 0; create view small as select * from positive where 60 / v > 1
        a: begin; update t set v = 0 where id = 1
        b: merge into small using (values (1), (2)) s (id) on small.id = s.id when matched then delete \
            when not matched then insert values (s.id + 10, 5) => waits
        a: commit
        b resumes
        b: select id from t order by id => 1, 3, 11
        a: begin; update t set v = 0 where id = 3
        b: merge into small using (values (11)) s (id) on small.id = s.id when not matched by source then delete => waits
        a: commit
        b resumes
        b: select id from t order by id => 1, 3, 11",
    )
    .await;
}

#[tokio::test]
async fn do_nothing_refuses_a_conflict_with_a_version_that_the_snapshot_lacks() {
    check(
        "a: create unique index on t (v)
        b: begin isolation level repeatable read; select 1
        a: update t set v = 11 where id = 1
        b: insert into t values (4, 20) on conflict do nothing
        b: update t set v = 31 where id = 3; insert into t values (4, 31) on conflict do nothing
        b: insert into t values (4, 11) on conflict do nothing => 40001",
    )
    .await;
}
