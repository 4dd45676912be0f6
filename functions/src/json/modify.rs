//! Functions and operators that give a changed copy of a `jsonb` value.

use cottle_types::interrupt::{descend, sort_by};
use cottle_types::{Builder, Column, Datum, Error, Result, Row, bail, check_size};

use super::access::parse_index;
use super::binary::{self, Jsonb, Members};
use super::{Shape, resolve_index};

/// What to do at the end of a path.
#[derive(Clone, Copy)]
enum Edit<'a> {
    Delete,
    Replace(Jsonb<'a>),
    /// Replaces, or adds what is missing at the last step.
    Set(Jsonb<'a>),
    Insert {
        value: Jsonb<'a>,
        after: bool,
    },
    /// Replaces, or creates every missing step and pads arrays with nulls.
    Assign(Jsonb<'a>),
}

impl<'a> Edit<'a> {
    /// What takes the place of a target that exists, or that does not.
    fn value(self, exists: bool) -> Option<Jsonb<'a>> {
        match self {
            Edit::Delete => None,
            Edit::Replace(value) => exists.then_some(value),
            Edit::Set(value) | Edit::Insert { value, .. } | Edit::Assign(value) => Some(value),
        }
    }

    /// The new child at a step of the path, given the old one and the steps after it.
    fn child(self, old: Option<Jsonb<'_>>, rest: &[Datum<'_>]) -> Result<Option<Vec<u8>>> {
        let Some(next) = rest.first() else { return Ok(self.value(old.is_some()).map(|value| value.0.to_vec())) };
        let created = if parse_index(next.text()).is_some() { binary::EMPTY_ARRAY } else { binary::EMPTY_OBJECT };
        let Some(old) = old.or(matches!(self, Edit::Assign(_)).then_some(created)) else { return Ok(None) };
        let mut bytes = Vec::new();
        self.apply(old, rest, &mut bytes).map(|()| Some(bytes))
    }

    fn apply(self, target: Jsonb<'_>, path: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        descend()?;
        match (path.split_first(), target.shape()) {
            (Some((Datum::Null, _)), _) => bail!(NULL_VALUE_NOT_ALLOWED, "a path element is null"),
            (Some((step, rest)), Shape::Object) => self.apply_to_object(target, step.bytes(), rest, out),
            (Some((step, rest)), Shape::Array) => match parse_index(step.text()) {
                Some(index) => self.apply_to_array(target, index, rest, out),
                None => bail!(INVALID_TEXT_REPRESENTATION, "path element is not an integer: \"{}\"", step.text()),
            },
            (Some(_), _) if matches!(self, Edit::Assign(_)) => {
                Err(Error::invalid_parameter("cannot replace existing key"))
            }
            _ => {
                out.extend_from_slice(target.0);
                Ok(())
            }
        }
    }

    fn apply_to_object(self, target: Jsonb<'_>, key: &[u8], rest: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        let old = target.member(key);
        if old.is_some() && rest.is_empty() && matches!(self, Edit::Insert { .. }) {
            let error = Error::invalid_parameter("cannot replace existing key");
            return Err(error.with_hint("Try using the function jsonb_set to replace key value."));
        }
        let new = self.child(old, rest)?;
        let mut members: Members<'_> = Vec::with_capacity(target.len() + 1);
        members.extend(target.members());
        let place = members.partition_point(|member| binary::compare_keys(member.0, key).is_lt());
        members.splice(place..place + usize::from(old.is_some()), new.as_deref().map(|new| (key, Jsonb(new))));
        binary::write_object(members, out)
    }

    fn apply_to_array(self, target: Jsonb<'_>, index: i64, rest: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        let found = resolve_index(index, target.len());
        let new = self.child(found.map(|index| target.child(index)), rest)?;
        let mut elements: Vec<Jsonb<'_>> = target.elements().collect();
        let place = match (found, self) {
            (Some(index), Edit::Insert { after, .. }) if rest.is_empty() => {
                index + usize::from(after)..index + usize::from(after)
            }
            (Some(index), _) => index..index + 1,
            (None, Edit::Assign(_)) if index < 0 => {
                bail!(INVALID_PARAMETER_VALUE, "path element is out of range: {index}")
            }
            (None, Edit::Assign(_)) => {
                check_size(index as usize * size_of::<Jsonb<'_>>())?;
                elements.resize(index as usize, binary::NULL);
                elements.len()..elements.len()
            }
            (None, _) if index < 0 => 0..0,
            (None, _) => elements.len()..elements.len(),
        };
        elements.splice(place, new.as_deref().map(Jsonb));
        binary::write_array(&elements, out)
    }
}

/// The first argument after `target[path]... = value`. Any argument may be NULL.
fn assign_subscript(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let [target, value] = [0, 2].map(|index| (!a.is_null(index)).then(|| Jsonb(a.bytes(index))));
    let path: Vec<Datum<'_>> =
        a.optional(1).into_iter().flat_map(|path| cottle_types::Array::new(path.bytes()).iter()).collect();
    out.put(Edit::Assign(value.unwrap_or(binary::NULL)).child(target, &path)?)
}

/// The first argument, which must have children, and the second as a list of texts.
fn target_and_path<'a>(a: &Row<'a>) -> Result<(Jsonb<'a>, Vec<Datum<'a>>)> {
    if a.ty(1).is_array() && a.array(1).dimensions().len() > 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    if Jsonb(a.bytes(0)).shape().is_scalar() {
        return Err(Error::invalid_parameter("cannot change a part of a scalar"));
    }
    Ok((Jsonb(a.bytes(0)), if a.ty(1).is_array() { a.array(1).iter().collect() } else { vec![a.datum(1)] }))
}

