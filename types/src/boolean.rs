//! `boolean`.

use crate::forms::is_space;
use crate::{Builder, CastContext};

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

pub(crate) fn declare(b: &mut Builder) {
    b.cast(CastContext::Explicit).scalar("bool(int4) bool", |a, out| out.put(a.int(0) != 0));
    b.cast(CastContext::Explicit).scalar("int4(bool) int4", |a, out| out.put(i64::from(a.bool(0))));
    for signature in ["text(bool) text", "varchar(bool) varchar", "bpchar(bool) bpchar"] {
        b.cast(CastContext::Assignment).scalar(signature, |a, out| out.put(if a.bool(0) { "true" } else { "false" }));
    }
}
