//! `pg_lsn`: a position in a log, which is an unsigned number of 64 bits.
//!
//! It is held with its highest bit flipped, so that positions are in the order of the signed integers that hold them.

use cottle_types::{
    BinaryForm, Builder, Category, Column, DeclaredType, Error, Kind, Numeric, Oid, Order, Output, Result, Row, Type,
    TypeOperations,
};

pub(crate) const PG_LSN: Type = Type::new(Oid(3220), Kind::DeclaredInt(193));

/// A value of `pg_lsn`.
#[derive(Clone, Copy, Debug)]
pub struct LogPosition(pub u64);

impl LogPosition {
    pub(crate) fn from_stored(stored: i64) -> LogPosition {
        LogPosition((stored ^ i64::MIN) as u64)
    }

    /// Reads two hexadecimal halves with a slash between them.
    fn parse(text: &str) -> Result<LogPosition> {
        let half = |digits: &str| {
            u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() <= 8 && !digits.starts_with('+'))
        };
        let position = text.split_once('/').and_then(|(high, low)| Some(half(high)? << 32 | half(low)?));
        position.map(LogPosition).ok_or_else(|| Error::invalid_input("pg_lsn", text))
    }

    /// The position nearest to a number.
    fn from_numeric(number: &Numeric) -> Result<LogPosition> {
        if !number.is_finite() {
            return Err(Error::unsupported("converting NaN or infinity to pg_lsn"));
        }
        let position = number.round(0)?.as_wide().and_then(|(whole, _)| u64::try_from(whole).ok());
        position.map(LogPosition).ok_or_else(|| Error::invalid_parameter("pg_lsn out of range"))
    }
}

impl Output for LogPosition {
    fn push_to(self, out: &mut Column) -> Result<()> {
        out.put(self.0 as i64 ^ i64::MIN)
    }
}

/// An argument that is a position, as a number.
fn number(a: &Row<'_>, index: usize) -> Numeric {
    Numeric::from_wide(LogPosition::from_stored(a.int(index)).0.into(), 0)
}

fn distance(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(Numeric::from_wide(i128::from(a.int(0)) - i128::from(a.int(1)), 0))
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(LogPosition::parse(text)?),
    write_text: |_, value, out| {
        let LogPosition(position) = LogPosition::from_stored(value.int());
        out.extend_from_slice(format!("{:X}/{:X}", position >> 32, position as u32).as_bytes());
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |_, reader, out| out.put(LogPosition(reader.int64()? as u64)),
        write: |_, value, out| {
            out.extend(LogPosition::from_stored(value.int()).0.to_be_bytes());
            Ok(())
        },
    },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    crate::declare_type(b, DeclaredType::built_in(PG_LSN, "pg_lsn", Oid(3221), Category::User), &OPERATIONS);
    b.operator("-").scalar("pg_lsn_mi(pg_lsn, pg_lsn) numeric", distance).infallible();
    b.scalar("pg_wal_lsn_diff(pg_lsn, pg_lsn) numeric", distance).infallible();
    b.operator("+").scalar("pg_lsn_pli(pg_lsn, numeric) pg_lsn", |a, out| {
        out.put(LogPosition::from_numeric(&number(a, 0).add(a.numeric(1))?)?)
    });
    b.operator("+").scalar("numeric_pl_pg_lsn(numeric, pg_lsn) pg_lsn", |a, out| {
        out.put(LogPosition::from_numeric(&number(a, 1).add(a.numeric(0))?)?)
    });
    b.operator("-").scalar("pg_lsn_mii(pg_lsn, numeric) pg_lsn", |a, out| {
        out.put(LogPosition::from_numeric(&number(a, 0).subtract(a.numeric(1))?)?)
    });
    b.scalar("pg_lsn(numeric) pg_lsn", |a, out| out.put(LogPosition::from_numeric(a.numeric(0))?));
    b.scalar("pg_lsn_larger(pg_lsn, pg_lsn) pg_lsn", |a, out| out.put(a.int(0).max(a.int(1)))).infallible();
    b.scalar("pg_lsn_smaller(pg_lsn, pg_lsn) pg_lsn", |a, out| out.put(a.int(0).min(a.int(1)))).infallible();
    crate::hashing::declare_for(b, "pg_lsn_hash", "pg_lsn_hash_extended", PG_LSN);
}
