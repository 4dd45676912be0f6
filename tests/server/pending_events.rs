//! Events that wait for the end of a statement or a transaction, and transition tables, take bounded memory.

use crate::harness::{TestServer, outcome, run};
use crate::large_values::small_server;

#[tokio::test]
async fn more_rows_than_fit_in_memory_wait_for_their_triggers() {
    let (client, _process, _data) = small_server(
        "create table wide as select i id, 0 n, repeat('x', 7000) pad from generate_series(1, 9000) i;
        create sequence fired;
        create table total (rows bigint, bytes bigint);
        create function one() returns trigger language plpgsql as $$ begin
            if nextval('fired') % 9000 <> new.id % 9000 or new.n <> old.n + 1 then raise 'out of order'; end if;
            return null; end $$;
        create function every() returns trigger language plpgsql as $$ begin
            insert into total select count(*), sum(octet_length(o.pad)) from o join n using (id) where n.n = o.n + 1;
            return null; end $$;
        create trigger one after update on wide for each row execute function one();
        create constraint trigger later after update on wide initially deferred for each row execute function one();
        create trigger every after update on wide referencing old table o new table n execute function every()",
    )
    .await;
    run(&client, "update wide set n = n + 1").await;
    assert_eq!(outcome(&client, "select last_value, total.* from fired, total").await, "18000|9000|63000000");
}

#[tokio::test]
async fn events_on_disk_follow_savepoints_and_set_constraints() {
    let server = TestServer::with(&[("work_mem", "64kB")]);
    let client = server.connect().await;
    run(
        &client,
        "create table parent (id text primary key);
        create table child (parent text references parent initially deferred, place int unique initially deferred)",
    )
    .await;
    let children = |from: u32, to: u32| {
        format!("insert into child select lpad(i::text, 200), i from generate_series({from}, {to}) i")
    };
    let parents = |to: u32| {
        format!("insert into parent select lpad(i::text, 200) from generate_series(1, {to}) i on conflict do nothing")
    };
    for (sql, expected) in [
        (format!("begin; {}; savepoint a; {}; rollback to a", children(1, 1500), children(1501, 3000)), ""),
        ("truncate child".into(), "55006"),
        (format!("rollback to a; {}; set constraints all immediate", parents(1499)), "23503"),
        (format!("rollback to a; {}; set constraints all immediate; alter table child add z int", parents(1500)), ""),
        // The events are pending again, and their parents are gone.
        ("rollback to a; commit".into(), "23503"),
        (format!("begin; {}; {}; {}; commit", children(1, 1500), parents(1500), children(1, 1500)), "23505"),
        (format!("begin; {}; {}; {}", children(1, 1500), parents(1500), children(1, 1500)), ""),
        ("delete from child a using child b where a.place = b.place and a.ctid > b.ctid; commit".into(), ""),
        ("select count(*) from child".into(), "1500"),
    ] {
        assert_eq!(outcome(&client, &sql).await, expected, "{sql}");
    }
}
