//! What a value's forms and functions may ask of the session: settings, clocks and the catalog.

use std::any::Any;
use std::sync::Arc;

use crate::{Datum, Error, Field, Kind, Notice, Oid, Result, TimeZone, Type, bail, datetime, typmod};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DateFormat {
    #[default]
    Iso,
    Sql,
    Postgres,
    German,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DateOrder {
    #[default]
    Mdy,
    Dmy,
    Ymd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DateStyle {
    pub format: DateFormat,
    pub order: DateOrder,
}

impl DateStyle {
    /// Applies the text of a `SET DateStyle`, which may name a format, an order or both.
    pub fn updated(self, setting: &str) -> Option<DateStyle> {
        let (mut format, mut order) = (None, None);
        fn set<T: PartialEq + Copy>(slot: &mut Option<T>, value: T) -> Option<()> {
            (*slot.get_or_insert(value) == value).then_some(())
        }
        for word in setting.split(',') {
            match word.trim().trim_matches('"').to_ascii_lowercase().as_str() {
                "iso" => set(&mut format, DateFormat::Iso)?,
                "sql" => set(&mut format, DateFormat::Sql)?,
                "postgres" | "postgresql" => set(&mut format, DateFormat::Postgres)?,
                "german" => set(&mut format, DateFormat::German)?,
                "ymd" => set(&mut order, DateOrder::Ymd)?,
                "dmy" | "euro" | "european" => set(&mut order, DateOrder::Dmy)?,
                "mdy" | "us" | "noneuro" | "noneuropean" => set(&mut order, DateOrder::Mdy)?,
                "default" => (format, order) = (format.or(Some(DateFormat::Iso)), order.or(Some(DateOrder::Mdy))),
                _ => return None,
            }
        }
        let implied = if format == Some(DateFormat::German) { DateOrder::Dmy } else { self.order };
        Some(DateStyle { format: format.unwrap_or(self.format), order: order.unwrap_or(implied) })
    }
}

/// The text of `SHOW DateStyle`.
impl std::fmt::Display for DateStyle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let format = ["ISO", "SQL", "Postgres", "German"][self.format as usize];
        write!(f, "{format}, {}", ["MDY", "DMY", "YMD"][self.order as usize])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IntervalStyle {
    #[default]
    Postgres,
    PostgresVerbose,
    SqlStandard,
    Iso8601,
}

impl IntervalStyle {
    pub fn parse(setting: &str) -> Option<IntervalStyle> {
        let styles = [Self::Postgres, Self::PostgresVerbose, Self::SqlStandard, Self::Iso8601];
        styles.into_iter().find(|style| style.as_str().eq_ignore_ascii_case(setting))
    }

    pub fn as_str(self) -> &'static str {
        ["postgres", "postgres_verbose", "sql_standard", "iso_8601"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ByteaOutput {
    #[default]
    Hex,
    Escape,
}

/// One label of an enum. Values of the enum hold its `oid`.
#[derive(Clone, Debug, PartialEq)]
pub struct EnumLabel {
    pub oid: Oid,
    /// Index keys hold this, so it never changes once it is given.
    pub order: f64,
    pub name: Arc<str>,
}

/// Every method has a default: UTC, ISO dates, and a catalog of the built-in types alone.
pub trait Environment {
    /// For functions that the server defines, to reach its session.
    fn as_any(&self) -> &dyn Any {
        &()
    }

    fn time_zone(&self) -> &TimeZone {
        TimeZone::utc()
    }

    fn date_style(&self) -> DateStyle {
        DateStyle::default()
    }

    fn interval_style(&self) -> IntervalStyle {
        IntervalStyle::default()
    }

    fn extra_float_digits(&self) -> i32 {
        1
    }

    fn bytea_output(&self) -> ByteaOutput {
        ByteaOutput::default()
    }

    /// A `timestamptz`, from [`current_timestamp`](crate::current_timestamp).
    fn transaction_time(&self) -> i64 {
        datetime::current_timestamp()
    }

    fn statement_time(&self) -> i64 {
        self.transaction_time()
    }

    /// Fails if the statement was cancelled. Every long loop calls it.
    fn check_interrupt(&self) -> Result<()> {
        Ok(())
    }

    fn notice(&self, _notice: Notice) {}

    /// The next bits of the session's generator, which `setseed` restarts.
    fn random(&self) -> u64 {
        fastrand::u64(..)
    }

    fn seed_random(&self, _seed: u64) -> Result<()> {
        Err(Error::unsupported("setseed"))
    }

    /// The labels, in order, of an enum or of a domain over one.
    fn enum_labels(&self, ty: Oid) -> Result<Arc<[EnumLabel]>> {
        bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist")
    }

    fn enum_label(&self, label: Oid) -> Result<EnumLabel> {
        bail!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {label}")
    }

    /// Whether this transaction added the label to an enum that it did not make. An index might outlive its rollback.
    fn is_uncommitted_label(&self, _label: Oid) -> bool {
        false
    }

    /// The fields of a composite type or of a domain over one.
    fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>> {
        bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist")
    }

    /// The type with that OID.
    fn resolve_type(&self, oid: Oid) -> Result<Type> {
        Type::from_oid(oid).ok_or_else(|| crate::error!(UNDEFINED_OBJECT, "type with OID {oid} does not exist"))
    }

    /// Checks a domain's constraints, for a value read as part of another. Other types pass.
    fn check_domain(&self, _ty: Type, _value: &Datum<'_>) -> Result<()> {
        Ok(())
    }

    /// Appends the result of the user's function whose OID is the last argument.
    fn call_routine(&self, _arguments: &crate::Row<'_>, _out: &mut crate::Column) -> Result<()> {
        Err(Error::unsupported("a call of a user's function here"))
    }

    /// The same for one that returns a set.
    fn start_routine(&self, _arguments: &crate::Row<'_>) -> Result<Box<dyn crate::RowSource>> {
        Err(Error::unsupported("a call of a user's function here"))
    }

    /// The name that `format_type` gives.
    fn type_name(&self, ty: Type, typmod: i32) -> String {
        typmod::format_type(ty, typmod)
    }

    /// Reads a type name as SQL writes it, such as `varchar(10)[]`, and gives the type and its modifier.
    fn parse_type_name(&self, text: &str) -> Result<(Type, i32)> {
        match Type::from_name(text) {
            Some(ty) => Ok((ty, -1)),
            None => bail!(UNDEFINED_OBJECT, "type \"{text}\" does not exist"),
        }
    }

    /// The text of a `reg*` value of that kind, or `None` if no object has the OID.
    fn object_name(&self, kind: Kind, oid: Oid) -> Option<String> {
        Type::from_oid(oid).filter(|_| kind == Kind::RegType).map(|ty| ty.to_string())
    }

    /// The object that the text of a `reg*` value names. Numbers are read before it is asked.
    fn object_oid(&self, kind: Kind, name: &str) -> Result<Oid> {
        match kind {
            Kind::RegType => Ok(self.parse_type_name(name)?.0.oid),
            _ => bail!(UNDEFINED_OBJECT, "object \"{name}\" does not exist"),
        }
    }
}

/// The environment that keeps every default.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlainEnvironment;

impl Environment for PlainEnvironment {}
