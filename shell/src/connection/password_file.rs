//! libpq's password file: lines of `host:port:database:user:password`, of which the first that matches counts.

use std::io::{Write, stderr};
use std::os::unix::fs::PermissionsExt;

use super::target::Target;

/// Where libpq looks for a socket by default. The file calls those `localhost`.
const USUAL_SOCKET_FOLDERS: [&str; 3] = ["/tmp", "/var/run/postgresql", "/run/postgresql"];

/// The target's password, if the file has one and only its owner may read it.
pub(super) fn password(target: &Target) -> Option<String> {
    let path = target.password_file.clone().or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    if std::fs::metadata(&path).ok()?.permissions().mode() & 0o077 != 0 {
        _ = writeln!(stderr(), "cottle: {} is ignored, because others may use it; give it mode 0600", path.display());
        return None;
    }
    find(&String::from_utf8_lossy(&std::fs::read(path).ok()?), target)
}

fn find(text: &str, target: &Target) -> Option<String> {
    let is_local = target.host == "127.0.0.1" || USUAL_SOCKET_FOLDERS.contains(&&*target.host);
    let wanted = [&*target.host, &target.port.to_string(), target.database(), &target.user];
    text.trim_start_matches('\u{feff}').lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for (place, wanted) in wanted.into_iter().enumerate() {
            let (is_wild, (given, rest)) = (line.starts_with("*:"), field(line));
            let fits = is_wild || given == wanted || place == 0 && is_local && given == "localhost";
            line = rest.filter(|_| fits)?;
        }
        Some(field(line).0)
    })
}

/// The text up to the first colon that no backslash escapes, and what follows that colon.
fn field(line: &str) -> (String, Option<&str>) {
    let (mut characters, mut field) = (line.chars(), String::new());
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_counts() {
        let text = "\u{feff}#*:*:*:*:comment\r\nshort:line\r\nlocalhost:5432:*:ann:a\\:b\\\\c\r\n\
            \\:\\:1:*:shop:*:six\r\n\\*:*:*:*:literal\r\n*:*:*:postgres:any";
        let of = |url| {
            let mut target = Target::local(5432);
            target.apply(url).unwrap();
            find(text, &target)
        };
        assert_eq!(of("user=ann").as_deref(), Some("a:b\\c"));
        assert_eq!(of("user=ann host=/tmp").as_deref(), Some("a:b\\c"));
        assert_eq!(of("user=ann port=5433"), None);
        assert_eq!(of("postgresql://[::1]/shop").as_deref(), Some("six"));
        assert_eq!(of("host=elsewhere").as_deref(), Some("any"));
    }
}
