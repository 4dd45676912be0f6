//! `boolean`.

use cottle_types::{Builder, CastContext};

pub(crate) fn declare(b: &mut Builder) {
    b.cast(CastContext::Explicit).scalar("bool(int4) bool", |a, out| out.put(a.int(0) != 0));
    b.cast(CastContext::Explicit).scalar("int4(bool) int4", |a, out| out.put(i64::from(a.bool(0))));
    for signature in ["text(bool) text", "varchar(bool) varchar", "bpchar(bool) bpchar"] {
        b.cast(CastContext::Assignment).scalar(signature, |a, out| out.put(if a.bool(0) { "true" } else { "false" }));
    }
}
