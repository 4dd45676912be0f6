//! Item methods, such as `.size()` and `.datetime()`.

use std::cmp::Ordering;

use cottle_types::{
    Call, Column, Error, Kind, Numeric, Result, SqlState, TimeZone, Type, Value, ValueSettings, as_text, bail,
    built_in_cast, compare_datums, error, typmod,
};

use super::evaluate::{Evaluator, Item};
use crate::json::Shape;
use crate::json::binary::{self, Jsonb};
use crate::template::read_exactly;
use crate::{datetime, float, integer};

/// An item method of a path, such as `.size()`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Type,
    Size,
    Abs,
    Floor,
    Ceiling,
    Double,
    Number,
    Decimal,
    Integer(Kind),
    Boolean,
    String,
    KeyValue,
    /// Reads a string as a date or time, of the given type or else of whichever it spells.
    Time(Option<Type>),
}

/// Each with the most arguments that it takes.
const METHODS: [(&str, Method, usize); 19] = [
    ("type", Method::Type, 0),
    ("size", Method::Size, 0),
    ("abs", Method::Abs, 0),
    ("floor", Method::Floor, 0),
    ("ceiling", Method::Ceiling, 0),
    ("double", Method::Double, 0),
    ("number", Method::Number, 0),
    ("decimal", Method::Decimal, 2),
    ("integer", Method::Integer(Kind::Int4), 0),
    ("bigint", Method::Integer(Kind::Int8), 0),
    ("boolean", Method::Boolean, 0),
    ("string", Method::String, 0),
    ("keyvalue", Method::KeyValue, 0),
    ("datetime", Method::Time(None), 1),
    ("date", Method::Time(Some(Type::DATE)), 0),
    ("time", Method::Time(Some(Type::TIME)), 1),
    ("time_tz", Method::Time(Some(Type::TIMETZ)), 1),
    ("timestamp", Method::Time(Some(Type::TIMESTAMP)), 1),
    ("timestamp_tz", Method::Time(Some(Type::TIMESTAMPTZ)), 1),
];

impl Method {
    /// With the shape of its arguments, and how many it takes at most.
    pub fn named(name: &str) -> Option<(Method, Shape, usize)> {
        let &(_, method, most) = METHODS.iter().find(|known| known.0.eq_ignore_ascii_case(name))?;
        Some((method, if method == Method::Time(None) { Shape::String } else { Shape::Number }, most))
    }

    /// The name by which a path calls it, without the parentheses.
    pub fn name(self) -> &'static str {
        METHODS.iter().find(|known| known.1 == self).map_or("", |known| known.0)
    }

    /// The items that the method makes of one item.
    pub fn apply<'a>(
        self,
        evaluator: Evaluator<'a, '_>,
        item: &Item<'a>,
        arguments: &[Item<'_>],
    ) -> Result<Vec<Item<'a>>> {
        let invalid = || {
            let (name, value) = (self.name(), item.json().to_text(false).unwrap_or_default());
            error!(NON_NUMERIC_SQL_JSON_ITEM, "jsonpath item method .{name}() cannot be applied to {value}")
        };
        let numbers: Vec<i64> =
            arguments.iter().filter_map(|item| Some(item.as_number()?.to_i64().unwrap_or(i64::MAX))).collect();
        let are_in_range = numbers.iter().all(|number| i32::try_from(*number).is_ok());
        Ok(vec![match (self, item.shape()) {
            (Method::Decimal, _) if !are_in_range => {
                bail!(
                    NON_NUMERIC_SQL_JSON_ITEM,
                    "precision or scale of jsonpath item method .decimal() is out of range"
                )
            }
            (Method::Time(_), _) if !are_in_range => {
                let name = self.name();
                bail!(
                    INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION,
                    "precision of jsonpath item method .{name}() is out of range"
                )
            }
            (Method::Type, _) => {
                Item::string(&item.time.as_ref().map_or(item.json().shape().name().into(), |time| time.0.to_string()))
            }
            (Method::Size, _) => Item::number(&Numeric::ONE),
            (Method::KeyValue, Some(Shape::Object)) => return key_values(item.json(), evaluator.identify(item)),
            (Method::KeyValue, _) => {
                bail!(SQL_JSON_OBJECT_NOT_FOUND, "jsonpath item method .keyvalue() can only be applied to an object")
            }
            (Method::String, None | Some(Shape::String)) => Item::new(item.bytes.clone()),
            (Method::String, Some(Shape::Number | Shape::Boolean)) => Item::string(&item.json().to_text(false)?),
            (Method::Boolean, Some(Shape::Boolean)) => item.clone(),
            (Method::Boolean, _) => {
                let whole = item.as_number().and_then(|number| integer::parse(Kind::Int4, &number.to_string()).ok());
                let truth = whole.map(|whole| whole != 0).or_else(|| cottle_types::parse_bool(item.as_string()?));
                Item::truth(Some(truth.ok_or_else(invalid)?))
            }
            (Method::Time(wanted), _) => {
                let text = item.as_string().ok_or_else(|| unrecognized("a value that is no string"))?;
                let (time, offset) = read_time(text, arguments.first().and_then(Item::as_string))?;
                let (ty, value) =
                    convert(evaluator, &time, wanted.unwrap_or(time.0))?.ok_or_else(|| unrecognized(text))?;
                let mut fitted = Column::of(ty);
                cottle_types::forms::apply_typmod(ty, typmod::encode(ty, &numbers)?, true, value.datum(), &mut fitted)?;
                time_item(evaluator, (ty, fitted.value(0)), offset)
            }
            _ => {
                let number = self.number(item).filter(Numeric::is_finite).ok_or_else(invalid)?;
                Item::number(&number.with_typmod(typmod::encode(Type::NUMERIC, &numbers)?).map_err(|_| invalid())?)
            }
        }])
    }

    fn number(self, item: &Item<'_>) -> Option<Numeric> {
        match (self, item.as_number(), item.as_string()) {
            (Method::Abs, number, _) => Some(number?.abs()),
            (Method::Floor, number, _) => number?.floor().ok(),
            (Method::Ceiling, number, _) => number?.ceiling().ok(),
            (Method::Double, Some(number), _) => float::parse(Kind::Float8, &number.to_string()).ok().map(|_| number),
            (Method::Double, _, text) => Numeric::from_f64(float::parse(Kind::Float8, text?).ok()?, 15).ok(),
            (Method::Integer(kind), Some(number), _) => integer::fit(kind, number.to_i64()).ok().map(Numeric::from),
            (Method::Integer(kind), _, text) => integer::parse(kind, text?).ok().map(Numeric::from),
            (Method::Number | Method::Decimal, number, text) => number.or_else(|| Numeric::parse(text?).ok()),
            _ => None,
        }
    }
}

