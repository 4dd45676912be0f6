//! The Prometheus endpoint. It tells of counts only, never of names or statements.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::cluster::Cluster;

const MOST_SCRAPERS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

fn report(cluster: &Cluster) -> String {
    let (storage, backends) = (cluster.storage.counters(), cluster.backends());
    let active = backends.iter().filter(|backend| backend.activity.lock().state == "active").count();
    let waiting = cluster.storage.lock_status().iter().filter(|lock| !lock.granted).count();
    let metrics = [
        ("connections", "Open sessions", backends.len() as u64),
        ("active_connections", "Sessions that are running a statement", active as u64),
        ("lock_waits", "Sessions that are waiting for a lock", waiting as u64),
        ("commits_total", "Committed transactions that wrote", storage.commits),
        ("log_bytes_total", "Bytes of log ever written", storage.log_bytes),
        ("log_kept_bytes", "Bytes of log that snapshots and open transactions keep", storage.kept_log_bytes),
        ("log_unarchived_bytes", "Bytes of log that are not yet in the archive", storage.unarchived_bytes),
        ("checkpoints_total", "Checkpoints begun", storage.checkpoints),
        ("buffer_bytes", "Memory that the buffer pool has taken", storage.pool_bytes),
        ("cached_plans", "Plans in the cache", cluster.plans.plans().len() as u64),
        ("start_time_seconds", "When the server started", cluster.started as u64 / 1_000_000 + 946_684_800),
    ];
    let mut text = String::new();
    for (name, help, value) in metrics {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(text, "# HELP cottle_{name} {help}.\n# TYPE cottle_{name} {kind}\ncottle_{name} {value}");
    }
    text
}

async fn answer(mut stream: TcpStream, cluster: Arc<Cluster>) -> std::io::Result<()> {
    let mut request = Vec::new();
    while memchr::memmem::find(&request, b"\r\n\r\n").is_none() {
        if request.len() > 8192 || stream.read_buf(&mut request).await? == 0 {
            return Ok(());
        }
    }
    let is_known = request.starts_with(b"GET /metrics ") || request.starts_with(b"GET /metrics?");
    let (status, body) =
        if is_known { ("200 OK", report(&cluster)) } else { ("404 Not Found", "Try /metrics.\n".into()) };
    let headers =
        format!("Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close", body.len());
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes()).await
}

pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>) {
    let mut scrapers = JoinSet::new();
    loop {
        while scrapers.try_join_next().is_some() {}
        if scrapers.len() == MOST_SCRAPERS {
            scrapers.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => drop(scrapers.spawn(tokio::time::timeout(PATIENCE, answer(stream, cluster.clone())))),
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}
