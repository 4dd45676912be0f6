//! Where the server's threads may run.

use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::harness::{Process, connect, run};

/// The cores of a process or thread, as the kernel lists them.
fn cores(task: &Path) -> Option<String> {
    let status = std::fs::read_to_string(task.join("status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix("Cpus_allowed_list:")?.trim().to_owned()))
}

/// The names and cores of the threads that may use fewer cores than their process, once `busy` connections have been at
/// work for long enough to make that `expected`, or for a while if that is none.
async fn confined_threads(settings: &[String], busy: usize, expected: usize) -> Vec<(String, String)> {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &settings.iter().flat_map(|it| ["-c", it]).collect::<Vec<_>>());
    let mut clients = Vec::new();
    for _ in 0..busy {
        clients.push(connect(process.port, "postgres").await.unwrap());
    }
    let root = Path::new("/proc").join(process.id().to_string());
    let describe = |task: &Path| Some((std::fs::read_to_string(task.join("comm")).ok()?.trim().into(), cores(task)?));
    let (started, work) = (Instant::now(), "select 1;".repeat(10));
    loop {
        for _ in 0..50 {
            join_all(clients.iter().map(|client| run(client, &work))).await;
        }
        // CHECKPOINT always moves to a thread of its own, which then lingers.
        join_all(clients.iter().map(|client| run(client, "checkpoint"))).await;
        let mut threads: Vec<(String, String)> =
            root.join("task").read_dir().unwrap().filter_map(|task| describe(&task.ok()?.path())).collect();
        assert!(threads.iter().any(|(name, _)| name == "statement"), "{threads:?}");
        threads.retain(|(_, allowed)| Some(allowed) != cores(&root).as_ref());
        threads.sort();
        let patience = if expected == 0 { Duration::from_millis(500) } else { Duration::from_secs(120) };
        if threads.len() >= expected.max(1) || started.elapsed() > patience {
            return threads;
        }
    }
}

#[tokio::test]
async fn workers_alone_are_confined_and_only_while_they_all_are_busy_and_fill_the_cores() {
    let all = cottle_fiber::affinity::process_cores();
    let workers = |count: usize| format!("worker_threads={count}");
    let mut each: Vec<_> =
        all.iter().filter(|_| all.len() > 1).map(|core| ("worker".into(), core.to_string())).collect();
    each.sort();
    assert_eq!(confined_threads(&[workers(all.len())], all.len(), each.len()).await, each);
    assert_eq!(confined_threads(&[workers(all.len())], 1, 0).await, []);
    assert_eq!(confined_threads(&[workers(all.len() + 1)], all.len() + 1, 0).await, []);
    assert_eq!(confined_threads(&[workers(all.len()), "worker_affinity=off".into()], all.len(), 0).await, []);
}