fn key_values<'a>(object: Jsonb<'_>, id: i64) -> Result<Vec<Item<'a>>> {
    let id = Item::number(&id.into());
    let pair = |(key, value)| {
        let (key, mut bytes) = (Item::string(as_text(key)), Vec::new());
        binary::write_object(vec![(b"id", id.json()), (b"key", key.json()), (b"value", value)], &mut bytes)?;
        Ok(Item::new(bytes))
    };
    object.members().map(pair).collect()
}

/// A date or time item's SQL type and value.
type Time = (Type, Value);

fn unrecognized(text: &str) -> Error {
    error!(INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION, "date or time format is not recognized: {text}")
}

fn has_zone(ty: Type) -> bool {
    matches!(ty, Type::TIMETZ | Type::TIMESTAMPTZ)
}

/// Reads ISO 8601 or what a template describes. Also gives the offset that the text states.
fn read_time(text: &str, template: Option<&str>) -> Result<(Time, Option<i32>)> {
    if let Some(template) = template {
        return read_exactly(text, template);
    }
    let clocks = ["", "YYYY-MM-DD ", "YYYY-MM-DD\"T\""]
        .into_iter()
        .flat_map(|date| [".USTZ", "TZ", ".US", ""].map(|rest| [date, "HH24:MI:SS", rest].concat()));
    let mut templates = std::iter::once("YYYY-MM-DD".to_owned()).chain(clocks);
    templates.find_map(|template| read_exactly(text, &template).ok()).ok_or_else(|| unrecognized(text))
}

/// `None` if the two types have no cast.
fn convert(evaluator: Evaluator<'_, '_>, (from, value): &Time, to: Type) -> Result<Option<Time>> {
    let Some(cast) = built_in_cast(*from, to) else { return Ok(None) };
    let Some(function) = cast.function else { return Ok(Some((to, value.clone()))) };
    if has_zone(*from) != has_zone(to) && !evaluator.uses_zone {
        let error = error!(FEATURE_NOT_SUPPORTED, "cannot convert value from {from} to {to} without time zone usage");
        return Err(error.with_hint("Use *_tz() function for time zone support."));
    }
    let converted =
        function.evaluate_values(&Call::new(evaluator.environment, &[*from], to), std::slice::from_ref(value))?;
    Ok(Some((to, converted)))
}

/// Orders two dates or times in the wider of their types. It gives `None` if only one of them has a date.
pub(super) fn compare_times(evaluator: Evaluator<'_, '_>, a: &Time, b: &Time) -> Result<Option<Ordering>> {
    let has_date = |time: &Time| !matches!(time.0, Type::TIME | Type::TIMETZ);
    if has_date(a) != has_date(b) {
        return Ok(None);
    }
    let wider = if a.0 == Type::DATE || has_zone(b.0) { b.0 } else { a.0 };
    let widen = |time: &Time| match convert(evaluator, time, wider) {
        // One that the wider type lacks lies just inside infinity.
        Err(error) if error.state == SqlState::DATETIME_FIELD_OVERFLOW => {
            Ok(Some((wider, Value::Int(if time.1.datum().int() < 0 { i64::MIN + 1 } else { i64::MAX - 1 }))))
        }
        converted => converted,
    };
    let pair = widen(a)?.zip(widen(b)?);
    pair.map(|(a, b)| compare_datums(wider, &a.1.datum(), &b.1.datum(), evaluator.environment)).transpose()
}

/// An instant is shown with the offset that its text had.
pub(super) fn time_item<'a>(evaluator: Evaluator<'_, '_>, time: Time, offset: Option<i32>) -> Item<'a> {
    let unstated = if evaluator.uses_zone { evaluator.environment.time_zone() } else { TimeZone::utc() };
    let zone = ValueSettings::in_zone(offset.map_or_else(|| unstated.clone(), crate::datetime::zone::fixed_zone));
    let mut text = Vec::new();
    datetime::output::write(time.0.kind, &time.1.datum(), true, &zone, &mut text);
    Item { time: Some(Box::new(time)), ..Item::string(as_text(&text)) }
}
