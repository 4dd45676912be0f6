//! The environment of work that runs outside its session, as in a helper thread. It has a copy of the session's
//! settings, and knows only the built-in types.

use std::sync::{Arc, LazyLock};

use crate::range::RangeFamily;
use crate::{
    ByteaOutput, Cast, Collation, Column, DateStyle, Datum, EnumLabel, Environment, Error, Field, IntervalStyle, Kind,
    Notice, Oid, Result, Row, RowSource, TimeZone, Type, XmlSettings, bail, error, typmod,
};

/// Every setting and clock that has a say in how values are read, shown or computed.
#[derive(Clone, Debug)]
pub struct ValueSettings {
    time_zone: TimeZone,
    date_style: DateStyle,
    interval_style: IntervalStyle,
    extra_float_digits: i32,
    bytea_output: ByteaOutput,
    xml: XmlSettings,
    default_collation: Collation,
    transaction_time: i64,
    statement_time: i64,
}

impl ValueSettings {
    /// Those that are in force now.
    pub fn of(environment: &dyn Environment) -> ValueSettings {
        ValueSettings {
            time_zone: environment.time_zone().clone(),
            date_style: environment.date_style(),
            interval_style: environment.interval_style(),
            extra_float_digits: environment.extra_float_digits(),
            bytea_output: environment.bytea_output(),
            xml: environment.xml_settings(),
            default_collation: environment.default_collation(),
            transaction_time: environment.transaction_time(),
            statement_time: environment.statement_time(),
        }
    }

    /// Those of [`PlainEnvironment`], in another zone.
    pub fn in_zone(time_zone: TimeZone) -> ValueSettings {
        ValueSettings { time_zone, ..*PlainEnvironment.settings() }
    }
}

/// What makes an [`Environment`] without a session.
pub trait Detached {
    fn settings(&self) -> &ValueSettings;

    /// Whether the work is no longer wanted.
    fn is_dismissed(&self) -> bool;
}

impl Detached for ValueSettings {
    fn settings(&self) -> &ValueSettings {
        self
    }

    fn is_dismissed(&self) -> bool {
        false
    }
}

/// For values that belong to no session, such as the catalog's constants: UTC, ISO dates and exact floats.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlainEnvironment;

impl Detached for PlainEnvironment {
    fn settings(&self) -> &ValueSettings {
        static PLAIN: LazyLock<ValueSettings> = LazyLock::new(|| ValueSettings {
            time_zone: TimeZone::utc().clone(),
            date_style: DateStyle::default(),
            interval_style: IntervalStyle::default(),
            extra_float_digits: 1,
            bytea_output: ByteaOutput::default(),
            xml: XmlSettings::default(),
            default_collation: Collation::PLAIN,
            transaction_time: 0,
            statement_time: 0,
        });
        &PLAIN
    }

    fn is_dismissed(&self) -> bool {
        false
    }
}

fn no_type(oid: Oid) -> Error {
    error!(UNDEFINED_OBJECT, "type with OID {oid} does not exist")
}

fn needs_session(what: &str) -> Error {
    Error::internal(format!("{what} needs a session"))
}

impl<T: Detached> Environment for T {
    fn server_functions(&self) -> Result<&dyn crate::ServerFunctions> {
        Err(Error::unsupported("a call of this function here"))
    }

    fn time_zone(&self) -> &TimeZone {
        &self.settings().time_zone
    }

    fn date_style(&self) -> DateStyle {
        self.settings().date_style
    }

    fn interval_style(&self) -> IntervalStyle {
        self.settings().interval_style
    }

    fn extra_float_digits(&self) -> i32 {
        self.settings().extra_float_digits
    }

    fn bytea_output(&self) -> ByteaOutput {
        self.settings().bytea_output
    }

    fn xml_settings(&self) -> XmlSettings {
        self.settings().xml
    }

    fn default_collation(&self) -> Collation {
        self.settings().default_collation
    }

    fn transaction_time(&self) -> i64 {
        self.settings().transaction_time
    }

    fn statement_time(&self) -> i64 {
        self.settings().statement_time
    }

    fn check_interrupt(&self) -> Result<()> {
        if self.is_dismissed() { Err(Error::internal("the work is no longer wanted")) } else { Ok(()) }
    }

    /// There is no client to tell.
    fn notice(&self, _: Notice) {}

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }

    fn seed_random(&self, _: u64) -> Result<()> {
        Err(needs_session("setseed"))
    }

    fn is_random_seeded(&self) -> bool {
        false
    }

    fn enum_labels(&self, ty: Oid) -> Result<Arc<[EnumLabel]>> {
        Err(no_type(ty))
    }

    fn enum_label(&self, label: Oid) -> Result<EnumLabel> {
        bail!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {label}")
    }

    fn is_uncommitted_label(&self, _: Oid) -> bool {
        false
    }

    fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>> {
        Err(no_type(ty))
    }

    fn range_family(&self, ty: Type) -> Result<RangeFamily> {
        RangeFamily::built_in(ty).ok_or_else(|| no_type(ty.oid))
    }

    fn resolve_type(&self, oid: Oid) -> Result<Type> {
        Type::from_oid(oid).ok_or_else(|| no_type(oid))
    }

    fn find_cast(&self, from: Type, to: Type) -> Option<Cast> {
        crate::built_in_cast(from, to)
    }

    fn check_domain(&self, ty: Type, _: &Datum<'_>) -> Result<()> {
        ty.element().unwrap_or(ty).builtin().map(drop).ok_or_else(|| needs_session("a domain's check"))
    }

    fn call_routine(&self, _: Oid, _: &Row<'_>, _: &mut Column) -> Result<()> {
        Err(needs_session("a call of a routine"))
    }

    fn start_routine(&self, _: Oid, _: &Row<'_>) -> Result<Box<dyn RowSource>> {
        Err(needs_session("a call of a routine"))
    }

    fn type_name(&self, ty: Type, typmod: i32) -> String {
        typmod::format_type(ty, typmod)
    }

    fn parse_type_name(&self, text: &str) -> Result<(Type, i32)> {
        match Type::from_name(text) {
            Some(ty) => Ok((ty, -1)),
            None => bail!(UNDEFINED_OBJECT, "type \"{text}\" does not exist"),
        }
    }

    fn object_name(&self, kind: Kind, oid: Oid) -> Option<String> {
        Type::from_oid(oid).filter(|_| kind == Kind::RegType).map(|ty| ty.to_string())
    }

    fn object_oid(&self, kind: Kind, name: &str) -> Result<Oid> {
        match kind {
            Kind::RegType => Ok(self.parse_type_name(name)?.0.oid),
            _ => bail!(UNDEFINED_OBJECT, "object \"{name}\" does not exist"),
        }
    }
}
