//! Each crate uses only those that the design allows it, so that an edit rebuilds little.

use toml::de::{DeTable, DeValue};

use crate::{assert_none, read};

/// Each folder, and the project's crates that it may be built from. A crate comes after all that it may use.
///
/// The optimizer writes plans and the executor runs them, and neither uses the other. Only the server is built from
/// `functions` and `extensions`, which change most often. Tests may use more.
const MAY_USE: &[(&str, &[&str])] = &[
    ("fiber", &[]),
    ("storage", &["fiber"]),
    ("types", &["fiber"]),
    ("functions", &["fiber", "types"]),
    ("extensions", &["fiber", "types", "functions"]),
    ("parser", &["fiber", "types"]),
    ("catalog", &["fiber", "storage", "types"]),
    ("plan", &["fiber", "types", "catalog"]),
    ("optimizer", &["fiber", "types", "parser", "catalog", "plan"]),
    ("executor", &["fiber", "storage", "types", "catalog", "plan"]),
    ("wire", &["fiber", "types"]),
    ("shell", &["fiber", "types", "parser", "wire"]),
];

/// These lie above the server, and may use anything.
const ABOVE_THE_SERVER: &[&str] = &["sqllogic", "bench"];

fn entry<'a, 'i>(table: &'a DeTable<'i>, key: &str) -> Option<&'a DeValue<'i>> {
    table.get(key).map(|value| value.get_ref())
}

/// The packages that a manifest, or one target's part of it, needs in order to build.
fn dependencies(manifest: &DeTable<'_>) -> Vec<String> {
    let tables = ["dependencies", "build-dependencies"].into_iter().filter_map(|key| entry(manifest, key)?.as_table());
    let own = tables.flatten().map(|(name, details)| {
        let renamed = details.get_ref().as_table().and_then(|details| entry(details, "package")?.as_str());
        renamed.unwrap_or(name.get_ref()).to_owned()
    });
    let targets = entry(manifest, "target").and_then(DeValue::as_table).into_iter().flat_map(|all| all.values());
    own.chain(targets.filter_map(|target| target.get_ref().as_table()).flat_map(dependencies)).collect()
}

#[test]
fn each_crate_uses_only_those_that_it_may() {
    let root = read("Cargo.toml");
    let root = DeTable::parse(&root).unwrap().into_inner();
    let workspace = entry(&root, "workspace").and_then(DeValue::as_table).unwrap();
    let members = entry(workspace, "members").and_then(DeValue::as_array).unwrap();
    let mut faults = Vec::new();
    for folder in members.iter().filter_map(|member| member.get_ref().as_str()) {
        let Some((_, allowed)) = MAY_USE.iter().find(|(listed, _)| *listed == folder) else {
            faults.extend((!ABOVE_THE_SERVER.contains(&folder)).then(|| format!("{folder} is not in MAY_USE")));
            continue;
        };
        let manifest = read(format!("{folder}/Cargo.toml"));
        for package in dependencies(DeTable::parse(&manifest).unwrap().get_ref()) {
            let is_allowed = package.strip_prefix("cottle-").is_some_and(|used| allowed.contains(&used));
            if package.starts_with("cottle") && !is_allowed {
                faults.push(format!("{folder} uses {package}"));
            }
        }
    }
    assert_none(faults);
}
