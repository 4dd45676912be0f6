//! Holds the source to the structure that the design gives it. These tests read files, and start no server.

mod catch_alls;
mod crates;
mod layers;

use std::path::{Path, PathBuf};

/// One file of the server's library.
struct Source {
    /// From `src/`, as in `ddl/table.rs`.
    name: String,
    syntax: syn::File,
}

impl Source {
    fn new(name: &str, text: &str) -> Self {
        Self { name: name.into(), syntax: syn::parse_file(text).unwrap_or_else(|error| panic!("{name}: {error}")) }
    }

    /// The path of its module from the crate's root.
    fn module(&self) -> Vec<String> {
        self.name.trim_end_matches(".rs").split('/').filter(|part| *part != "mod").map(String::from).collect()
    }
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    let path = repository().join(path);
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Every module of the library. The command's own files are another crate.
fn server_sources() -> Vec<Source> {
    let root = repository().join("src");
    let files = files_under(&root);
    let mut names: Vec<&str> = files.iter().filter_map(|path| path.strip_prefix(&root).ok()?.to_str()).collect();
    names.retain(|name| name.ends_with(".rs") && !["lib.rs", "main.rs"].contains(name) && !name.starts_with("tool/"));
    names.sort_unstable();
    names.into_iter().map(|name| Source::new(name, &read(root.join(name)))).collect()
}

#[track_caller]
fn assert_none(faults: Vec<String>) {
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}
