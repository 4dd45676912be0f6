//! SQL's types and values, their forms, and the built-in functions.
//!
//! A [`Type`] gives a value's [`Layout`], and a [`Column`] holds many values of one layout. Values enter through
//! [`input_text`] and [`input_binary`], are stored by a [`RecordFormat`], are ordered by [`encode_key`] and
//! [`compare`], and leave through [`output_text`] and [`output_binary`]. Whatever depends on the session is asked of
//! its [`Environment`].
//!
//! The binder finds a built-in with [`functions`], [`operators`] or [`find_cast`], and the executor runs it with
//! [`Function::evaluate`], [`Function::start`] or [`Function::accumulator`]. Each family of types has a module that
//! ends in a `declare` function: a new built-in is one Rust function and one line there. That line also marks its
//! [`Properties`], which are all that the planner knows of it.

mod aggregate;
mod array;
mod bits;
mod boolean;
mod builtin_types;
mod bytea;
pub mod clauses;
mod column;
mod compare;
mod composite;
mod datetime;
mod detached;
mod enumeration;
mod environment;
mod error;
mod float;
mod form_functions;
mod forms;
mod hashing;
mod integer;
mod interrupt;
mod introspection;
mod json;
mod key;
mod math;
mod memory;
mod network;
mod numeric;
mod object_id;
mod random;
mod record;
mod registry;
mod series;
mod sql_state;
mod sql_type;
mod stored;
mod string;
mod synonyms;
mod template;
#[cfg(test)]
mod tests;
pub mod typmod;
mod uuid;
mod value;

pub use array::{Array, Dimension, MAX_DIMENSIONS, Slice};
pub use boolean::parse as parse_bool;
pub use builtin_types::{BUILTIN_TYPES, BuiltinType, Category};
pub use column::{Batch, ByteVector, Column, Data};
pub use compare::{CompareOp, compare, compare_datums, compare_floats};
pub use composite::{Composite, Member};
pub use datetime::{Interval, TimeZone, current_timestamp, zone_abbreviations};
pub use detached::{Detached, PlainEnvironment, ValueSettings};
pub use environment::{ByteaOutput, DateFormat, DateOrder, DateStyle, EnumLabel, Environment, IntervalStyle};
pub use error::{Error, MAX_VALUE_SIZE, Notice, Report, Result, Severity, check_size, check_stack};
pub use form_functions::form_functions;
pub use forms::{
    check_text, input_binary, input_is_immutable, input_text, output_binary, output_is_immutable, output_text,
    push_binary, push_text, to_text, write_text,
};
pub use interrupt::{in_pieces, interruptible, spend};
pub use json::text::write_string as write_json_string;
pub use key::{KeyOrder, decode_key, encode_datum_key, encode_key, key_is_decodable, key_length};
pub use memory::{
    Cache, Metered, Scale, check_memory, check_room, limit_memory, release_free_memory, release_memory_with,
    shed_when_short,
};
pub use numeric::Numeric;
pub use random::Generator;
pub use record::{EncodedRows, FetchValue, RecordFormat, StoreValue};
pub use registry::{
    Accumulator, AccumulatorFactory, AggregateKind, Body, Builder, Call, Cast, CastContext, Failure, Function,
    FunctionHandle, Kernel, Operator, Output, PatternSyntax, Properties, Resources, Row, RowFunction, RowSource,
    Semantics, SetFunction, StoredRows, Variadic, Volatility, WindowFunction, all_functions, all_operators, casts,
    find_cast, find_function, find_operator, function_by_oid, functions, operators, register, typmod_coercion,
};
pub use sql_state::SqlState;
pub use sql_type::{Field, Kind, Layout, Oid, Type};
pub use string::{MAX_NAME_LENGTH, like_prefix, quote_identifier, quote_literal, reserved_words};
pub use value::{Datum, Value};

fn declare(builder: &mut Builder) {
    compare::declare(builder);
    boolean::declare(builder);
    builder.marking(Function::safe_under_latch, integer::declare);
    builder.marking(Function::safe_under_latch, float::declare);
    numeric::declare(builder);
    math::declare(builder);
    network::declare(builder);
    string::declare(builder);
    object_id::declare(builder);
    series::declare(builder);
    template::declare(builder);
    json::declare(builder);
    bits::declare(builder);
    form_functions::declare(builder);
    bytea::declare(builder);
    enumeration::declare(builder);
    introspection::declare(builder);
    uuid::declare(builder);
    array::declare(builder);
    datetime::declare(builder);
    aggregate::declare(builder);
    composite::image::declare(builder);
    hashing::declare(builder);
    synonyms::declare(builder);
}
