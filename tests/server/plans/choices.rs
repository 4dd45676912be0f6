//! The optimizer's choices, read from EXPLAIN on a database whose selectivities are known.

use tokio_postgres::Client;

use crate::harness::{TestServer, outcome, run};

/// `sale` has 20,000 rows. `a` and `b` each select a hundredth of them, independently; `kind` is 0 in 99% of them.
const DATABASE: &str = "
    create table region (id int primary key, name text);
    insert into region select i, 'region ' || i from generate_series(0, 9) i;
    create table shop (id int primary key, region int not null, name text);
    insert into shop select i, i % 10, 'shop ' || i from generate_series(0, 999) i;
    create table sale (id int primary key, shop int not null, day int, a int, b int, kind int, code text, note text);
    insert into sale
    select i, i * 7 % 1000, i % 365, i % 101, i % 103, case when i % 100 = 0 then i end, 'c' || i, repeat('x', 100)
    from generate_series(1, 20000) i;
    update sale set kind = 0 where kind is null;
    create index by_shop_day on sale (shop, day);
    create index by_a on sale (a);
    create index by_b on sale (b);
    create index by_kind on sale (kind);
    create index by_code on sale (code) include (day);
    create index by_upper on sale (upper(code));
    create index first_days on sale (day) where day < 3;
    create view north as select * from shop where region = 1";

pub async fn database(server: &TestServer) -> Client {
    let client = server.connect().await;
    run(&client, DATABASE).await;
    client
}

async fn plan(client: &Client, query: &str) -> String {
    outcome(client, &format!("explain (costs off) {query}")).await
}

