//! What every layer knows of SQL's values: errors, types, columns, keys and records, and the interfaces that functions
//! and types implement.
//!
//! A [`Type`] gives a value's [`Layout`], and a [`Column`] holds many values of one layout. Values enter through
//! [`input_text`] and [`input_binary`], are stored by a [`RecordFormat`], are ordered by [`encode_key`] and
//! [`compare`], and leave through [`output_text`] and [`output_binary`]. For the commonest types that code is here, and
//! for the others it is in a table of [`TypeOperations`]. Whatever depends on the session is asked of its
//! [`Environment`].
//!
//! No SQL function is written here. Built-ins and extensions declare theirs to a [`Builder`], with the [`Properties`]
//! that are all that the planner knows of them. The executor runs one with [`Function::evaluate`], [`Function::start`]
//! or [`Function::accumulator`].

pub mod array;
mod builtin_types;
pub mod clauses;
pub mod collation;
mod column;
pub mod compare;
pub mod composite;
mod declared_type;
mod detached;
mod encoding;
mod environment;
mod error;
pub mod forms;
mod geometric;
mod index_method;
pub mod interrupt;
pub mod key;
mod kind;
pub mod lift;
mod memory;
pub mod numeric;
mod operations;
mod quoting;
pub mod range;
mod record;
mod registry;
mod sql_state;
mod sql_type;
pub mod stored;
pub mod time;
pub mod typmod;
mod value;

pub use array::{Array, Dimension, MAX_DIMENSIONS, Slice, Stretch};
pub use collation::{Collation, Letters};
pub use column::{Batch, ByteVector, Column, Data};
pub use compare::{CompareOp, compare, compare_datums, compare_floats};
pub use composite::{Composite, Member};
pub use declared_type::{Category, DeclaredType};
pub use detached::{Detached, PlainEnvironment, ValueSettings};
pub use encoding::{CharacterSet, Encoding};
pub use environment::{
    ByteaOutput, DateFormat, DateOrder, DateStyle, EnumLabel, Environment, IntervalStyle, XmlSettings,
};
pub use error::{Error, MAX_VALUE_SIZE, Notice, Report, Result, Severity, check_size, check_stack};
pub use forms::boolean::parse as parse_bool;
pub use forms::string::MAX_NAME_LENGTH;
pub use forms::{
    check_text, input_binary, input_is_immutable, input_text, output_binary, output_is_immutable, output_text,
    push_binary, push_text, to_text, write_text,
};
pub use index_method::{IndexMethod, Inversion, InvertedCondition, KeyQuery, Structure};
pub use interrupt::{in_pieces, interruptible, spend};
pub use key::{KeyOrder, decode_key, encode_datum_key, encode_key, key_is_decodable, key_length};
pub use kind::{Kind, Layout};
pub use memory::{
    Cache, Metered, Scale, check_memory, check_room, limit_memory, release_free_memory, release_memory_with,
    shed_when_short,
};
pub use numeric::Numeric;
pub use operations::{BinaryForm, Form, ModifierSyntax, Order, TypeOperations, write_stored};
pub use quoting::{
    plain_json_length, quote_identifier, quote_literal, reserved_words, write_json_string, write_literal,
};
pub use record::{EncodedRows, FetchValue, RecordFormat, StoreValue};
pub use registry::*;
pub use sql_state::SqlState;
pub use sql_type::{Field, Oid, Type};
pub use time::{Interval, TimeZone, current_timestamp};
pub use value::{Datum, Value, as_text};
