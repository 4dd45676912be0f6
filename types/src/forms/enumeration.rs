//! The text form of an enum. A value is the OID of its label, and the [`Environment`] knows the labels.

use crate::{Environment, Oid, Result, Type, bail, error};

/// Fails for a label that its transaction may not use yet.
pub fn usable(label: Oid, environment: &dyn Environment) -> Result<Oid> {
    if environment.is_uncommitted_label(label) {
        let name = environment.enum_label(label)?.name;
        return Err(error!(UNSAFE_NEW_ENUM_VALUE_USAGE, "unsafe use of new value \"{name}\" of an enum")
            .with_hint("Commit the transaction that added the value before using it."));
    }
    Ok(label)
}

/// The OID of the enum's label that is spelt exactly so. It fails if there is none, or if it may not be used yet.
pub fn parse(ty: Type, text: &str, environment: &dyn Environment) -> Result<Oid> {
    match environment.enum_labels(ty.oid)?.iter().find(|label| &*label.name == text) {
        Some(label) => usable(label.oid, environment),
        None => bail!(
            INVALID_TEXT_REPRESENTATION,
            "invalid input value for enum {}: \"{text}\"",
            environment.type_name(ty, -1)
        ),
    }
}
