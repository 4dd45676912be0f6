//! SQL types, values and column batches.

mod builtin_types;
mod column;
mod error;
mod numeric;
mod sql_state;
mod sql_type;
mod value;

pub use builtin_types::{BUILTIN_TYPES, BuiltinType, Category};
pub use column::{Batch, ByteVector, Column, Data};
pub use error::{Error, MAX_VALUE_SIZE, Notice, Report, Result, Severity, check_size, check_stack};
pub use numeric::Numeric;
pub use sql_state::SqlState;
pub use sql_type::{Field, Kind, Layout, Oid, Type};
pub use value::{Datum, Value};
