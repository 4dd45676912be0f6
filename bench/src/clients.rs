//! Drives a server from clients of our own. They share two event loops, so thousands cost little more than a few.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;

use crate::Result;
use crate::measure::{Run, quantile};
use crate::server::Server;

/// As for pgbench. One would be busy all the time, and set the pace itself.
const THREADS: i32 = 2;

pub trait Client: Sized {
    /// `number` counts the clients of one run from 0.
    async fn connect(server: &Server, number: i32) -> Result<Self>;

    async fn transact(&mut self) -> Result;
}

/// Runs some clients on this thread, and gives each transaction's milliseconds and how long they ran.
async fn drive<C: Client>(
    server: &Server,
    numbers: impl Iterator<Item = i32>,
    time: Duration,
) -> Result<(Vec<f64>, Duration)> {
    let mut clients = Vec::new();
    for number in numbers {
        clients.push(C::connect(server, number).await?);
    }
    let started = Instant::now();
    let work = async |client: &mut C| {
        let mut latencies = Vec::new();
        while started.elapsed() < time {
            let begun = Instant::now();
            client.transact().await?;
            latencies.push(begun.elapsed().as_secs_f64() * 1000.0);
        }
        Result::Ok(latencies)
    };
    let latencies = clients.iter_mut().map(work).collect::<FuturesUnordered<_>>().try_concat().await?;
    Ok((latencies, started.elapsed()))
}

pub fn once<C: Client>(server: &Server, clients: i32, time: Duration) -> Result<Run> {
    let share = |thread: i32| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(drive::<C>(server, (0..clients).filter(|number| number * THREADS / clients == thread), time))
    };
    let shares = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS)
            .map(|thread| scope.spawn(move || share(thread).map_err(|error| format!("{error:?}"))))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| "a client panicked")?)
            .collect::<std::result::Result<Vec<_>, String>>()
    })?;
    let per_second = shares.iter().map(|(latencies, time)| latencies.len() as f64 / time.as_secs_f64()).sum();
    let latencies: Vec<f64> = shares.into_iter().flat_map(|(latencies, _)| latencies).collect();
    Ok(Run {
        transactions: latencies.len() as f64,
        per_second,
        p99: quantile(&latencies, 0.99),
        memory: server.memory(),
    })
}
