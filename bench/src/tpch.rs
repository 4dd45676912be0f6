//! TPC-H: loading it, and its 22 queries with the specification's validation parameters.

use std::fmt::{Display, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::SinkExt;
use tpchgen::generators::*;

use crate::install::Programs;
use crate::measure::{Run, Series, alternate, median};
use crate::report::{Comparison, Report, rounded};
use crate::server::{AMPLE, Server, rows, start_both};
use crate::{Options, Result};

pub const NAMES: [&str; 2] = ["tpch-load", "tpch-queries"];

/// Each table's name, primary key and columns.
const TABLES: [(&str, &str, &str); 8] = [
    ("region", "r_regionkey", "r_regionkey int, r_name char(25), r_comment varchar(152)"),
    ("nation", "n_nationkey", "n_nationkey int, n_name char(25), n_regionkey int, n_comment varchar(152)"),
    (
        "supplier",
        "s_suppkey",
        "s_suppkey int, s_name char(25), s_address varchar(40), s_nationkey int, s_phone char(15), \
         s_acctbal numeric(15, 2), s_comment varchar(101)",
    ),
    (
        "part",
        "p_partkey",
        "p_partkey int, p_name varchar(55), p_mfgr char(25), p_brand char(10), p_type varchar(25), p_size int, \
         p_container char(10), p_retailprice numeric(15, 2), p_comment varchar(23)",
    ),
    (
        "partsupp",
        "ps_partkey, ps_suppkey",
        "ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric(15, 2), ps_comment varchar(199)",
    ),
    (
        "customer",
        "c_custkey",
        "c_custkey int, c_name varchar(25), c_address varchar(40), c_nationkey int, c_phone char(15), \
         c_acctbal numeric(15, 2), c_mktsegment char(10), c_comment varchar(117)",
    ),
    (
        "orders",
        "o_orderkey",
        "o_orderkey int, o_custkey int, o_orderstatus char(1), o_totalprice numeric(15, 2), o_orderdate date, \
         o_orderpriority char(15), o_clerk char(15), o_shippriority int, o_comment varchar(79)",
    ),
    (
        "lineitem",
        "l_orderkey, l_linenumber",
        "l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity numeric(15, 2), \
         l_extendedprice numeric(15, 2), l_discount numeric(15, 2), l_tax numeric(15, 2), l_returnflag char(1), \
         l_linestatus char(1), l_shipdate date, l_commitdate date, l_receiptdate date, l_shipinstruct char(25), \
         l_shipmode char(10), l_comment varchar(44)",
    ),
];

const INDEXES: &str = "create index on lineitem (l_partkey, l_suppkey); create index on orders (o_custkey); create index on partsupp (ps_suppkey)";

/// For each query, its parameters and how many rows it is limited to.
const QUERIES: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15|BRASS|EUROPE", Some(100)),
    ("BUILDING|1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA|1994-01-01", None),
    ("1994-01-01|0.06|24", None),
    ("FRANCE|GERMANY", None),
    ("BRAZIL|AMERICA|ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY|0.0001", None),
    ("MAIL|SHIP|1994-01-01", None),
    ("special|requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", None),
    ("Brand#23|MED BOX", None),
    ("300", Some(100)),
    ("Brand#12|Brand#23|Brand#34|1|10|20", None),
    ("forest|1994-01-01|CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13|31|23|29|30|18|17", None),
];

pub fn query(number: usize) -> String {
    let (parameters, limit) = QUERIES[number - 1];
    let mut text = tpchgen::q_and_a::queries::query(number as i32)
        .unwrap_or_default()
        .replace("day (3)", "day")
        .replace(":s", "0");
    for (position, value) in parameters.split('|').enumerate().collect::<Vec<_>>().into_iter().rev() {
        text = text.replace(&format!(":{}", position + 1), value);
    }
    limit.map_or(text.clone(), |rows| format!("{} limit {rows}", text.trim_end().trim_end_matches(';')))
}

/// Each table's rows as COPY takes them, in pieces.
pub struct Data([Vec<Bytes>; 8]);

fn pieces(rows: impl IntoIterator<Item = impl Display>) -> Vec<Bytes> {
    let (mut pieces, mut text) = (Vec::new(), String::new());
    for row in rows {
        _ = write!(text, "{row}");
        text.pop();
        text.push('\n');
        pieces.extend((text.len() > 64 << 10).then(|| Bytes::from(std::mem::take(&mut text))));
    }
    pieces.push(text.into());
    pieces
}

impl Data {
    pub fn generate(scale: f64) -> Self {
        eprintln!("generating TPC-H at scale {scale}");
        Self([
            pieces(RegionGenerator::new(scale, 1, 1)),
            pieces(NationGenerator::new(scale, 1, 1)),
            pieces(SupplierGenerator::new(scale, 1, 1)),
            pieces(PartGenerator::new(scale, 1, 1)),
            pieces(PartSuppGenerator::new(scale, 1, 1)),
            pieces(CustomerGenerator::new(scale, 1, 1)),
            pieces(OrderGenerator::new(scale, 1, 1)),
            pieces(LineItemGenerator::new(scale, 1, 1)),
        ])
    }

