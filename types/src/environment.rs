//! What a value's forms and functions may ask of the session: settings, clocks and the catalog.

use std::sync::Arc;

use crate::range::RangeFamily;
use crate::{Cast, Column, Datum, Field, Kind, Notice, Oid, Result, Row, RowSource, TimeZone, Type};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum DateFormat {
    #[default]
    Iso,
    Sql,
    Postgres,
    German,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum DateOrder {
    #[default]
    Mdy,
    Dmy,
    Ymd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum ByteaOutput {
    #[default]
    Hex,
    Escape,
}

/// `xmloption` and `xmlbinary`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct XmlSettings {
    /// Whether a text must be a whole document to be read as `xml`, and not just content.
    pub wants_document: bool,
    /// Whether `bytea` is put into XML in hexadecimal, and not in base 64.
    pub hex_binary: bool,
}

/// One label of an enum. Values of the enum hold its `oid`.
#[derive(Clone, Debug, PartialEq)]
pub struct EnumLabel {
    pub oid: Oid,
    /// Index keys hold this, so it never changes once it is given.
    pub order: f64,
    pub name: Arc<str>,
}

/// The session, as a value's forms and functions see it. No method has a default, since a setting that one
/// implementation forgot would change answers. Work outside a session has [`Detached`](crate::Detached).
pub trait Environment {
    /// What runs the functions that need the session. It fails where there is none.
    fn server_functions(&self) -> Result<&dyn crate::ServerFunctions>;

    fn time_zone(&self) -> &TimeZone;

    fn date_style(&self) -> DateStyle;

    fn interval_style(&self) -> IntervalStyle;

    fn extra_float_digits(&self) -> i32;

    fn bytea_output(&self) -> ByteaOutput;

    fn xml_settings(&self) -> XmlSettings;

    /// What the collation `default` stands for in the database.
    fn default_collation(&self) -> crate::Collation;

    /// A `timestamptz`, from [`current_timestamp`](crate::current_timestamp).
    fn transaction_time(&self) -> i64;

    fn statement_time(&self) -> i64;

    /// Fails if the statement was cancelled. Every long loop calls it.
    fn check_interrupt(&self) -> Result<()>;

    fn notice(&self, notice: Notice);

    /// The next bits of the session's generator, which `setseed` restarts.
    fn random(&self) -> u64;

    fn seed_random(&self, seed: u64) -> Result<()>;

    /// Whether the generator was seeded, after which the order of its draws shows.
    fn is_random_seeded(&self) -> bool;

    /// The labels, in order, of an enum or of a domain over one.
    fn enum_labels(&self, ty: Oid) -> Result<Arc<[EnumLabel]>>;

    fn enum_label(&self, label: Oid) -> Result<EnumLabel>;

    /// Whether this transaction added the label to an enum that it did not make. An index might outlive its rollback.
    fn is_uncommitted_label(&self, label: Oid) -> bool;

    /// The fields of a composite type or of a domain over one.
    fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>>;

    /// The subtype and the other types that go with a range or multirange type, or with a domain over one.
    fn range_family(&self, ty: Type) -> Result<RangeFamily>;

    /// The type with that OID.
    fn resolve_type(&self, oid: Oid) -> Result<Type>;

    /// The cast between two types, which may be one that the catalog defines.
    fn find_cast(&self, from: Type, to: Type) -> Option<Cast>;

    /// Checks a domain's constraints, for a value read as part of another. Other types pass.
    fn check_domain(&self, ty: Type, value: &Datum<'_>) -> Result<()>;

    /// Appends the result of a function that the catalog defines.
    fn call_routine(&self, routine: Oid, arguments: &Row<'_>, out: &mut Column) -> Result<()>;

    /// The same for one that returns a set.
    fn start_routine(&self, routine: Oid, arguments: &Row<'_>) -> Result<Box<dyn RowSource>>;

    /// The name that `format_type` gives.
    fn type_name(&self, ty: Type, typmod: i32) -> String;

    /// Reads a type name as SQL writes it, such as `varchar(10)[]`, and gives the type and its modifier.
    fn parse_type_name(&self, text: &str) -> Result<(Type, i32)>;

    /// The text of a `reg*` value of that kind, or `None` if no object has the OID.
    fn object_name(&self, kind: Kind, oid: Oid) -> Option<String>;

    /// The object that the text of a `reg*` value names. Numbers are read before it is asked.
    fn object_oid(&self, kind: Kind, name: &str) -> Result<Oid>;
}
