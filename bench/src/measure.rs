//! Alternates the two servers' runs, and keeps what each run showed.

use std::time::Duration;

use crate::server::Server;
use crate::{Options, Result};

/// What a workload reports of one run.
pub struct Run {
    pub transactions: f64,
    pub per_second: f64,
    /// In milliseconds.
    pub p99: Option<f64>,
    /// The server's, while the clients were connected.
    pub memory: u64,
}

#[derive(Default)]
pub struct Series {
    pub rates: Vec<f64>,
    /// Microseconds of the server's processor time for each transaction.
    pub costs: Vec<f64>,
    pub p99s: Vec<f64>,
    pub memory: u64,
}

impl Series {
    pub fn add(&mut self, run: Run, processor_time: Duration) {
        self.rates.push(run.per_second);
        self.costs.push(processor_time.as_secs_f64() * 1e6 / run.transactions);
        self.p99s.extend(run.p99);
        self.memory = self.memory.max(run.memory);
    }
}

pub fn quantile(values: &[f64], share: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get((sorted.len().checked_sub(1)? as f64 * share).round() as usize).copied()
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5).unwrap_or(f64::NAN)
}

pub fn number_after(text: &str, label: &str) -> Result<f64> {
    let rest = text.split_once(label).ok_or_else(|| format!("\"{label}\" is not in: {text}"))?.1.trim_start();
    Ok(rest.split(|next: char| !next.is_ascii_digit() && next != '.').next().unwrap_or_default().parse()?)
}

/// Whoever went second in one round goes first in the next.
pub async fn alternate(
    name: &str,
    options: &Options,
    servers: &[Server; 2],
    mut run: impl AsyncFnMut(&Server) -> Result<Run>,
) -> Result<[Series; 2]> {
    let mut series = <[Series; 2]>::default();
    for round in 0..options.rounds as usize {
        for side in [round % 2, 1 - round % 2] {
            let (server, before) = (&servers[side], servers[side].processor_time());
            let done = run(server).await?;
            // PostgreSQL's processes are counted once they have ended.
            tokio::time::sleep(Duration::from_millis(100)).await;
            eprintln!("{name} {}/{}: {} {:.1}/s", round + 1, options.rounds, server.name, done.per_second);
            series[side].add(done, server.processor_time().saturating_sub(before));
        }
    }
    Ok(series)
}

/// Runs a client program for `seconds`, and gives what it printed and the server's memory shortly before the end.
pub fn drive(server: &Server, command: &mut std::process::Command, seconds: u32) -> Result<(String, u64)> {
    std::thread::scope(|scope| {
        let memory = scope.spawn(|| {
            std::thread::sleep(Duration::from_secs(seconds.into()).mul_f64(0.9));
            server.memory()
        });
        Ok((crate::install::output(command)?, memory.join().unwrap_or(0)))
    })
}
