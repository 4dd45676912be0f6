//! Type names, and the literals that start with one of the standard's.

use cottle_types::{Error, Result};
use sqlparser::tokenizer::Token;

use crate::syntax::{Expr, TypeName};
use crate::{Parser, Reservation};

/// The standard's spellings, longest first, with the types that they name.
const SPELLINGS: [(&str, &str); 28] = [
    ("integer", "int4"),
    ("int", "int4"),
    ("smallint", "int2"),
    ("bigint", "int8"),
    ("real", "float4"),
    ("double precision", "float8"),
    ("float", "float"),
    ("decimal", "numeric"),
    ("dec", "numeric"),
    ("numeric", "numeric"),
    ("boolean", "bool"),
    ("varchar", "varchar"),
    ("character varying", "varchar"),
    ("char varying", "varchar"),
    ("national character varying", "varchar"),
    ("national char varying", "varchar"),
    ("nchar varying", "varchar"),
    ("character", "bpchar"),
    ("char", "bpchar"),
    ("national character", "bpchar"),
    ("national char", "bpchar"),
    ("nchar", "bpchar"),
    ("bit varying", "varbit"),
    ("bit", "bit"),
    ("timestamp", "timestamp"),
    ("time", "time"),
    ("interval", "interval"),
    ("json", "json"),
];

// The bits of an interval's type modifier.
const MONTH: i32 = 1 << 1;
const YEAR: i32 = 1 << 2;
const DAY: i32 = 1 << 3;
const HOUR: i32 = 1 << 10;
const MINUTE: i32 = 1 << 11;
const SECOND: i32 = 1 << 12;
const ALL_FIELDS: i32 = 0x7FFF;

const INTERVAL_FIELDS: [(&str, i32); 13] = [
    ("year to month", YEAR | MONTH),
    ("day to hour", DAY | HOUR),
    ("day to minute", DAY | HOUR | MINUTE),
    ("day to second", DAY | HOUR | MINUTE | SECOND),
    ("hour to minute", HOUR | MINUTE),
    ("hour to second", HOUR | MINUTE | SECOND),
    ("minute to second", MINUTE | SECOND),
    ("year", YEAR),
    ("month", MONTH),
    ("day", DAY),
    ("hour", HOUR),
    ("minute", MINUTE),
    ("second", SECOND),
];

impl Parser<'_> {
    pub fn type_name(&mut self) -> Result<TypeName> {
        let mut ty = match self.standard_type()? {
            Some(mut ty) => {
                self.interval_fields(&mut ty)?;
                if ty.modifiers.is_empty() && matches!(ty.name.name.as_str(), "bpchar" | "bit") {
                    ty.modifiers.push(1);
                }
                ty
            }
            None if matches!(self.reservation(0), Some(Reservation::None | Reservation::FunctionOnly)) => {
                let (position, first) = (self.position(), self.label()?);
                TypeName { name: self.rest_of_name(first, position)?, modifiers: self.modifiers()?, array: false }
            }
            None => return Err(self.unexpected()),
        };
        // PostgreSQL takes array bounds and gives them no meaning.
        ty.array = self.eat("array");
        while self.eat_symbol("[") {
            if self.at_number() {
                self.integer::<i32>()?;
            }
            self.expect_symbol("]")?;
            ty.array = true;
        }
        Ok(ty)
    }

    fn modifiers(&mut self) -> Result<Vec<i32>> {
        if self.at_symbol("(") { self.parenthesized_list(Self::integer) } else { Ok(Vec::new()) }
    }

    /// One of the standard's types, without an interval's fields.
    fn standard_type(&mut self) -> Result<Option<TypeName>> {
        let position = self.position();
        let Some(mut name) = self.eat_one_of(&SPELLINGS) else { return Ok(None) };
        let mut modifiers = match name {
            "int2" | "int4" | "int8" | "float4" | "float8" | "bool" | "json" => Vec::new(),
            "numeric" | "bit" | "varbit" => self.modifiers()?,
            _ if self.at_symbol("(") && matches!(self.token(1), Token::Number(..)) => {
                vec![self.parenthesized(Self::integer)?]
            }
            _ => Vec::new(),
        };
        match name {
            "float" => {
                name = match modifiers.pop() {
                    Some(1..=24) => "float4",
                    Some(25..=53) | None => "float8",
                    _ => return Err(Error::invalid_parameter("a float has from 1 to 53 bits").at(position)),
                }
            }
            "time" if self.eat("with time zone") => name = "timetz",
            "timestamp" if self.eat("with time zone") => name = "timestamptz",
            "time" | "timestamp" => _ = self.eat("without time zone"),
            "interval" if !modifiers.is_empty() => modifiers.insert(0, ALL_FIELDS),
            _ => {}
        }
        Ok(Some(TypeName::built_in(name, modifiers, position)))
    }

    fn interval_fields(&mut self, ty: &mut TypeName) -> Result<()> {
        if ty.name.name == "interval"
            && ty.modifiers.is_empty()
            && let Some(fields) = self.eat_one_of(&INTERVAL_FIELDS)
        {
            ty.modifiers.push(fields);
            if fields & SECOND != 0 && self.at_symbol("(") {
                ty.modifiers.push(self.parenthesized(Self::integer)?);
            }
        }
        Ok(())
    }

    /// `TIMESTAMP '...'` or `INTERVAL '...' DAY`, if such a literal comes next.
    pub(super) fn standard_typed_literal(&mut self) -> Result<Option<Expr>> {
        let position = self.position();
        let found = self.attempt(|parser| match parser.standard_type() {
            Ok(_) if !parser.at_string() => None,
            other => other.transpose(),
        });
        let Some(mut ty) = found.transpose()? else { return Ok(None) };
        let text = self.string_operand()?;
        self.interval_fields(&mut ty)?;
        Ok(Some(text.cast(ty, position)))
    }
}
