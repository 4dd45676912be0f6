//! What must hold under many connections, long runs, crashes and too little memory.

use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use crate::bank::{DebitCredit, SelectOnly};
use crate::install::{Programs, output};
use crate::measure::{Run, alternate, median, number_after};
use crate::pgbench::{self, BALANCED, SCALE};
use crate::report::{Comparison, Report};
use crate::server::{AMPLE, Server, start_both};
use crate::{Options, Result, clients, tpch};

pub const NAMES: [&str; 7] =
    ["hold-connections", "hold-endurance", "hold-churn", "hold-aging", "hold-small-pool", "hold-restart", "hold-large"];

const DEBIT_CREDIT: &str = "-c 8 -M prepared";
const CLIENTS_PER_THREAD: i32 = 16;

/// The column cache watches a table for one scan, and is filled by the next.
const SCANS_TO_CACHE: usize = 2;

pub async fn run(options: &Options, programs: &Programs, report: &mut Report) -> Result {
    for name in NAMES.into_iter().filter(|name| options.wants(name)) {
        eprintln!("{name}");
        let line = match name {
            "hold-connections" => connections(options, programs).await?,
            "hold-endurance" => endurance(options, programs).await?,
            "hold-churn" => churn(programs).await?,
            "hold-aging" => aging(options, programs).await?,
            "hold-small-pool" => small_pool(options, programs, report).await?,
            "hold-restart" => restart(programs, &mut loaded(programs, &[], SCALE).await?, "at scale 20").await?,
            _ => large(programs).await?,
        };
        report.note(line);
    }
    Ok(())
}

async fn loaded(programs: &Programs, settings: &[&str], scale: u32) -> Result<Server> {
    let server = Server::cottle(programs, settings).await?;
    pgbench::load(programs, &server, scale).await.map(|()| server)
}

/// In kilobytes. The server is new, so that it has no freed memory to use again.
async fn idle_connection_size(programs: &Programs) -> Result<u64> {
    let mut server = loaded(programs, &[], 1).await?;
    server.restart(libc::SIGTERM).await?;
    let (before, mut idle) = (server.memory(), Vec::new());
    for _ in 0..2000 {
        let client = server.connect().await?;
        client.batch_execute("select abalance from pgbench_accounts where aid = 1").await?;
        idle.push(client);
    }
    Ok(server.memory().saturating_sub(before) / 2000 / 1024)
}

async fn connections(options: &Options, programs: &Programs) -> Result<String> {
    let limit = libc::rlimit { rlim_cur: 8192, rlim_max: 8192 };
    // SAFETY: the pointer is to a structure that outlives the call.
    unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) };
    let each = idle_connection_size(programs).await?;
    let server = loaded(programs, AMPLE, SCALE).await?;
    // Every client must have time for many transactions.
    let seconds = 3 * options.seconds;
    let kept = |run: &dyn Fn(i32) -> Result<Run>| {
        let shares = (0..options.rounds).map(|_| Ok(run(2000)?.per_second / run(64)?.per_second));
        shares.collect::<Result<Vec<_>>>().map(|shares| median(&shares) * 100.0)
    };
    let time = Duration::from_secs(seconds.into());
    let select = kept(&|count| clients::once::<SelectOnly>(&server, count, time))?;
    let debit = kept(&|count| clients::once::<DebitCredit>(&server, count, time))?;
    // A thread of pgbench polls all its sockets for each reply, so with a thousand it would measure little but itself.
    let [pgbench_select, pgbench_debit] = ["select", "tpcb"].map(|script| {
        kept(&|count| {
            let arguments = format!("-b {script} -c {count} -j {} -M prepared", count / CLIENTS_PER_THREAD);
            pgbench::once(programs, &server, &arguments, seconds, None)
        })
    });
    server.verify(BALANCED).await?;
    Ok(format!(
        "An idle connection takes {each} KB. 2,000 active connections keep {select:.0}% of the throughput of 64 in \
         select-only and {debit:.0}% in debit-credit when the clients share two event loops, and {:.0}% and {:.0}% under \
         pgbench with {CLIENTS_PER_THREAD} clients to a thread.",
        pgbench_select?, pgbench_debit?
    ))
}

