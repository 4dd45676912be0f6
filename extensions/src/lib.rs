//! The extensions that CREATE EXTENSION can install, each in a folder.
//!
//! An extension declares its types, functions, operators, casts and operator classes to a `Builder`, just as a family
//! of built-ins does. None of them exists in a database until the extension is created there. They then become objects
//! of its catalog, in the extension's schema and with OIDs of their own.

mod citext;
mod pgcrypto;
mod uuid_ossp;

use cottle_types::Extension;

/// In the order of their names.
pub const ALL: &[Extension] = &[citext::EXTENSION, pgcrypto::EXTENSION, uuid_ossp::EXTENSION];
