//! Literals: their types, and their values once the context has given them one.

use cottle_catalog::Object;
use cottle_parser::{Parser, integer_value};
use cottle_types::{Kind, Result, Type, Value, find_operator, input_is_immutable, input_text};

use super::Binder;
use crate::lifting::read_at_run_time;
use crate::plan::{Expr, ExprKind};

impl Binder<'_> {
    fn offered(&self, position: usize) -> Option<usize> {
        self.context.parameters.offered(position).filter(|_| self.lifting)
    }

    fn literal(&mut self, lifted: Option<usize>, value: Value, ty: Type, typmod: i32) -> Expr {
        match lifted {
            Some(literal) => self.context.parameters.lift(literal, value, None, ty, typmod),
            None => Expr::constant(value, ty).with_typmod(typmod),
        }
    }

    pub(super) fn string(&mut self, text: &str, position: usize) -> Expr {
        self.literal(self.offered(position), text.into(), Type::UNKNOWN, -1)
    }

    pub(super) fn number(&mut self, digits: &str, negative: bool, position: usize) -> Result<Expr> {
        let lifted = self.offered(position);
        // A lifted literal's text has no sign, so the plan negates it.
        let signed = negative && lifted.is_none();
        let integer = integer_value(digits).map(|value| if signed { -i128::from(value) } else { value.into() });
        let (value, ty) = match integer.and_then(|value| i64::try_from(value).ok()) {
            Some(value) => (Value::Int(value), if i32::try_from(value).is_ok() { Type::INT4 } else { Type::INT8 }),
            None => {
                let text = if signed { &format!("-{digits}") } else { digits };
                (input_text(Type::NUMERIC, -1, text, self.context.environment)?, Type::NUMERIC)
            }
        };
        let number = self.literal(lifted, value, ty, -1);
        Ok(match find_operator("-", None, ty).filter(|_| negative && !signed) {
            Some(minus) => Expr::call(minus.function, vec![number], ty),
            None => number,
        })
    }

    /// A lifted integer as another exact number type, where reading its text as that type is the same as casting.
    pub(super) fn reread_integer(&mut self, expr: &Expr, ty: Type) -> Result<Option<Expr>> {
        let parameters = &self.context.parameters;
        let (Some(literal), Some(Value::Int(value))) = (parameters.literal_of(expr), parameters.peek(expr)) else {
            return Ok(None);
        };
        if !parameters.is_first_reading(expr)
            || !expr.ty.kind.is_integer()
            || !(ty.kind.is_integer() || ty.kind == Kind::Numeric)
        {
            return Ok(None);
        }
        let value = input_text(ty, -1, &value.to_string(), self.context.environment)?;
        Ok(Some(self.literal(Some(literal), value, ty, -1)))
    }

    /// Gives a type to a string literal, NULL or parameter that has none yet.
    pub(super) fn resolve_unknown(&mut self, expr: &Expr, ty: Type, typmod: i32) -> Result<Option<Expr>> {
        let (lifted, environment) = (self.context.parameters.literal_of(expr), self.context.environment);
        let text = match (self.context.parameters.peek(expr), &expr.kind) {
            (Some(value), _) => value.as_str(),
            (None, ExprKind::Parameter(slot)) => return self.context.parameters.infer(*slot, ty).map(Some),
            (None, _) => return Ok(None),
        };
        let Some(text) = text else { return Ok(Some(Expr::null(ty))) };
        // An interval's fields decide how its text is read. Any other modifier is applied afterwards.
        let typmod = if ty.kind == Kind::Interval { typmod } else { -1 };
        if let Some(sql) = self.pinned
            && let Some(value) = super::pinned_constant(sql, ty, typmod, text, &self.context)?
        {
            return Ok(Some(Expr::constant(value, ty).with_typmod(typmod)));
        }
        let value = input_text(ty, typmod, text, environment)?;
        if self.note_constant(ty, typmod, text, &value)? || self.always_means(text, ty, &value) {
            return Ok(Some(self.literal(lifted, value, ty, typmod)));
        }
        let input = read_at_run_time(text, ty, typmod);
        Ok(Some(match lifted {
            Some(literal) => self.context.parameters.lift(literal, value, Some(input), ty, typmod),
            None => input,
        }))
    }

    /// Whether `text` gives `value` for as long as the plan is valid, in any session and at any time.
    fn always_means(&self, text: &str, ty: Type, value: &Value) -> bool {
        let is_iso = || {
            text.split_once('-').is_some_and(|(year, _)| year.len() == 4 && year.bytes().all(|b| b.is_ascii_digit()))
                && text.bytes().all(|byte| byte.is_ascii_digit() || b"-: .T".contains(&byte))
        };
        match ty.kind {
            Kind::Date | Kind::Timestamp => is_iso(),
            Kind::Interval => !text.contains('-'),
            // These look-ups make the plan depend on the object.
            Kind::Enum => self.context.resolver.type_owner(ty.oid).is_some(),
            _ if ty.is_defined_range() => {
                let is_plain = |subtype: Type| !subtype.may_be_domain() && input_is_immutable(subtype);
                self.context.resolver.type_owner(ty.oid).is_some()
                    && self.range_family(ty).is_some_and(|family| is_plain(family.subtype))
            }
            Kind::RegClass => {
                let object = Parser::whole(text, Parser::name).ok().and_then(|name| self.find_object(&name));
                object.map(Object::oid).is_some_and(|oid| *value == Value::from(oid))
            }
            _ => input_is_immutable(ty),
        }
    }
}
