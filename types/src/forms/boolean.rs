//! The text form of `boolean`.

use super::is_space;

/// Reads any unambiguous beginning of `true`, `yes`, `on`, `false`, `no` or `off`, or a digit.
pub fn parse(text: &str) -> Option<bool> {
    let text = text.trim_matches(is_space);
    let begins = |word: &str| word.get(..text.len()).is_some_and(|start| start.eq_ignore_ascii_case(text));
    match (["true", "yes", "on", "1"].into_iter().any(begins), ["false", "no", "off", "0"].into_iter().any(begins)) {
        (true, false) => Some(true),
        (false, true) => Some(false),
        _ => None,
    }
}
