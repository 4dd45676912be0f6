//! The defaults that depend on the machine, or on the container's share of it.

use std::path::Path;

/// Settings that go before all that are given. `max_memory` is in bytes, if it is among those.
pub(super) fn defaults(max_memory: Option<usize>) -> [(&'static str, String); 6] {
    let megabytes = max_memory.map_or(u64::MAX, |bytes| bytes as u64 / 7 * 8).min(memory()) >> 20;
    let share = |part: u64, least: u64, most: u64| format!("{}MB", (megabytes / part).clamp(least, most));
    [
        ("shared_buffers", share(4, 8, u64::MAX)),
        ("query_memory", share(4, 8, u64::MAX)),
        ("max_memory", format!("{}MB", (megabytes * 7 / 8).max(64))),
        ("work_mem", share(32, 1, 64)),
        ("maintenance_work_mem", share(16, 2, 128)),
        ("worker_threads", cottle_fiber::affinity::core_count().min(1024).to_string()),
    ]
}

fn memory() -> u64 {
    // SAFETY: sysconf takes and returns plain integers.
    let [pages, size] = [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    let physical = if pages > 0 && size > 0 { pages as u64 * size as u64 } else { 1 << 30 };
    let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    group_limit(Path::new("/sys/fs/cgroup"), &membership).unwrap_or(physical).min(physical)
}

/// The lowest memory limit of the process's control groups and those above them, in version 1 or 2.
fn group_limit(mount: &Path, membership: &str) -> Option<u64> {
    let groups = membership.lines().filter_map(|line| match line.split_once(':')?.1.split_once(":/")? {
        ("", group) => Some((mount.to_owned(), Path::new(group), "memory.max")),
        ("memory", group) => Some((mount.join("memory"), Path::new(group), "memory.limit_in_bytes")),
        _ => None,
    });
    let files = groups.flat_map(|(root, group, file)| group.ancestors().map(move |above| root.join(above).join(file)));
    files.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_holds() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in
            [("a/memory.max", "900\n"), ("a/b/memory.max", "max\n"), ("memory/memory.limit_in_bytes", "70\n")]
        {
            std::fs::create_dir_all(mount.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(mount.path().join(file), text).unwrap();
        }
        assert_eq!(group_limit(mount.path(), "0::/a/b\n"), Some(900));
        assert_eq!(group_limit(mount.path(), "5:cpu:/a\n4:memory:/docker/abc\n"), Some(70));
        assert_eq!(group_limit(mount.path(), "0::/\n"), None);
    }
}