fn edit(a: &Row<'_>, edit: Edit<'_>, out: &mut Column) -> Result<()> {
    let (target, path) = target_and_path(a)?;
    let changes_nothing = target.len() == 0 && matches!(edit, Edit::Delete | Edit::Replace(_));
    out.push_with(|buffer| edit.apply(target, if changes_nothing { &[] } else { &path }, buffer))
}

fn set(a: &Row<'_>, value: Jsonb<'_>, out: &mut Column) -> Result<()> {
    edit(a, if a.bool(3) { Edit::Set(value) } else { Edit::Replace(value) }, out)
}

fn set_lax(a: &Row<'_>, out: &mut Column) -> Result<()> {
    match a.datum(4).text() {
        _ if a.is_null(0) || a.is_null(1) || a.is_null(3) => out.put(Datum::Null),
        _ if !a.is_null(2) && !a.is_null(4) => set(a, Jsonb(a.bytes(2)), out),
        "raise_exception" => bail!(NULL_VALUE_NOT_ALLOWED, "JSON value must not be null"),
        "use_json_null" => set(a, binary::NULL, out),
        "delete_key" => edit(a, Edit::Delete, out),
        "return_target" => out.put(a.bytes(0)),
        _ => Err(Error::invalid_parameter(
            "null_value_treatment must be \"delete_key\", \"return_target\", \"use_json_null\", or \"raise_exception\"",
        )),
    }
}

/// Removes the members with one of some keys, or the elements that are one of those strings.
fn delete_keys(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (target, keys) = target_and_path(a)?;
    let mut keys: Vec<&[u8]> = keys.iter().filter(|key| !key.is_null()).map(Datum::bytes).collect();
    sort_by(&mut keys, |a, b| binary::compare_keys(a, b))?;
    let is_deleted = |key: &[u8]| keys.binary_search_by(|other| binary::compare_keys(other, key)).is_ok();
    out.push_with(|buffer| match target.shape() {
        Shape::Object => {
            let mut members: Members<'_> = target.members().collect();
            members.retain(|member| !is_deleted(member.0));
            binary::write_object(members, buffer)
        }
        _ => {
            let stays = |element: &Jsonb<'_>| element.shape() != Shape::String || !is_deleted(element.payload());
            binary::write_array(&target.elements().filter(stays).collect::<Vec<_>>(), buffer)
        }
    })
}

fn delete_index(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (target, _) = target_and_path(a)?;
    if target.shape() == Shape::Object {
        return Err(Error::invalid_parameter("cannot delete from object using integer index"));
    }
    out.push_with(|buffer| Edit::Delete.apply_to_array(target, a.int(1), &[], buffer))
}

/// Merges two objects. Anything else is joined as arrays, with what is not one standing for an array of itself.
fn concatenate(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let parts = [Jsonb(a.bytes(0)), Jsonb(a.bytes(1))];
    if parts.iter().all(|part| part.shape() == Shape::Object) {
        let members: Members<'_> = parts[0].members().chain(parts[1].members()).collect();
        return out.push_with(|buffer| binary::write_object(members, buffer));
    }
    let elements: Vec<Jsonb<'_>> = parts
        .into_iter()
        .flat_map(|part| part.elements().chain((part.shape() != Shape::Array).then_some(part)))
        .collect();
    out.push_with(|buffer| binary::write_array(&elements, buffer))
}

pub(super) fn declare(b: &mut Builder) {
    b.operator("||").scalar("jsonb_concat(jsonb, jsonb) jsonb", concatenate);
    b.operator("-").scalar("jsonb_delete(jsonb, text) jsonb", delete_keys);
    b.operator("-").scalar("jsonb_delete(jsonb, text[]) jsonb", delete_keys);
    b.operator("-").scalar("jsonb_delete(jsonb, int4) jsonb", delete_index);
    b.scalar("jsonb_subscript_assign(jsonb, text[], jsonb) jsonb", assign_subscript).lax();
    b.operator("#-").scalar("jsonb_delete_path(jsonb, text[]) jsonb", |a, out| edit(a, Edit::Delete, out));
    b.scalar(
        "jsonb_set(jsonb_in jsonb, path text[], replacement jsonb, create_if_missing bool = true) jsonb",
        |a, out| set(a, Jsonb(a.bytes(2)), out),
    );
    b.scalar(
        "jsonb_set_lax(jsonb_in jsonb, path text[], replacement jsonb, create_if_missing bool = true, \
         null_value_treatment text = use_json_null) jsonb",
        set_lax,
    )
    .lax();
    b.scalar(
        "jsonb_insert(jsonb_in jsonb, path text[], replacement jsonb, insert_after bool = false) jsonb",
        |a, out| edit(a, Edit::Insert { value: Jsonb(a.bytes(2)), after: a.bool(3) }, out),
    );
}