async fn endurance(options: &Options, programs: &Programs) -> Result<String> {
    let server = loaded(programs, &["checkpoint_timeout=1min"], SCALE).await?;
    let arguments = format!("{DEBIT_CREDIT} -n -j 2 -P 1 -T {}", options.minutes * 60);
    let said = String::from_utf8(pgbench::command(programs, &server, &arguments).output()?.stderr)?;
    let rates: Vec<f64> = said.lines().filter_map(|line| number_after(line, " s,").ok()).collect();
    let (middle, fifth) = (median(&rates), rates.len() / 5);
    let (first, last) = (median(&rates[..fifth]), median(&rates[rates.len() - fifth..]));
    let (slow, worst) =
        (rates.iter().filter(|rate| **rate < middle / 2.0).count(), rates.iter().copied().fold(middle, f64::min));
    server.verify(BALANCED).await?;
    Ok(format!(
        "{} minutes of debit-credit with a checkpoint each minute: a median of {middle:.0} a second, {first:.0} in the first \
         fifth and {last:.0} in the last. {slow} seconds fell below half the median, and the worst had {worst:.0}.",
        options.minutes
    ))
}

async fn churn(programs: &Programs) -> Result<String> {
    const SIZE: &str = "select pg_total_relation_size('t')";
    let server = Server::cottle(programs, &[]).await?;
    let sql = "create table t (id int primary key, n int, filler text); create index on t (n); \
               insert into t select id, id, repeat('x', 50) from generate_series(1, 10000) id";
    server.ask(sql).await?;
    let (start, mut memory) = (server.number(SIZE).await?, Vec::new());
    for million in 1..=5 {
        // Each update is a transaction, and changes an indexed column. They are sent 100 at a time.
        let update = async |_| {
            let client = server.connect().await?;
            let statement = client.prepare("update t set n = $2 where id = $1").await?;
            for _ in 0..1250 {
                let one = async |_| client.execute(&statement, &[&fastrand::i32(1..=10000), &fastrand::i32(..)]).await;
                try_join_all((0..100).map(one)).await?;
            }
            Result::Ok(())
        };
        try_join_all((0..8).map(update)).await?;
        memory.push(server.memory() >> 20);
        eprintln!("{million} million");
    }
    let growth = server.number(SIZE).await? / start;
    Ok(format!(
        "Five million updates of 10,000 rows leave the table and its indexes at {growth:.2} times their size. \
         The server's memory after each million, in MB: {memory:?}."
    ))
}

/// The machine's speed drifts by more than a third in ten minutes, so the aged table alternates with a fresh one.
async fn aging(options: &Options, programs: &Programs) -> Result<String> {
    let (server, script) = (Server::cottle(programs, AMPLE).await?, tempfile::NamedTempFile::new()?);
    let data = tpch::Data::generate(options.scale);
    data.load(&server).await.and(tpch::settle(&server).await)?;
    let update = "update lineitem set l_quantity = l_quantity % 50 + 1, l_comment = left(repeat(md5(l_comment), 2), :size) \
                  where l_orderkey = :block * 32 + :order and l_linenumber = 1;";
    let blocks = (options.scale * 187_499.0) as u32;
    std::fs::write(
        &script,
        format!("\\set block random(0, {blocks})\n\\set order random(1, 7)\n\\set size random(10, 43)\n{update}"),
    )?;
    let arguments = format!("{DEBIT_CREDIT} -n -j 2 -T {} -f {}", options.minutes * 60, script.path().display());
    let updates = number_after(&output(&mut pgbench::command(programs, &server, &arguments))?, "actually processed:")?;
    let fresh = Server::cottle(programs, AMPLE).await?;
    data.load(&fresh).await.and(tpch::settle(&fresh).await).and(tpch::settle(&server).await)?;
    let clients = [fresh.connect().await?, server.connect().await?];
    let first_query = async |column_cache: bool| {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..SCANS_TO_CACHE + 3 * options.rounds as usize {
            for (client, times) in clients.iter().zip(&mut times) {
                client.batch_execute(&format!("set enable_column_cache = {column_cache}")).await?;
                times.push(tpch::time(client, 1).await?.1);
            }
        }
        Result::Ok(times.map(|times| median(&times[SCANS_TO_CACHE..])))
    };
    let ([rows_fresh, rows_aged], [cached_fresh, cached_aged]) = (first_query(false).await?, first_query(true).await?);
    Ok(format!(
        "After {updates} random updates that change rows' lengths, TPC-H's first query takes {rows_aged:.3} s against \
         {rows_fresh:.3} s on a fresh copy when it reads the rows, and {cached_aged:.3} against {cached_fresh:.3} s from \
         the column cache."
    ))
}

