//! Rewrites that change no answer, and so show only in plans.

use super::choices::{database, expect};
use crate::harness::{TestServer, outcome};

#[tokio::test]
async fn conditions_and_bounds_reach_the_index() {
    let server = TestServer::start();
    let client = database(&server).await;
    let by_key: &[&str] = &["sale_pkey", "!Seq Scan"];
    let cases: &[(&str, &[&str])] = &[
        ("delete from sale where id in (select id from sale order by id limit 5 for update skip locked)", by_key),
        ("select * from (select dense_rank() over (order by id) r from sale) s where r <= 5", &["Limit"]),
        ("select * from (select count(*) over (order by id) n from sale) s where n <= 5", &["Limit"]),
        ("select id, count(*) from sale group by id, rollup (kind) having id = 5", by_key),
        ("select * from sale a full join sale b using (id) where id = 5", by_key),
        ("select * from sale where (id = 5) = true", by_key),
        ("select * from sale where id < any (array[3, 5])", by_key),
        ("select * from sale s where (row(s.kind, s.id)).f2 = 5", by_key),
        ("select max(id) from (select id from sale union all select id from sale) u", by_key),
        ("with c as materialized (select * from sale order by id) select * from c order by id limit 5", &["!Sort"]),
        ("select s.id from sale s left join (select kind from sale group by 1) g using (kind)", &["!Join"]),
        ("select from sale a join sale b on date '2000-01-01' + a.id = to_timestamp(b.id)", &["!Nested Loop"]),
    ];
    expect(&client, cases).await;
}

#[tokio::test]
async fn an_index_gives_an_aggregate_its_order() {
    let server = TestServer::start();
    let client = database(&server).await;
    let cases: &[(&str, &[&str])] = &[
        ("select array_agg(day order by day desc) from sale group by shop order by shop desc", &["Backward"]),
        ("select array_agg(id order by id desc) from sale", &["Backward using sale_pkey"]),
        ("select array_agg(note order by note) from sale", &["Seq Scan"]),
    ];
    expect(&client, cases).await;
}

#[tokio::test]
async fn a_first_page_probes_for_the_few_rows_that_reach_a_join() {
    let server = TestServer::start();
    let client = database(&server).await;
    let query =
        "select id from shop where region = 1 and exists (select from sale where shop = shop.id and note > name)
        order by id limit 5";
    expect(&client, &[(query, &["Nested Loop Semi Join"])]).await;
}

#[tokio::test]
async fn an_exists_that_runs_often_is_hashed() {
    let server = TestServer::start();
    let client = database(&server).await;
    let page = |rows: u32| {
        format!(
            "explain (analyze, costs off, timing off)
            select exists (select from sale where id = shop.id and a = 5) from shop order by id limit {rows}"
        )
    };
    let short = outcome(&client, &page(3)).await;
    assert!(short.contains("loops=3)") && short.contains("never executed"), "{short}");
    let long = outcome(&client, &page(1000)).await;
    let (_, probes) = long.split_once("sale_pkey").unwrap();
    let (_, hashed) = long.split_once("SubPlan 2").unwrap();
    assert!(!probes.contains("loops=1000)") && hashed.contains("loops=1)"), "{long}");
}

#[tokio::test]
async fn a_lateral_query_runs_about_once_for_each_value() {
    let server = TestServer::start();
    let client = database(&server).await;
    let query = "explain (analyze, costs off, timing off) select count(t.id)
        from shop, lateral (select id from sale where id > region order by -id limit 1) t";
    // The first sixteen runs are not kept, and there are ten regions.
    let plan = outcome(&client, query).await;
    assert!(plan.contains("Sort (actual rows=1.00 loops=26)"), "{plan}");
}
