//! `oid`, its aliases that read and print as names (`regclass` and its kin), `xid`, `cid` and `tid`.

use cottle_types::forms::is_space;
use cottle_types::numeric::split_sign;
use cottle_types::{
    BinaryForm, Body, Builder, CastContext, Category, CompareOp, DeclaredType, Environment, Error, Function, Kind, Oid,
    Order, Result, Row, Type, TypeOperations, bail,
};

use crate::{form_functions, hashing, integer};

const CID: Type = Type::new(Oid(29), Kind::DeclaredInt(194));
const REGCONFIG: Type = Type::new(Oid(3734), Kind::REGCONFIG);
const REGDICTIONARY: Type = Type::new(Oid(3769), Kind::REGDICTIONARY);

/// As in PostgreSQL, negative numbers wrap around, `0x` starts a hexadecimal one, and `0` an octal one.
fn parse_number(text: &str) -> Result<Oid> {
    use std::num::IntErrorKind::{NegOverflow, PosOverflow};
    let (is_negative, unsigned) = split_sign(text.trim_matches(is_space));
    let (radix, digits) = match unsigned.as_bytes() {
        [b'0', b'x' | b'X', ..] => (16, &unsigned[2..]),
        [b'0', ..] => (8, unsigned),
        _ => (10, unsigned),
    };
    if digits.starts_with(['+', '-']) {
        return Err(Error::invalid_input("oid", text));
    }
    match i64::from_str_radix(digits, radix).map(|value| if is_negative { -value } else { value }) {
        Ok(value) if (i32::MIN.into()..=u32::MAX.into()).contains(&value) => Ok(Oid(value as u32)),
        Err(error) if !matches!(error.kind(), PosOverflow | NegOverflow) => Err(Error::invalid_input("oid", text)),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type oid"),
    }
}

fn parse_name(kind: Kind, text: &str, environment: &dyn Environment) -> Result<Oid> {
    if text == "-" && !matches!(kind, Kind::RegOper | Kind::RegOperator) {
        Ok(Oid::INVALID)
    } else if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        parse_number(text)
    } else {
        environment.object_oid(kind, text)
    }
}

fn write_name(kind: Kind, oid: i64, environment: &dyn Environment, out: &mut Vec<u8>) {
    match environment.object_name(kind, Oid(oid as u32)) {
        Some(name) => out.extend_from_slice(name.as_bytes()),
        None if oid == 0 && !matches!(kind, Kind::RegOper | Kind::RegOperator) => out.push(b'-'),
        None => integer::write(oid, out),
    }
}

/// PostgreSQL ignores what stands before the first delimiter and after the last, and clients rely on that.
fn parse_tid(text: &str) -> Result<i64> {
    let number = |digits: &str| match digits {
        "" => Some(0),
        _ => digits.trim_start_matches(is_space).parse::<i64>().ok(),
    };
    let parts = || {
        let (page, slot) = text.split_once(')')?.0.split_once(['(', ','])?.1.split_once(',')?;
        let page = number(page).filter(|page| (i32::MIN.into()..=u32::MAX.into()).contains(page))? as u32;
        Some((i64::from(page) << 16 | i64::from(u16::try_from(number(slot)?).ok()?)) - 1)
    };
    parts().ok_or_else(|| Error::invalid_input("tid", text))
}

/// `to_regclass` and its kin, which give NULL for a name that is not found, or whose object is not built.
fn look_up(a: &Row<'_>) -> Result<Option<Oid>> {
    match parse_name(a.call.result.kind, a.text(0), a.environment()) {
        Err(error) if matches!(error.state.as_str(), "42601" | "42501") => Err(error),
        Err(error) if matches!(error.state.class(), "42" | "3F" | "22" | "0A") => Ok(None),
        found => found.map(Some),
    }
}

static NUMBER: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(parse_number(text)?),
    write_text: |_, value, out| {
        integer::write(value.int(), out);
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |_, reader, out| out.put(Oid(reader.int32()? as u32)),
        write: |_, value, out| {
            out.extend((value.int() as u32).to_be_bytes());
            Ok(())
        },
    },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