/// Each plan has the given parts in that order, and none of those marked with `!`.
pub async fn expect(client: &Client, cases: &[(&str, &[&str])]) {
    let mut faults = Vec::new();
    for (query, parts) in cases {
        let plan = plan(client, query).await;
        let mut rest = &plan[..];
        let holds = |part: &&str| match part.strip_prefix('!') {
            Some(absent) => !plan.contains(absent),
            None => rest.split_once(part).map(|(_, after)| rest = after).is_some(),
        };
        if !parts.iter().all(holds) {
            faults.push(format!("{query}\nwanted {parts:?} in\n{}", plan.replace(",  ", "\n ")));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

#[tokio::test]
async fn access_paths_follow_selectivity() {
    let server = TestServer::start();
    let cases: &[(&str, &[&str])] = &[
        ("select * from sale where id = 5", &["Index Scan using sale_pkey"]),
        ("select * from sale where id > 100", &["Seq Scan"]),
        ("select * from sale where kind = 0", &["Seq Scan"]),
        ("select * from sale where kind = 500", &["by_kind"]),
        ("select * from sale where shop = 3 and day between 5 and 90", &["by_shop_day", "(day >= 5)", "!Filter"]),
        ("select * from sale where id in (1, 50, 900)", &["sale_pkey", "= ANY", "!Filter"]),
        ("select * from sale where id < 5 or id > 19995", &["sale_pkey", "(id < 5) OR (id > 19995)"]),
        ("select * from sale where code like 'c1234%'", &["by_code", "code >= 'c1234'", "code < 'c1235'"]),
        ("select * from sale where (shop, day) > (998, 100)", &["by_shop_day", "(shop > 998) OR"]),
        ("select code, day from sale where code = 'c7'", &["Index Only Scan using by_code"]),
        ("select * from sale where upper(code) = 'C7'", &["by_upper"]),
        ("select * from sale where day = 1", &["first_days"]),
        ("select * from sale where day = 4", &["Seq Scan"]),
        ("select * from sale where a = 1 and b = 2", &["BitmapAnd", "by_a", "!Seq Scan"]),
        ("select * from sale where a = 1 or code = 'c7'", &["BitmapOr", "by_a", "by_code"]),
        ("select min(id), max(code) from sale", &["Limit", "sale_pkey", "Limit", "Backward using by_code"]),
    ];
    expect(&database(&server).await, cases).await;
}

#[tokio::test]
async fn cluster_makes_a_wide_range_worth_its_index() {
    let server = TestServer::start();
    let client = database(&server).await;
    let query = "select * from sale where a < 15";
    expect(&client, &[(query, &["!Index Scan using"])]).await;
    run(&client, "cluster sale using by_a").await;
    assert_eq!(outcome(&client, "select correlation > 0.99 from pg_stats where attname = 'a'").await, "t");
    expect(&client, &[(query, &["by_a", "!Seq Scan"])]).await;
}

#[tokio::test]
async fn known_orders_spare_sorts() {
    let server = TestServer::start();
    let cases: &[(&str, &[&str])] = &[
        ("select * from sale order by id desc limit 5", &["Index Scan Backward using sale_pkey", "!Sort"]),
        ("select * from sale where shop = 3 order by day limit 5", &["by_shop_day", "!Sort"]),
        ("select * from sale order by note limit 5", &["Limit", "Sort", "Seq Scan"]),
        ("select shop, count(*) from sale group by shop order by shop limit 5", &["GroupAggregate", "!Sort"]),
        ("select * from sale order by shop, note limit 5", &["Incremental Sort", "Presorted Key: shop", "by_shop_day"]),
        ("select * from sale order by upper(code) desc limit 5", &["Backward using by_upper", "!Sort"]),
        ("select note, count(*) from sale group by note", &["HashAggregate"]),
        ("select * from sale order by id desc nulls last limit 5", &["Backward using sale_pkey", "!Sort"]),
        ("select id, row_number() over (order by id) from sale limit 5", &["WindowAgg", "sale_pkey", "!Sort"]),
        (
            "select * from (select rank() over (order by note) r from sale) s where r < 4",
            &["WindowAgg", "Limit", "Sort"],
        ),
        (
            "select * from (select id, note from sale union all select id, name from shop) u order by id desc limit 5",
            &["Merge Append", "Backward using sale_pkey", "Backward using shop_pkey", "!Seq Scan"],
        ),
        ("select * from sale s join shop p on p.id = s.shop order by s.id limit 5", &["Nested Loop", "!Sort"]),
        ("select s.id from sale s join sale t on t.id = s.id order by t.id", &["Merge Join", "!Sort"]),
    ];
    let client = database(&server).await;
    expect(&client, cases).await;
    let windows =
        "select rank() over (partition by a order by note), count(*) over (partition by a) from sale order by a";
    assert_eq!(plan(&client, windows).await.matches("Sort Key").count(), 1);
}

#[tokio::test]
async fn joins_start_from_the_selective_side() {
    let server = TestServer::start();
    let all = "select count(note) from sale s, shop p, region r where s.shop = p.id and p.region = r.id";
    let (one_sale, one_shop) = (format!("{all} and s.id = 7"), format!("{all} and p.name = 'shop 7'"));
    let cases: &[(&str, &[&str])] = &[
        (all, &["Hash Join", "Seq Scan on sale", "Hash", "shop", "region"]),
        (&one_sale, &["sale_pkey", "shop_pkey", "!Seq Scan on s"]),
        (&one_shop, &["Nested Loop", "Seq Scan on shop", "by_shop_day"]),
        ("select * from region r left join sale s on s.note = r.name", &["Hash Right Join"]),
        (
            "select * from shop p left join sale s on s.shop = p.id where p.id = 1",
            &["Nested Loop Left Join", "by_shop_day"],
        ),
        ("select s.* from sale s left join shop p on p.id = s.shop", &["!Join", "!Loop"]),
        ("select * from shop p left join sale s on s.shop = p.id where s.day > 1", &["!Left", "!Right"]),
        ("select * from shop a join region b on a.id < b.id", &["Nested Loop"]),
        (
            "select * from region r where exists (select from sale where shop = r.id)",
            &["Nested Loop Semi", "by_shop_day"],
        ),
        ("select * from region r where not exists (select from sale where note = r.name)", &["Hash Right Anti Join"]),
        ("select * from shop p where exists (select from sale where note > p.name)", &["Hash Semi Join"]),
        (
            "select s.id, t.day from sale s left join sale t on t.id = s.id and t.a > 5 order by s.id limit 9000",
            &["Merge Left Join", "!Sort"],
        ),
        (
            "with recursive r (n) as (select 1 union all select day from r join sale on day + 1 = n) table r",
            &["Hash Join", "WorkTable Scan", "Hash", "Seq Scan on sale"],
        ),
    ];
    expect(&database(&server).await, cases).await;
}

#[tokio::test]
async fn rewrites_widen_the_choice() {
    let server = TestServer::start();
    let cases: &[(&str, &[&str])] = &[
        ("select * from north where id = 11", &["shop_pkey"]),
        ("with s as (select * from sale) select * from s where id = 1", &["sale_pkey", "!CTE"]),
        ("with s as materialized (select * from sale) select * from s where id = 1", &["CTE Scan"]),
        ("select * from shop p where exists (select from sale where note = p.name)", &["Semi Join", "!SubPlan"]),
        ("select * from shop p where not exists (select from sale where note = p.name)", &["Anti Join", "!SubPlan"]),
        ("select * from shop where id not in (select shop from sale)", &["Anti Join"]),
        ("select * from shop where id not in (select day from sale)", &["hashed SubPlan"]),
        ("select (select sum(a) from sale where note = p.name) from shop p", &["Join", "HashAggregate", "!SubPlan"]),
        ("select (select sum(a) from sale where shop = p.id) from shop p where id = 1", &["by_shop_day", "!Seq Scan"]),
        ("select * from (select shop, count(note) from sale group by shop) g where shop = 1", &["by_shop_day"]),
        ("select * from shop p where id < 900 or exists (select from sale where note = p.name)", &["Join", "!SubPlan"]),
        ("select exists (select from sale where shop = p.id) from shop p", &["SubPlan", "by_shop_day"]),
        ("select distinct kind from sale where kind = 0", &["Limit"]),
        (
            "select * from (select id from sale union all select id from shop) u where id = 3",
            &["sale_pkey", "shop_pkey"],
        ),
        ("select * from sale s, sale t where s.id = t.id and t.id = 9", &["(id = 9)", "(id = 9)"]),
        ("select * from sale where (id = 1 and day = 5) or (id = 1 and note = '')", &["Index Cond: (id = 1)"]),
        ("select * from sale where id = 2 * 3 + 1", &["(id = 7)"]),
        ("select * from sale where 1 > 2", &["One-Time Filter: false", "!Scan"]),
        ("select code from (select *, md5(note) from sale) s where code < 'c100'", &["Index Only Scan"]),
    ];
    expect(&database(&server).await, cases).await;
}

#[tokio::test]
async fn settings_turn_methods_off() {
    let server = TestServer::start();
    let client = database(&server).await;
    let join = "select * from sale s join shop p on s.note = p.name";
    for (settings, query, part) in [
        ("enable_indexscan enable_bitmapscan", "select * from sale where id = 1", "Seq Scan"),
        ("enable_indexscan", "select * from sale where id = 1", "Bitmap Heap Scan"),
        ("enable_indexonlyscan", "select id from sale where id = 1", "Index Scan"),
        ("enable_seqscan", "select * from sale where id > 1", "sale_pkey"),
        ("enable_hashjoin", join, "Merge Join"),
        ("enable_hashjoin enable_mergejoin", join, "Nested Loop"),
        ("enable_nestloop", "select * from sale s join shop p on s.shop = p.id where s.id = 1", "Join"),
        ("enable_hashagg", "select distinct note from sale", "GroupAggregate"),
        ("enable_sort", "select * from sale order by a", "by_a"),
        ("enable_incremental_sort", "select * from sale order by shop, note limit 5", "Seq Scan"),
        ("enable_tidscan", "select * from sale where ctid = '(0,1)'", "Seq Scan"),
    ] {
        run(
            &client,
            &settings.split(' ').fold("reset all;".into(), |sql: String, name| sql + "set " + name + " = off;"),
        )
        .await;
        expect(&client, &[(query, &[part])]).await;
    }
}

#[tokio::test]
async fn statistics_follow_the_data_by_themselves() {
    let server = TestServer::start();
    let client = database(&server).await;
    let shown = "select n_distinct, most_common_vals[1] from pg_stats where tablename = 'sale' and attname = 'kind'";
    let query = "select max(note) from sale where kind = 1";
    expect(&client, &[(query, &["by_kind"])]).await;
    assert_eq!(outcome(&client, shown).await, "201|0");
    run(&client, query).await;
    run(&client, "update sale set kind = 1").await;
    run(&client, query).await;
    assert_eq!(outcome(&client, shown).await, "1|1");
    let cached = "select recompiled_because, uses_indexes from cottle_plans where statement like 'select max(note)%'";
    assert_eq!(outcome(&client, cached).await, "many of a table's rows changed|{}");
    run(&client, "update sale set kind = 2 where id < 1000; update statistics sale").await;
    let server = server.restart();
    assert_eq!(outcome(&server.connect().await, shown).await, "2|1");
}

#[tokio::test]
async fn a_statement_has_a_plan_for_each_selectivity_class() {
    let server = TestServer::start();
    let client = database(&server).await;
    run(&client, "prepare skewed as select * from sale where kind = $1").await;
    run(&client, "prepare ranged as select * from sale where id between $1 and $2").await;
    run(&client, "prepare prefixed as select * from sale where code like $1").await;
    run(&client, "prepare optional (int) as select * from sale where $1 is null or id = $1").await;
    let cases: &[(&str, &[&str])] = &[
        ("execute skewed(0)", &["Seq Scan"]),
        ("execute skewed(100)", &["by_kind"]),
        ("execute prefixed('c1234%')", &["by_code"]),
        ("execute prefixed('%1234')", &["Seq Scan"]),
        ("execute optional(1)", &["sale_pkey"]),
        ("execute optional(null)", &["Seq Scan", "!Filter"]),
        ("execute ranged(1, 19000)", &["Seq Scan"]),
        ("execute ranged(500, 510)", &["sale_pkey"]),
    ];
    expect(&client, cases).await;
    for (kind, count) in [(0, "19800"), (100, "1"), (200, "1"), (0, "19800")] {
        assert_eq!(outcome(&client, &format!("select count(note) from sale where kind = {kind}")).await, count);
    }
    let cached =
        "select executions, variants, uses_indexes from cottle_plans where statement like 'select count(note)%'";
    assert_eq!(outcome(&client, cached).await, "4|2|{by_kind}");
}

#[tokio::test]
async fn explain_analyze_tells_what_happened() {
    let server = TestServer::start();
    let client = database(&server).await;
    let analyzed = async |query: &str| outcome(&client, &format!("explain (analyze, timing off) {query}")).await;
    let filtered = analyzed("select * from shop where name like '%7'").await;
    for part in
        ["(actual rows=100.00 loops=1)", "Rows Removed by Filter: 900", "Buffers: shared hit=", "Execution Time"]
    {
        assert!(filtered.contains(part), "{filtered}");
    }
    run(&client, "set work_mem = '64kB'").await;
    assert!(outcome(&client, "explain (settings) select 1").await.contains("Settings: work_mem = '64kB'"));
    for query in [
        "select * from sale order by note, a",
        "select code || note, count(*) from sale group by 1",
        "select * from sale s join sale t on s.code || 'x' = t.code || 'x'",
        "select *, count(*) over () from sale",
        "select code from sale except select note from sale",
    ] {
        assert!(analyzed(query).await.contains("Disk Usage"), "{query}");
    }
    let json = outcome(&client, "explain (analyze, format json) delete from region where id > 7").await;
    let read = format!(
        "select j #>> '{{0,Plan,Operation}}', j #>> '{{0,Plan,Plans,0,Actual Rows}}' from cast($${json}$$ as json) j"
    );
    assert_eq!(outcome(&client, &read).await, "Delete|2.00");
    assert_eq!(outcome(&client, "select count(*) from region").await, "8");
}

#[tokio::test]
async fn explain_writes_yaml_and_xml() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table t (a text)").await;
    let explain = async |format: &str| {
        outcome(&client, &format!("explain (costs off, format {format}) select * from t where a < '\"&' order by a"))
            .await
    };
    let yaml = [
        "- Plan: ",
        "    Node Type: \"Sort\"",
        "    Sort Key: ",
        "      - \"a\"",
        "    Plans: ",
        "      - Node Type: \"Seq Scan\"",
        "        Parent Relationship: \"Outer\"",
        "        Relation Name: \"t\"",
        "        Alias: \"t\"",
        r#"        Filter: "(a < '\"&'::text)""#,
    ];
    assert_eq!(explain("yaml").await, yaml.join("\n"));
    let xml: String = explain("xml").await.lines().skip(1).map(str::trim).collect();
    assert_eq!(
        xml,
        "<Query><Plan><Node-Type>Sort</Node-Type><Sort-Key><Item>a</Item></Sort-Key><Plans><Plan>\
         <Node-Type>Seq Scan</Node-Type><Parent-Relationship>Outer</Parent-Relationship><Relation-Name>t</Relation-Name>\
         <Alias>t</Alias><Filter>(a &lt; '\"&amp;'::text)</Filter></Plan></Plans></Plan></Query></explain>"
    );
}

#[tokio::test]
async fn a_system_sample_reads_only_its_pages() {
    let server = TestServer::start();
    let client = database(&server).await;
    let pages = async |method: &str| {
        let plan =
            outcome(&client, &format!("explain analyze select from sale tablesample {method} (5) repeatable (1)"))
                .await;
        plan.split("hit=").nth(1).unwrap().split(',').next().unwrap().parse::<u32>().unwrap()
    };
    assert!(pages("system").await * 10 < pages("bernoulli").await);
}

#[tokio::test]
async fn long_lists_run_and_deep_nesting_is_refused() {
    let server = TestServer::start();
    let client = server.connect().await;
    let list =
        |count: usize, between: &str, item: fn(usize) -> String| (0..count).map(item).collect::<Vec<_>>().join(between);
    let numbers = "select count(*) from generate_series(1, 100) i where";
    for query in [
        format!("{numbers} i in ({})", list(50_000, ",", |number| number.to_string())),
        format!("{numbers} i in (values {})", list(100_000, ",", |number| format!("({number})"))),
        format!("{numbers} {}", list(5000, " or ", |number| format!("(i = {number} and i < {number} + 1)"))),
    ] {
        assert_eq!(outcome(&client, &query).await, "100");
    }
    let with = list(20_000, ",", |number| format!("c{number} as (select {number} n)"));
    let all = format!("with {with} select max(n) from ({})", list(20_000, " union all ", |n| format!("table c{n}")));
    assert_eq!(outcome(&client, &all).await, "19999");
    assert_eq!(outcome(&client, &all.replace(" as (", " as materialized (")).await, "54001");
    for (open, close) in [("(", ")"), ("(select ", ")"), ("abs(", ")"), ("1 + ", ""), ("case when true then ", " end")]
    {
        assert_eq!(
            outcome(&client, &format!("select {}1{}", open.repeat(20_000), close.repeat(20_000))).await,
            "54001"
        );
    }
}

#[tokio::test]
async fn the_column_cache_serves_each_snapshot_its_own_rows() {
    let server = TestServer::start();
    let (a, b) = (database(&server).await, server.connect().await);
    let sum = "select sum(day), count(*) from sale";
    // After a write, one scan finds the pages quiet and the next keeps their columns.
    let is_cached = async || outcome(&a, &format!("explain analyze {sum}")).await.contains("Column Cache: 20000");
    let before = outcome(&a, sum).await;
    assert!(is_cached().await);
    run(&b, &format!("begin isolation level repeatable read; {sum}")).await;
    run(&a, "update sale set day = day + 1 where id in (1, 20000)").await;
    let after = outcome(&a, sum).await;
    assert_ne!(before, after);
    for _ in 0..3 {
        assert_eq!((outcome(&a, sum).await, outcome(&b, sum).await), (after.clone(), before.clone()));
    }
    run(&b, "commit; begin; delete from sale where id = 10000").await;
    for _ in 0..3 {
        assert_eq!(outcome(&a, sum).await, after);
        assert!(outcome(&b, sum).await.ends_with("|19999"));
    }
    run(&b, "rollback").await;
    assert_eq!(outcome(&a, sum).await, after);
    assert!(is_cached().await);
    // A snapshot that is taken between a commit and its sync must not hold back the later ones.
    for _ in 0..20 {
        let write = run(&a, "update sale set day = day + 1 where id = 1");
        tokio::join!(write, async {
            for _ in 0..5 {
                run(&b, "table region").await;
            }
        });
        run(&a, sum).await;
        assert!(is_cached().await);
    }
}

#[tokio::test]
async fn estimates_allow_for_clustered_and_dependent_columns() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table line as select i / 5 head, i % 50 city, i % 1000 zip, i * sign(i % 10) as owner from generate_series(0, 99999) i")
        .await;
    run(&client, "create index on line (city, zip)").await;
    for (query, rows) in [
        ("select * from line where head = 7", 5.0),
        ("select * from line where city = 3 and zip = 53", 100.0),
        ("select distinct city, zip from line", 1000.0),
        ("select distinct owner from line", 90_000.0),
        ("select * from line where head between 100 and 1099", 5000.0),
        ("select * from line a join line b using (owner)", 1e8),
    ] {
        let plan = outcome(&client, &format!("explain {query}")).await;
        let estimate: f64 = plan.split("rows=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
        assert!((0.7..1.4).contains(&(estimate / rows)), "{plan}");
    }
}

#[tokio::test]
async fn a_hash_join_holds_the_side_with_fewer_bytes() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table wide as select i, lpad(i::text, 500) s from generate_series(1, 2000) i").await;
    run(&client, "create table slim as select i, i::text s from generate_series(1, 3000) i").await;
    let query = "select wide.s, slim.s from wide join slim using (i)";
    expect(&client, &[(query, &["Hash Join", "on wide", "Hash", "on slim"])]).await;
    assert!(outcome(&client, &format!("explain {query}")).await.contains("rows=2000 width=506"));
}
