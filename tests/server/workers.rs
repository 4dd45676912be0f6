//! Where the server's threads may run.

use std::path::Path;

use crate::harness::{Process, connect, run};

/// The cores of a process or thread, as the kernel lists them.
fn cores(task: &Path) -> Option<String> {
    let status = std::fs::read_to_string(task.join("status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix("Cpus_allowed_list:")?.trim().to_owned()))
}

/// The names and cores of the threads that may use fewer cores than their process, after a long statement.
async fn confined_threads(settings: &[String]) -> Vec<(String, String)> {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &settings.iter().flat_map(|it| ["-c", it]).collect::<Vec<_>>());
    // One connection for each of two workers. CHECKPOINT always moves to a thread of its own, which then lingers.
    let clients = [connect(process.port, "postgres").await.unwrap(), connect(process.port, "postgres").await.unwrap()];
    for client in &clients {
        run(client, "checkpoint").await;
    }
    let root = Path::new("/proc").join(process.id().to_string());
    let describe = |task: &Path| Some((std::fs::read_to_string(task.join("comm")).ok()?.trim().into(), cores(task)?));
    let mut threads: Vec<(String, String)> =
        root.join("task").read_dir().unwrap().filter_map(|task| describe(&task.ok()?.path())).collect();
    assert!(threads.iter().any(|(name, _)| name == "statement"), "{threads:?}");
    threads.retain(|(_, allowed)| Some(allowed) != cores(&root).as_ref());
    threads.sort();
    threads
}

#[tokio::test]
async fn workers_alone_are_confined_and_only_when_they_fill_the_cores() {
    let all = cottle_fiber::affinity::process_cores();
    let workers = |count: usize| format!("worker_threads={count}");
    let mut each: Vec<_> =
        all.iter().filter(|_| all.len() > 1).map(|core| ("worker".into(), core.to_string())).collect();
    each.sort();
    assert_eq!(confined_threads(&[workers(all.len())]).await, each);
    assert_eq!(confined_threads(&[workers(all.len() + 1)]).await, []);
    assert_eq!(confined_threads(&[workers(all.len()), "worker_affinity=off".into()]).await, []);
}