async fn small_pool(options: &Options, programs: &Programs, report: &mut Report) -> Result<String> {
    let servers = start_both(programs, &["shared_buffers=28MB", "max_wal_size=8GB"]).await?;
    for server in &servers {
        pgbench::load(programs, server, SCALE).await?;
    }
    for (script, arguments) in [("select-only", "-S -c 8 -M prepared"), ("debit-credit", DEBIT_CREDIT)] {
        let series = alternate(script, options, &servers, async |server| {
            pgbench::once(programs, server, arguments, options.seconds, None)
        });
        let title = format!("pgbench {script}, a tenth of the data in the pool");
        report.comparisons.push(Comparison { title, target: 1.0, is_timed: false, series: series.await? });
    }
    Ok(format!("The small pool is 28 MB, for {} MB of data.", servers[0].data_size() >> 20))
}

async fn restart(programs: &Programs, server: &mut Server, circumstances: &str) -> Result<String> {
    const LOG: &str = "select cottle_log_position()";
    let start = server.number(LOG).await?;
    let transactions = pgbench::once(programs, server, DEBIT_CREDIT, 5, None)?.transactions;
    let bytes = (server.number(LOG).await? - start) / transactions;
    let mut load = pgbench::command(programs, server, &format!("{DEBIT_CREDIT} -n -j 2 -T 60"));
    let mut load = load.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    std::thread::sleep(Duration::from_secs(25));
    let (log, killed) = ((server.number(LOG).await? - start) / 1e6, server.restart(libc::SIGKILL).await?);
    load.wait()?;
    server.verify(BALANCED).await?;
    let stopped = server.restart(libc::SIGTERM).await?;
    Ok(format!(
        "pgbench {circumstances} logs {bytes:.0} bytes a transaction. The server answers {} ms after it is started again \
         from kill -9 under load, with {log:.0} MB of log to repeat, and {} ms after a clean stop.",
        killed.as_millis(),
        stopped.as_millis()
    ))
}

async fn large(programs: &Programs) -> Result<String> {
    let mut server = loaded(programs, &["shared_buffers=128MB"], 200).await?;
    let rate = pgbench::once(programs, &server, DEBIT_CREDIT, 5, None)?.per_second;
    let timed = async |sql: &str| {
        let started = Instant::now();
        server.ask(sql).await.map(|_| started.elapsed().as_secs())
    };
    let committed = timed("update pgbench_accounts set bid = -bid").await?;
    let rolled_back = timed("begin; update pgbench_accounts set abalance = abalance + 1; rollback").await?;
    server.verify(&format!("{BALANCED}; select max(bid) < 0 from pgbench_accounts")).await?;
    let peak = server.peak_memory() >> 20;
    server.ask("checkpoint").await?;
    Ok(format!(
        "With shared_buffers=128MB, scale 200 loads and runs at {rate:.0} a second. An update of every account commits in \
         {committed} s, and another with its rollback takes {rolled_back} s. The peak memory is {peak} MB. {}",
        restart(programs, &mut server, "there").await?
    ))
}
