//! `xml`.

pub(crate) fn declare(_: &mut cottle_types::Builder) {}
