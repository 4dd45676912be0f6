//! A statement that deletes many rows, beside other transactions. It marks its index entries only at its end.

use crate::harness::TestServer;
use crate::lockstep::play;

/// `held` stands still at row 5000 while session `h` has an advisory lock. It claims to be stable, so that the rows still
/// go in batches.
const SETUP: &str = "create table t (id int primary key, k int unique deferrable, v int);
    insert into t select i, i, 0 from generate_series(1, 6000) i;
    create function held(id int) returns boolean stable language plpgsql as
        $$ begin if id = 5000 then perform pg_advisory_xact_lock(1); end if; return true; end $$";

const MIDWAY: &str = "h: select pg_advisory_lock(1)
    d: begin; delete from t where held(id) and id < 6000 => waits";

const GO_ON: &str = "h: select pg_advisory_unlock(1)
    d ends";

#[tokio::test]
async fn whoever_wants_a_deleted_rows_key_waits_for_the_deleter() {
    let server = TestServer::start();
    for (insert, after_rollback) in [
        ("insert into t values (7, -1) returning 1", "23505"),
        ("insert into t values (-1, 7) returning 1", "23505"),
        ("insert into t values (7, -1) on conflict (id) do nothing returning 1", ""),
        ("update t set id = 7 where id = 6000 returning 1", "23505"),
    ] {
        for (end, outcome) in [("commit", "1"), ("rollback", after_rollback)] {
            let script = format!("{MIDWAY}\n w: {insert} => waits\n {GO_ON}\n d: {end}\n w resumes => {outcome}");
            play(&server, SETUP, &script).await;
        }
    }
}

#[tokio::test]
async fn a_serializable_reader_of_a_deleted_row_waits_with_no_deadlock() {
    let script = format!(
        "{MIDWAY}
        r: begin isolation level serializable; select v from t where id = 7 => waits
        {GO_ON}
        d: commit
        r resumes =>
        r: commit"
    );
    play(&TestServer::start(), SETUP, &script).await;
}

#[tokio::test]
async fn the_deleter_waits_for_a_serializable_reader_of_the_index_alone() {
    let script =
        "r: begin isolation level serializable; set local enable_seqscan = off; set local enable_bitmapscan = off
        r: select count(id) from t where id between 100 and 109 => 10
        d: delete from t => waits
        r: select count(id) from t where id between 100 and 109 => 10
        r: commit
        d ends
        r: select count(*) from t => 0";
    play(&TestServer::start(), SETUP, script).await;
}

#[tokio::test]
async fn rows_that_others_have_locked_or_changed_are_waited_for_and_rechecked() {
    let script = "o: begin isolation level repeatable read; select count(*) from t => 6000
        a: begin; update t set v = 1 where id = 50; update t set k = -1 where id = 51; delete from t where id = 52
        b: begin; select from t where id = 3000 for key share
        d: with gone as (delete from t where v = 0 returning 1) select count(*) from gone => waits
        a: commit
        d waits
        b: commit
        d resumes => 5998
        d: set enable_seqscan = off; select k from t where k < 9000 => 50
        o: select sum(k) from t => 18003000
        o: set enable_seqscan = off; select count(k) from t where k between 1 and 4000 => 4000
        o: delete from t where id < 40 => 40001";
    play(&TestServer::start(), SETUP, script).await;
}

#[tokio::test]
async fn a_cascade_of_many_keys_notices_a_child_that_its_snapshot_lacks() {
    let setup = "create table p (id int primary key); insert into p select generate_series(1, 100);
        create table c (p int references p on delete cascade); insert into c select generate_series(1, 100)";
    let server = TestServer::start();
    for (level, outcome) in [("repeatable read", "40001"), ("read committed", "0"), ("serializable", "0")] {
        let script = format!(
            "d: begin isolation level {level}; select 1
            w: insert into c values (70)
            d: delete from p; select count(*) from c => {outcome}
            d: rollback"
        );
        play(&server, setup, &script).await;
    }
}
