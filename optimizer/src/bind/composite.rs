//! Arrays and records: building them, reading their parts, and assigning to their parts.

use cottle_parser::syntax::{self, Access, ExprKind as Syntax, Subscript};
use cottle_types::{CastContext, Error, Field, Kind, MAX_DIMENSIONS, Oid, Result, Type, bail, check_stack, error};

use super::Binder;
use super::coerce::common_typmod;
use crate::derivation::{Derivation, declared};
use crate::intrinsic::{Intrinsic, OPEN_BOUND};
use crate::plan::{Expr, ExprKind};

/// The most entries in a select list or a row.
pub(super) const MAX_COLUMNS: usize = 1664;

/// Reads a record's field.
pub(super) fn field(record: Expr, index: usize, field: &Field) -> Expr {
    let value = Intrinsic::Field.call(vec![record, Expr::constant(index as i32, Type::INT4)], field.ty);
    declared(value.with_typmod(field.typmod), field.collation)
}

impl<'a> Binder<'a> {
    fn describe(&self, name: String, value: &Expr) -> Field {
        let collation = self.column_collation(value).filter(|collation| *collation != Oid::INVALID);
        Field { name, ty: value.ty, typmod: value.typmod, collation }
    }

    /// `ARRAY[elements]`. Under a cast, the elements are cast one by one to suit the `target` array type.
    pub(super) fn array(&mut self, elements: &'a [syntax::Expr], target: Option<Type>) -> Result<Expr> {
        check_stack()?;
        let element = |syntax: &'a syntax::Expr| match &syntax.kind {
            Syntax::Array(inner) => self.array(inner, target),
            _ => self.expr(syntax),
        };
        let mut elements: Vec<Expr> = elements.iter().map(element).collect::<Result<_>>()?;
        let of_domains = target.and_then(Type::element).is_some_and(|element| self.complete(element).is_array());
        let is_list = |ty: Type| ty.is_array() && ty.builtin().is_none() && self.domain(ty).is_none();
        let nested =
            elements.iter().any(|element| if of_domains { Some(element.ty) == target } else { is_list(element.ty) });
        let ty = match target {
            Some(target) => {
                let ty = if nested { target } else { self.complete(target.element().unwrap_or(target)) };
                for element in &mut elements {
                    *element = self.coerce(element.take(), ty, -1, CastContext::Explicit)?;
                }
                target
            }
            None if elements.is_empty() => {
                return Err(error!(INDETERMINATE_DATATYPE, "cannot determine type of empty array")
                    .with_hint("Cast it to the type that you mean, as in ARRAY[]::integer[]."));
            }
            None => match self.unify(&mut elements.iter_mut().collect::<Vec<_>>(), "ARRAY")?.0 {
                common if nested => common,
                common => self.array_of(common)?,
            },
        };
        let (intrinsic, typmod) =
            (if nested { Intrinsic::NestedArray } else { Intrinsic::Array }, common_typmod(&elements));
        Ok(intrinsic.call(elements, ty).with_typmod(typmod))
    }

    pub(super) fn row(&mut self, fields: &'a [syntax::Expr]) -> Result<Expr> {
        let fields = self.expanded_list(fields)?;
        if fields.len() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "ROW expressions can have at most {MAX_COLUMNS} entries");
        }
        Ok(self.anonymous_row(fields))
    }

    /// A record whose fields are called `f1`, `f2` and so on.
    pub(super) fn anonymous_row(&mut self, values: Vec<Expr>) -> Expr {
        let shape = values.iter().zip(1..).map(|(value, number)| self.describe(format!("f{number}"), value)).collect();
        Intrinsic::Row.call(values, Type::RECORD).with_typmod(self.shape(shape))
    }

    pub(super) fn named_row(&mut self, fields: Vec<(&str, Expr)>) -> Expr {
        let shape = fields.iter().map(|(name, value)| self.describe((*name).into(), value)).collect();
        let arguments =
            fields.into_iter().flat_map(|(name, value)| [Expr::constant(name, Type::TEXT), value]).collect();
        Intrinsic::NamedRow.call(arguments, Type::RECORD).with_typmod(self.shape(shape))
    }

    /// Binds a list in which `t.*` and `(record).*` stand for their fields.
    pub(super) fn expanded_list(&mut self, list: &'a [syntax::Expr]) -> Result<Vec<Expr>> {
        let mut values = Vec::with_capacity(list.len());
        for syntax in list {
            match self.expansion(syntax)? {
                Some(fields) => values.extend(fields.into_iter().map(|(_, value)| value)),
                None => values.push(self.expr(syntax)?),
            }
        }
        Ok(values)
    }

    /// The named fields that `syntax` stands for, if it ends in a star.
    pub(super) fn expansion(&mut self, syntax: &'a syntax::Expr) -> Result<Option<Vec<(&'a str, Expr)>>> {
        let record = match &syntax.kind {
            Syntax::Star(qualifier) if let Some(record) = self.starred_variable(qualifier) => record?,
            Syntax::Star(qualifier) => {
                let fields = self.star(qualifier, syntax.position)?;
                self.note_star(syntax, &fields);
                return Ok(Some(fields));
            }
            Syntax::Access(record, Access::AllFields) => self.expr(record)?,
            _ => return Ok(None),
        };
        let Some(fields) = self.fields_of(record.ty, record.typmod) else {
            let error = error!(WRONG_OBJECT_TYPE, "type {} has no known fields", self.show(record.ty));
            return Err(error.at(syntax.position));
        };
        let read = |(index, described): (usize, Field)| {
            let value = self.read_field(record.clone(), index, &described);
            (self.keep(described.name), value)
        };
        let known = self.known_fields(record.ty, fields.len()).into_iter().flatten();
        let fields: Vec<_> = known.map(|index| (index, fields[index].clone())).map(read).collect();
        self.note_star(syntax, &fields);
        Ok(Some(fields))
    }

    /// Reads a field, straight from the constructor if that is at hand.
    fn read_field(&self, mut record: Expr, index: usize, described: &Field) -> Expr {
        self.note_field(record.ty, index);
        let value = match &mut record.kind {
            ExprKind::Call(function, values) if *function == Intrinsic::Row.function() => values[index].take(),
            ExprKind::Call(function, values) if *function == Intrinsic::NamedRow.function() => {
                values[index * 2 + 1].take()
            }
            _ => return field(record, index, described),
        };
        // The value takes the field's collation in the place of its own.
        let wanted = described.collation.or(self.context.resolver.catalog().collation_of_type(described.ty));
        let is_own = self.context.derive_among([&value]).map(Derivation::collation) == Some(wanted);
        declared(value, wanted.filter(|_| !is_own))
    }

    /// `(record).name`, if there is such a field.
    pub(super) fn select_field(&self, record: &Expr, name: &str) -> Option<Expr> {
        let fields = self.fields_of(record.ty, record.typmod)?;
        let index = fields.iter().position(|field| field.name == name)?;
        Some(self.read_field(record.clone(), index, &fields[index]))
    }

    pub(super) fn access(&mut self, base: &'a syntax::Expr, access: &'a Access) -> Result<Expr> {
        let position = base.position;
        let base = self.expr(base).map(|base| self.unwrap_domain(base))?;
        match access {
            Access::Field(name) => {
                let ty = base.ty;
                match self.select_field(&base, name) {
                    Some(field) => Ok(field),
                    None => self.field_call(name, base, position)?.ok_or_else(|| self.no_field(ty, name)),
                }
            }
            Access::AllFields => bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here"),
            Access::Subscripts(subscripts)
                if let (Kind::Name, [Subscript::Index(index)]) = (base.ty.kind, &subscripts[..]) =>
            {
                let index = self.typed(index, Type::INT4, "a subscript")?;
                self.built_in_call("name_subscript", vec![base, index])
            }
            Access::Subscripts(subscripts) if base.ty.shape_part().is_some() => {
                let index = self.shape_subscript(subscripts)?;
                self.built_in_call("shape_subscript", vec![base, index])
            }
            Access::Subscripts(subscripts) if base.ty.kind == Kind::Jsonb => {
                let path = self.json_path(subscripts)?;
                self.operator("#>", vec![base, path])
            }
            Access::Subscripts(subscripts) => {
                let (ty, sliced, mut arguments) = self.subscripts(base.ty, subscripts)?;
                let typmod = base.typmod;
                arguments.insert(0, base);
                Ok(if sliced { Intrinsic::Slice } else { Intrinsic::Element }.call(arguments, ty).with_typmod(typmod))
            }
        }
    }

    fn no_field(&self, ty: Type, name: &str) -> Error {
        match ty.kind {
            Kind::Record => error!(UNDEFINED_COLUMN, "column \"{name}\" not found in data type {}", self.show(ty)),
            _ => error!(
                WRONG_OBJECT_TYPE,
                "column notation .{name} applied to type {}, which is not composite",
                self.show(ty)
            ),
        }
    }

    /// The type that subscripts select from an array, whether they are slices, and their values.
    fn subscripts(&mut self, array: Type, subscripts: &'a [Subscript]) -> Result<(Type, bool, Vec<Expr>)> {
        let Some(element) = array.element().map(|element| self.complete(element)) else {
            bail!(
                DATATYPE_MISMATCH,
                "cannot subscript type {} because it does not support subscripting",
                self.show(array)
            );
        };
        if subscripts.len() > MAX_DIMENSIONS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "an array has at most {MAX_DIMENSIONS} dimensions");
        }
        let sliced = subscripts.iter().any(|subscript| matches!(subscript, Subscript::Slice(..)));
        let mut bound = |bound: Option<&'a syntax::Expr>| match bound {
            Some(bound) => self.typed(bound, Type::INT4, "an array subscript"),
            None => Ok(Expr::constant(OPEN_BOUND, Type::INT8)),
        };
        let mut values = Vec::new();
        for subscript in subscripts {
            match subscript {
                Subscript::Index(upper) if sliced => {
                    values.extend([Expr::constant(1, Type::INT4), bound(Some(upper))?])
                }
                Subscript::Index(index) => values.push(bound(Some(index))?),
                Subscript::Slice(lower, upper) => values.extend([bound(lower.as_ref())?, bound(upper.as_ref())?]),
            }
        }
        Ok((if sliced { self.array_of(element)? } else { element }, sliced, values))
    }

    /// The position that subscripts select in a point, a line, a segment or a box. Several select none.
    fn shape_subscript(&mut self, subscripts: &'a [Subscript]) -> Result<Expr> {
        let index = |subscript: &'a Subscript| match subscript {
            Subscript::Index(index) => self.typed(index, Type::INT4, "a subscript"),
            Subscript::Slice(..) => Err(Error::unsupported("a slice of a geometric value")),
        };
        let indexes = subscripts.iter().map(index).collect::<Result<Vec<_>>>()?;
        Ok(<[Expr; 1]>::try_from(indexes).map_or_else(|_| Expr::constant(-1, Type::INT4), |[index]| index))
    }

    /// The `text[]` path that subscripts of a `jsonb` value spell.
    fn json_path(&mut self, subscripts: &'a [Subscript]) -> Result<Expr> {
        let step = |subscript: &'a Subscript| {
            let Subscript::Index(syntax) = subscript else {
                bail!(DATATYPE_MISMATCH, "jsonb subscript does not support slices")
            };
            let step = self.expr(syntax)?;
            if !step.ty.kind.is_string() && !matches!(step.ty.kind, Kind::Int2 | Kind::Int4 | Kind::Unknown) {
                bail!(DATATYPE_MISMATCH, "a jsonb subscript must be an integer or text, not {}", self.show(step.ty));
            }
            self.coerce(step, Type::TEXT, -1, CastContext::Explicit)
        };
        Ok(Intrinsic::Array.call(subscripts.iter().map(step).collect::<Result<_>>()?, Type::TEXT_ARRAY))
    }

    /// `base` with the part at `path` replaced by `value`.
    pub(super) fn assign_part(&mut self, base: Expr, path: &'a [Access], value: Expr, column: &str) -> Result<Expr> {
        check_stack()?;
        let (ty, typmod) = (base.ty, base.typmod);
        let Some((first, rest)) = path.split_first() else { return self.assign(value, ty, typmod, column) };
        if self.domain(ty).is_some() && ty.kind != Kind::Jsonb {
            let (plain, typmod) = self.base_of(ty, -1);
            if matches!(plain.kind, Kind::Array | Kind::Record) || plain.shape_part().is_some() {
                let changed = self.assign_part(
                    super::domain::unchecked(base).relabel(plain).with_typmod(typmod),
                    path,
                    value,
                    column,
                )?;
                return self.assign(changed, ty, -1, column);
            }
        }
        let changed = self.sharing(base, |binder, base| match first {
            Access::AllFields => bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here"),
            Access::Field(name) => {
                let Some(fields) = binder.fields_of(ty, typmod) else {
                    bail!(
                        DATATYPE_MISMATCH,
                        "cannot assign to field \"{name}\" of column \"{column}\", which is not composite"
                    );
                };
                let index =
                    fields.iter().position(|field| field.name == *name).ok_or_else(|| binder.no_field(ty, name))?;
                let mut values: Vec<_> =
                    fields.iter().enumerate().map(|(at, each)| field(base.clone(), at, each)).collect();
                values[index] = binder.assign_part(values[index].take(), rest, value, column)?;
                Ok(Intrinsic::Row.call(values, ty))
            }
            Access::Subscripts(subscripts) if ty.kind == Kind::Jsonb && rest.is_empty() => {
                let (path, value) = (binder.json_path(subscripts)?, binder.assign(value, Type::JSONB, -1, column)?);
                binder.built_in_call("jsonb_subscript_assign", vec![base, path, value])
            }
            Access::Subscripts(subscripts) if ty.shape_part().is_some() => {
                let index = binder.shape_subscript(subscripts)?;
                let old = binder.built_in_call("shape_subscript", vec![base.clone(), index.clone()])?;
                let new = binder.assign_part(old, rest, value, column)?;
                binder.built_in_call("shape_subscript_assign", vec![base, index, new])
            }
            Access::Subscripts(subscripts) => {
                let (part, sliced, mut arguments) = binder.subscripts(ty, subscripts)?;
                let (read, write) = match sliced {
                    true => (Intrinsic::Slice, Intrinsic::SetSlice),
                    false => (Intrinsic::Element, Intrinsic::SetElement),
                };
                arguments.insert(0, base);
                let old = read.call(arguments.clone(), part).with_typmod(typmod);
                arguments.insert(0, binder.assign_part(old, rest, value, column)?);
                Ok(write.call(arguments, ty))
            }
        })?;
        Ok(changed.with_typmod(typmod))
    }
}
