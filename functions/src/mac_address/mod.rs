//! `macaddr` and `macaddr8`.

pub(crate) fn declare(_: &mut cottle_types::Builder) {}
