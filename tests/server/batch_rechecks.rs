//! A statement that has to recheck every one of its rows reads its subqueries a fixed number of times.

use crate::harness::{TestServer, outcome};
use crate::lockstep::play;

const TABLES: &str = "drop table if exists product, feed, shelf;
    create table product (id text primary key, stock int);
    insert into product select generate_series(1, 200), 0;
    create table shelf as select id from product;
    create table feed as select i::text id, i % 2 * 5 delta from generate_series(1, 3000) i;
    analyze product, feed, shelf";

#[tokio::test]
async fn a_subquery_is_not_read_again_for_each_row() {
    let server = TestServer::with(&[("work_mem", "64kB")]);
    let observer = server.connect().await;
    let update =
        |rest: &str| format!("with u as (update product p set stock = 9 {rest} returning 1) select count(*) from u");
    for (sql, rows) in [
        (update("where id in (select id from feed)"), 200),
        (update("where id in (select id from feed group by id having sum(delta) > 0)"), 100),
        (update("where exists (select from feed f where f.id = p.id and f.delta >= p.stock)"), 100),
        (update("where not exists (select from feed f where f.id = p.id and f.delta = 5 * p.stock)"), 0),
        (update("where stock <= (select sum(delta) from feed f where f.id = p.id)"), 100),
        (update("+ (select sum(delta) from feed f where f.id = p.id)"), 200),
        (update("from shelf s where s.id = p.id and s.id in (select id from feed)"), 200),
        ("select count(*) from (select from product where id in (select id from feed) for update) s".into(), 200),
    ] {
        let script = format!(
            "a: begin; update product set stock = 1
            b: {sql} => waits
            a: commit
            b resumes => {rows}"
        );
        play(&server, TABLES, &script).await;
        let scans = outcome(&observer, "select seq_scan from pg_stat_user_tables where relname = 'feed'").await;
        assert!(scans.parse::<u32>().unwrap() < 10, "{scans} scans for {sql}");
    }
}