static NAME: TypeOperations = TypeOperations {
    read_text: |form, text, out| out.put(parse_name(form.ty.kind, text, form.environment)?),
    write_text: |form, value, out| {
        write_name(form.ty.kind, value.int(), form.environment, out);
        Ok(())
    },
    input_varies: true,
    output_varies: true,
    ..NUMBER
};

/// Both forms are one more than the stored value, since PostgreSQL's slots start at 1.
static TID: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(parse_tid(text)?),
    write_text: |_, value, out| {
        let shown = value.int() + 1;
        out.extend_from_slice(format!("({},{})", shown >> 16, shown & 0xffff).as_bytes());
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |_, reader, out| out.put(reader.take(6)?.iter().fold(0, |tid, &byte| tid << 8 | i64::from(byte)) - 1),
        write: |_, value, out| {
            out.extend_from_slice(&(value.int() + 1).to_be_bytes()[2..]);
            Ok(())
        },
    },
    ..NUMBER
};

/// Declares a type of 32 bits that has a kind of its own, but no comparisons.
fn declare_number(b: &mut Builder, declared: DeclaredType, operations: &'static TypeOperations) {
    b.add_type(DeclaredType { length: 4, ..declared }, operations);
    form_functions::declare_for(b, &form_functions::stem(&declared), declared.ty);
}

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Oid, Kind::Xid], &NUMBER);
    b.operations(&[Kind::Tid], &TID);
    use CastContext::{Assignment, Implicit};
    declare_number(b, DeclaredType::built_in(CID, "cid", Oid(1012), Category::User), &NUMBER);
    b.operator("=").add(Function::new("cideq(cid, cid) bool", Body::Compare(CompareOp::Eq))).leakproof();
    hashing::declare_for(b, "hashcid", "hashcidextended", CID);
    let aliases = DeclaredType::built_ins().filter(|entry| entry.ty.kind.is_object_name());
    aliases.clone().for_each(|entry| b.operations(&[entry.ty.kind], &NAME));
    for (ty, name, array) in [(REGCONFIG, "regconfig", 3735), (REGDICTIONARY, "regdictionary", 3770)] {
        declare_number(b, DeclaredType::built_in(ty, name, Oid(array), Category::Numeric), &NAME);
    }
    let wrap = Body::Row(|a, out| out.put(a.oid(0)));
    let check = Body::Row(|a, out| out.put(Oid(a.int(0).try_into().map_err(|_| Error::out_of_range("OID"))?)));
    for entry in aliases.clone().chain(Type::OID.builtin()) {
        for (from, body) in [(Type::INT2, wrap), (Type::INT4, wrap), (Type::INT8, check)] {
            b.cast(Implicit).add(Function::typed(entry.name, &[from], entry.ty, body));
        }
        let signed = Body::Row(|a, out| out.put(a.int(0) as i32));
        b.cast(Assignment).add(Function::typed("int4", &[entry.ty], Type::INT4, signed));
        b.relabel(entry.ty, Type::INT8, Assignment);
    }
    for entry in aliases {
        b.relabel(entry.ty, Type::OID, Implicit);
        b.relabel(Type::OID, entry.ty, Implicit);
        if [REGCONFIG, REGDICTIONARY].contains(&entry.ty) {
            // PostgreSQL has no `to_` function for these.
            continue;
        }
        let name = ["to_", entry.name].concat().leak();
        b.add(Function::typed(name, &[Type::TEXT], entry.ty, Body::Row(|a, out| out.put(look_up(a)?)))).stable();
    }
    for (bare, full) in [(Type::REGPROC, Type::REGPROCEDURE), (Type::REGOPER, Type::REGOPERATOR)] {
        b.relabel(bare, full, Implicit);
        b.relabel(full, bare, Implicit);
    }
    for signature in ["regclass(text) regclass", "regclass(varchar) regclass"] {
        let find = |a: &Row<'_>, out: &mut cottle_types::Column| {
            out.put(a.environment().object_oid(Kind::RegClass, a.text(0))?)
        };
        b.cast(Implicit).scalar(signature, find).stable();
    }
    b.operator("=").add(Function::new("xideqint4(xid, int4) bool", Body::Compare(CompareOp::Eq)));
    b.operator("<>").add(Function::new("xidneqint4(xid, int4) bool", Body::Compare(CompareOp::Ne)));
}