    /// Replaces the tables. What is timed is COPY and building the indexes.
    pub async fn load(&self, server: &Server) -> Result<Run> {
        let client = server.connect().await?;
        for (table, _, columns) in TABLES {
            client.batch_execute(&format!("drop table if exists {table}; create table {table} ({columns})")).await?;
        }
        client.batch_execute("checkpoint").await?;
        let started = Instant::now();
        for ((table, key, _), pieces) in TABLES.into_iter().zip(&self.0) {
            let mut sink = std::pin::pin!(client.copy_in(&format!("copy {table} from stdin (delimiter '|')")).await?);
            for piece in pieces {
                sink.feed(piece.clone()).await?;
            }
            sink.finish().await?;
            client.batch_execute(&format!("alter table {table} add primary key ({key})")).await?;
        }
        client.batch_execute(INDEXES).await?;
        Ok(Run {
            transactions: 1.0,
            per_second: 1.0 / started.elapsed().as_secs_f64(),
            p99: None,
            memory: server.memory(),
        })
    }
}

pub async fn settle(server: &Server) -> Result {
    server.ask("vacuum analyze").await.and(server.ask("checkpoint").await).map(drop)
}

/// A query's answer, and the seconds that it took.
pub async fn time(client: &tokio_postgres::Client, number: usize) -> Result<(Vec<String>, f64)> {
    let (text, started) = (query(number), Instant::now());
    Ok((rows(client, &text).await?, started.elapsed().as_secs_f64()))
}

async fn queries(options: &Options, servers: &[Server; 2], report: &mut Report) -> Result {
    let clients = [servers[0].connect().await?, servers[1].connect().await?];
    // For each server and query, the time of each round.
    let (mut times, mut series) = ([(); 2].map(|()| vec![Vec::new(); QUERIES.len()]), <[Series; 2]>::default());
    for round in 0..options.rounds as usize {
        let before = servers.each_ref().map(Server::processor_time);
        for number in 1..=QUERIES.len() {
            let mut answers = [Vec::new(), Vec::new()];
            for side in [round % 2, 1 - round % 2] {
                let (answer, seconds) = time(&clients[side], number).await?;
                answers[side] = answer;
                times[side][number - 1].push(seconds);
            }
            eprintln!(
                "Q{number} {}/{}: {:.3} s, {:.3} s",
                round + 1,
                options.rounds,
                times[0][number - 1][round],
                times[1][number - 1][round]
            );
            if answers[0] != answers[1] {
                return Err(format!("the answers to TPC-H query {number} differ").into());
            }
        }
        for (side, server) in servers.iter().enumerate() {
            let mean = (times[side].iter().map(|rounds| rounds[round].ln()).sum::<f64>() / QUERIES.len() as f64).exp();
            let run =
                Run { transactions: QUERIES.len() as f64, per_second: 1.0 / mean, p99: None, memory: server.memory() };
            series[side].add(run, server.processor_time().checked_sub(before[side]).unwrap_or(Duration::ZERO));
        }
    }
    let title = format!("TPC-H scale {}, geometric mean", options.scale);
    report.comparisons.push(Comparison { title, target: 3.0, is_timed: true, series });
    let mut table = String::from("| Query | Cottle, ms | PostgreSQL, ms | Ratio |\n| --- | --- | --- | --- |");
    for (number, (ours, theirs)) in (1..).zip(times[0].iter().zip(&times[1])) {
        let [ours, theirs] = [ours, theirs].map(|rounds| median(rounds) * 1000.0);
        _ = write!(table, "\n| {number} | {} | {} | {:.1} |", rounded(ours), rounded(theirs), theirs / ours);
    }
    report.notes.push(table);
    Ok(())
}

pub async fn run(options: &Options, programs: &Programs, report: &mut Report) -> Result {
    if !NAMES.into_iter().any(|name| options.wants(name)) {
        return Ok(());
    }
    let (data, servers) = (Data::generate(options.scale), start_both(programs, AMPLE).await?);
    if options.wants(NAMES[0]) {
        let series = alternate(NAMES[0], options, &servers, async |server| data.load(server).await).await?;
        let title = format!("Loading TPC-H scale {}, with indexes", options.scale);
        report.comparisons.push(Comparison { title, target: 2.0, is_timed: true, series });
    } else {
        data.load(&servers[0]).await.and(data.load(&servers[1]).await)?;
    }
    settle(&servers[0]).await.and(settle(&servers[1]).await)?;
    let [ours, theirs] = servers.each_ref().map(|server| server.data_size() >> 20);
    report.note(format!("TPC-H takes {ours} MB on disk in Cottle, and {theirs} MB in PostgreSQL."));
    if options.wants(NAMES[1]) { queries(options, &servers, report).await } else { Ok(()) }
}
