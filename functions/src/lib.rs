//! The built-in types' operations, and the built-in functions, operators, casts and aggregates.
//!
//! Each family has a module that ends in a `declare` function, and is listed in [`FAMILIES`]. A new built-in is one
//! Rust function and one line in its family's `declare`. That line also marks its properties, which are all that the
//! planner knows of it. The optimizer and the executor do not depend on this crate: they find what it declares in the
//! table that the server builds when it starts.

mod aggregate;
mod array;
mod bits;
mod boolean;
mod bytea;
mod comparison;
mod conversion;
mod datetime;
mod enumeration;
mod float;
mod form_functions;
mod geometry;
mod hashing;
mod integer;
mod introspection;
mod json;
mod log_position;
mod mac_address;
mod math;
mod money;
mod network;
mod new_type;
mod numeric;
mod object_id;
mod random;
mod range;
mod record_image;
mod series;
mod snapshot;
mod string;
mod synonyms;
mod template;
#[cfg(test)]
mod tests;
mod uuid;
mod xml;

use cottle_types::{Builder, Function};
pub use datetime::{zone_abbreviations, zone_from_setting};
pub use form_functions::{form_function_names, form_functions};
pub use log_position::LogPosition;
pub use new_type::declare_type;
pub use random::Generator;
pub use snapshot::SnapshotValue;

pub use crate::uuid::{random_bytes, random_uuid};

/// A family may name the types, and borrow the functions, of those before it.
const FAMILIES: &[fn(&mut Builder)] = &[
    comparison::declare,
    boolean::declare,
    |b| b.marking(Function::safe_under_latch, integer::declare),
    |b| b.marking(Function::safe_under_latch, float::declare),
    numeric::declare,
    math::declare,
    network::declare,
    string::declare,
    object_id::declare,
    series::declare,
    template::declare,
    json::declare,
    bits::declare,
    bytea::declare,
    conversion::declare,
    enumeration::declare,
    introspection::declare,
    uuid::declare,
    array::declare,
    datetime::declare,
    form_functions::declare,
    aggregate::declare,
    record_image::declare,
    hashing::declare,
    synonyms::declare,
    money::declare,
    mac_address::declare,
    log_position::declare,
    snapshot::declare,
    geometry::declare,
    xml::declare,
    range::declare,
];

/// Declares every built-in that needs no session.
pub fn declare(builder: &mut Builder) {
    FAMILIES.iter().for_each(|family| family(builder));
}
