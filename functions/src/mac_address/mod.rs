//! `macaddr` and `macaddr8`, held as their six or eight bytes.

mod text;

use cottle_types::{
    BinaryForm, Body, Builder, CastContext, Category, DeclaredType, Function, Kind, Oid, Order, Result, Row,
    RowFunction, Type, TypeOperations, bail, write_stored,
};

const MACADDR: Type = Type::new(Oid(829), Kind::DeclaredBytes(60));
const MACADDR8: Type = Type::new(Oid(774), Kind::DeclaredBytes(61));

/// The first bytes, which name the manufacturer.
const PREFIX_LENGTH: usize = 3;

/// What follows the prefix in an address of eight bytes that was made from one of six.
const FILLER: [u8; 2] = [0xff, 0xfe];

/// An address of six or eight bytes, as one of eight.
fn widened(address: &[u8]) -> Vec<u8> {
    let (prefix, rest) = address.split_at(PREFIX_LENGTH);
    [prefix, if address.len() == 6 { &FILLER } else { &[] }, rest].concat()
}

fn narrowed(address: &[u8]) -> Result<Vec<u8>> {
    let (prefix, rest) = address.split_at(PREFIX_LENGTH);
    match rest.strip_prefix(&FILLER) {
        Some(rest) => Ok([prefix, rest].concat()),
        None => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "a macaddr8 fits a macaddr only if its middle bytes are ff:fe"),
    }
}

/// The first argument, with each byte changed according to its place.
fn changed(a: &Row<'_>, change: impl Fn(usize, u8) -> u8) -> Vec<u8> {
    a.bytes(0).iter().enumerate().map(|(place, &byte)| change(place, byte)).collect()
}

static SIX_BYTES: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(text::parse_six(text)?),
    write_text: |_, value, out| {
        text::write(value.bytes(), out);
        Ok(())
    },
    binary: BinaryForm::Own { read: |_, reader, out| out.put(reader.take(6)?), write: write_stored },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

/// Both of its forms may give only six bytes.
static EIGHT_BYTES: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(widened(&text::parse_six_or_eight(text)?)),
    binary: BinaryForm::Own {
        read: |_, reader, out| match reader.rest() {
            address if matches!(address.len(), 6 | 8) => out.put(widened(address)),
            _ => bail!(INVALID_BINARY_REPRESENTATION, "a macaddr8 has six or eight bytes"),
        },
        write: write_stored,
    },
    ..SIX_BYTES
};

pub(crate) fn declare(b: &mut Builder) {
    for (ty, name, array, length, operations) in
        [(MACADDR, "macaddr", 1040, 6, &SIX_BYTES), (MACADDR8, "macaddr8", 775, 8, &EIGHT_BYTES)]
    {
        let declared = DeclaredType::built_in(ty, name, Oid(array), Category::User);
        crate::declare_type(b, DeclaredType { length, ..declared }, operations);
        let operators: [(&str, &str, &[Type], RowFunction); 3] = [
            ("~", "_not", &[ty], |a, out| out.put(changed(a, |_, byte| !byte))),
            ("&", "_and", &[ty, ty], |a, out| out.put(changed(a, |place, byte| byte & a.bytes(1)[place]))),
            ("|", "_or", &[ty, ty], |a, out| out.put(changed(a, |place, byte| byte | a.bytes(1)[place]))),
        ];
        for (symbol, suffix, arguments, body) in operators {
            let function = Function::typed([name, suffix].concat().leak(), arguments, ty, Body::Row(body));
            b.operator(symbol).add(function).infallible();
        }
        let prefix: RowFunction = |a, out| out.put(changed(a, |place, byte| byte * u8::from(place < PREFIX_LENGTH)));
        b.add(Function::typed("trunc", &[ty], ty, Body::Row(prefix))).infallible();
        crate::hashing::declare_for(b, format!("hash{name}").leak(), format!("hash{name}extended").leak(), ty);
    }
    b.cast(CastContext::Implicit)
        .scalar("macaddr8(macaddr) macaddr8", |a, out| out.put(widened(a.bytes(0))))
        .infallible()
        .leakproof();
    b.cast(CastContext::Implicit).scalar("macaddr(macaddr8) macaddr", |a, out| out.put(narrowed(a.bytes(0))?));
    b.scalar("macaddr8_set7bit(macaddr8) macaddr8", |a, out| {
        out.put(changed(a, |place, byte| if place == 0 { byte | 0x02 } else { byte }))
    })
    .infallible();
}
