//! COLLATE, and giving operands the collation by which they are compared.
//!
//! [`derivation`](crate::derivation) says which collation an expression has. Where that matters, and is not code point
//! order, the expression is relabelled with a type that carries it.

use cottle_catalog::{CollationDefinition, DEFAULT_COLLATION, Index, IndexKey, Resolver, Table};
use cottle_parser::syntax::{self, Name};
use cottle_types::collation::COLLATOR_VERSION;
use cottle_types::{
    AggregateKind, Collating, Collation, Error, Function, FunctionHandle, IndexMethod, Kind, Notice, Oid, Result,
    SqlState, Type, bail, check_stack, error,
};

use super::Binder;
use crate::derivation::{Derivation, labelled};
use crate::intrinsic::Intrinsic;
use crate::plan::{ColumnId, Expr};

/// In the place of a schema, or before one, marks the name of a collation in stored text.
const PINNED: &str = "\0collation ";

/// The collation that a name means.
pub fn resolve_collation<'a>(name: &Name, resolver: &Resolver<'a>) -> Result<&'a CollationDefinition> {
    if let Some(schema) = name.schema.as_deref().filter(|it| *it != "pg_temp" && resolver.schema(it).is_none()) {
        return Err(error!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist").at(name.position));
    }
    let missing = || error!(UNDEFINED_OBJECT, "collation \"{name}\" for encoding \"UTF8\" does not exist");
    resolver.collation(name.schema.as_deref(), &name.name).ok_or_else(|| missing().at(name.position))
}

/// The collation that stored text means by a name, unless it is a built-in one.
pub(crate) fn pinned_collation(sql: &cottle_catalog::Sql, name: &Name) -> Option<Oid> {
    let schema = [PINNED, name.schema.as_deref().unwrap_or_default()].concat();
    Some(sql.objects.iter().find(|pin| pin.is(Some(&schema), &name.name))?.oid)
}

/// Fails if an index holds the sort keys of another version of the collator, which this one cannot find or add to.
pub fn check_collator(index: &Index) -> Result<()> {
    let Some(version) = index.outdated_collator() else { return Ok(()) };
    Err(error!(
        OBJECT_NOT_IN_PREREQUISITE_STATE,
        "index \"{}\" was built with version {version} of the collator, but this server has {COLLATOR_VERSION}",
        index.name
    )
    .with_hint("Rebuild it with REINDEX."))
}

/// Whether values of the type may hold text that is compared by a collation.
fn holds_text(ty: Type) -> bool {
    ty.is_collatable() || ty.element().unwrap_or(ty).kind == Kind::Record
}

/// The same value, to be compared by these rules.
fn with_rules(expr: Expr, collation: Collation) -> Expr {
    let (ty, typmod) = (expr.ty.collated(collation), expr.typmod);
    if ty == expr.ty { expr } else { expr.relabel(ty).with_typmod(typmod) }
}

/// The same value, as an expression that is no longer being compared.
pub(super) fn plain(expr: Expr) -> Expr {
    with_rules(expr, Collation::PLAIN)
}

impl<'a> Binder<'a> {
    pub(crate) fn collation_named(&self, name: &Name) -> Result<Oid> {
        if let Some(sql) = self.pinned {
            let built_in = || Some(CollationDefinition::built_in(&name.name)?.oid);
            return pinned_collation(sql, name).or_else(built_in).ok_or_else(|| Error::internal("a lost collation"));
        }
        let found = resolve_collation(name, self.context.resolver)?;
        if found.oid >= Oid::FIRST_USER {
            self.pin_object(&[PINNED, name.schema.as_deref().unwrap_or_default()].concat(), &name.name, found.oid);
        }
        Ok(found.oid)
    }

    pub(super) fn collate(&mut self, operand: &'a syntax::Expr, name: &'a Name) -> Result<Expr> {
        let operand = self.expr(operand)?;
        if !operand.ty.is_collatable() && operand.ty != Type::UNKNOWN {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.show(operand.ty));
        }
        let collation = self.collation_named(name)?;
        self.has_explicit_collations = true;
        Ok(if self.context.ignores_collations { operand } else { labelled(operand, collation, true) })
    }

    pub(super) fn collation_for(&mut self, operand: &'a syntax::Expr) -> Result<Expr> {
        let operand = self.expr(operand)?;
        if !operand.ty.is_collatable() && operand.ty != Type::UNKNOWN {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.show(operand.ty));
        }
        let collation = self.context.derive_among([&operand]).and_then(Derivation::collation);
        collation.inspect(|collation| _ = self.context.resolver.object(*collation));
        let name = collation.and_then(|it| self.context.environment.object_name(Kind::RegCollation, it));
        Ok(name.map_or(Expr::null(Type::TEXT), |name| Expr::constant(&*name, Type::TEXT)))
    }

    fn conflict(&self, kind: &str, this: Oid, that: Oid) -> Error {
        let catalog = self.context.resolver.catalog();
        let [this, that] = [this, that].map(|oid| catalog.collation(oid).map_or("", |found| &found.name));
        error!(COLLATION_MISMATCH, "collation mismatch between {kind} collations \"{this}\" and \"{that}\"")
    }

    /// Fails if two of an operation's operands were given different collations with COLLATE.
    pub(super) fn check_explicit_collations<'e>(&self, operands: impl IntoIterator<Item = &'e Expr>) -> Result<()> {
        match self.has_explicit_collations.then(|| self.context.derive_among(operands)).flatten() {
            Some(Derivation::Mismatch(this, that)) => Err(self.conflict("explicit", this, that)),
            _ => Ok(()),
        }
    }

    /// Fails if two collations meet in what is to be sorted or grouped.
    pub(super) fn check_determined(&self, derivation: Option<Derivation>) -> Result<()> {
        match derivation {
            Some(Derivation::Mismatch(this, that)) => Err(self.conflict("explicit", this, that)),
            Some(Derivation::Indeterminate(this, that)) => Err(self
                .conflict("implicit", this, that)
                .with_hint("Choose the collation by applying COLLATE to one or both expressions.")),
            _ => Ok(()),
        }
    }

    /// Has a column that stands for the result of a call take its collation from the call's arguments.
    pub(super) fn inherit_collation<'e>(&mut self, column: ColumnId, arguments: impl IntoIterator<Item = &'e Expr>) {
        if self.context.facts(column).ty.is_collatable() {
            self.context.columns[column.index()].derivation = self.context.derive_among(arguments);
        }
    }

    /// The same value with this implicit collation, in the place of its own.
    pub(super) fn in_collation(&self, value: Expr, collation: Option<Oid>) -> Expr {
        let is_own = self.context.derive_among([&value]) == collation.map(Derivation::implicit);
        if is_own { value } else { crate::derivation::declared(value, collation) }
    }

    fn has_collated_field(&self, ty: Type, typmod: i32) -> bool {
        let is_collated = |field: &cottle_types::Field| {
            let of_type = self.context.resolver.catalog().collation_of_type(field.ty);
            field.collation.or(of_type).is_some_and(|it| it != DEFAULT_COLLATION)
                || self.has_collated_field(field.ty, field.typmod)
        };
        check_stack().is_ok()
            && self.fields_of(ty.element().unwrap_or(ty).plain(), typmod).is_some_and(|it| it.iter().any(is_collated))
    }

    /// The shape of the anonymous records that a polymorphic built-in hands on, if their fields' collations need it kept.
    pub(super) fn shape_handed_on(&self, function: &Function, arguments: &[Expr], result: Type) -> Option<i32> {
        let is_anonymous = |ty: Type| matches!(ty.plain(), Type::RECORD | Type::RECORD_ARRAY);
        if !is_anonymous(result) || is_anonymous(function.result) || function.is_routine() {
            return None;
        }
        let mut shapes = arguments.iter().filter(|argument| is_anonymous(argument.ty)).map(|argument| argument.typmod);
        let first = shapes.next()?;
        (shapes.all(|shape| shape == first) && self.has_collated_field(result, first)).then_some(first)
    }

    /// A call whose arguments are ready.
    pub(super) fn applied(&self, function: FunctionHandle, arguments: Vec<Expr>, ty: Type) -> Expr {
        let shape = self.shape_handed_on(&function, &arguments, ty);
        let call = super::comparison::apply(function, arguments, ty);
        if let Some(shape) = shape { call.with_typmod(shape) } else { call }
    }

    /// Has the column that stands for the result of an aggregate, a window function or a set take on its collations.
    pub(super) fn inherit_from_call(&mut self, column: ColumnId, function: &Function, arguments: &[Expr]) {
        self.inherit_collation(column, arguments);
        if let Some(shape) = self.shape_handed_on(function, arguments, self.context.facts(column).ty) {
            self.context.columns[column.index()].typmod = shape;
        }
    }

    /// An expression as the key of a sort by this item of ORDER BY.
    pub(super) fn sort_key(&self, key: Expr, is_bytewise: bool) -> Result<Expr> {
        if is_bytewise { Ok(plain(key)) } else { self.collated(key, Collating::Order) }
    }

    /// The collation that a column made of `expr` is to have, if that is not its type's own. It is
    /// [`Oid::INVALID`] if there is no telling.
    pub(crate) fn column_collation(&self, expr: &Expr) -> Option<Oid> {
        let own = self.context.resolver.catalog().collation_of_type(expr.ty)?;
        Some(self.context.derive(expr).collation().unwrap_or(Oid::INVALID)).filter(|derived| *derived != own)
    }

    /// As much of a collation's rules as is needed.
    fn rules_of(&self, collation: Oid, need: Collating) -> Result<Collation> {
        let rules = match self.rules.borrow_mut().entry(collation) {
            _ if collation == DEFAULT_COLLATION => self.context.environment.default_collation(),
            hashbrown::hash_map::Entry::Occupied(known) => *known.get(),
            hashbrown::hash_map::Entry::Vacant(place) => *place.insert(self.load_rules(collation)?),
        };
        match need {
            Collating::Equality => Ok(rules.equality()),
            Collating::Order => Ok(rules.order()),
            Collating::Letters => rules.without_order(),
        }
    }

    fn load_rules(&self, oid: Oid) -> Result<Collation> {
        let resolver = self.context.resolver;
        resolver.object(oid);
        let Some(collation) = resolver.catalog().collation(oid) else {
            bail!(UNDEFINED_OBJECT, "collation with OID {oid} does not exist")
        };
        if let Some(recorded) = &collation.version
            && let Some(actual) = collation.locale.version().filter(|actual| actual != recorded)
        {
            let name = &collation.name;
            let message = format!(
                "collation \"{name}\" has version mismatch: it was made with version {recorded}, and this server has \
                {actual}. ALTER COLLATION ... REFRESH VERSION ends this warning"
            );
            self.context.environment.notice(Notice::warning(SqlState::WARNING, message));
        }
        collation.locale.collation(collation.is_deterministic)
    }

    /// The rules for the fields of a record, or of an array's records.
    fn rules_of_record(&self, ty: Type, typmod: i32, need: Collating) -> Result<Collation> {
        check_stack()?;
        let Some(fields) = self.fields_of(ty.element().unwrap_or(ty).plain(), typmod) else {
            return self.rules_of(DEFAULT_COLLATION, need);
        };
        let of_field = |field: &cottle_types::Field| match field.collation.or(self
            .context
            .resolver
            .catalog()
            .collation_of_type(field.ty))
        {
            Some(collation) => self.rules_of(collation, need),
            None if holds_text(field.ty) => self.rules_of_record(field.ty, field.typmod, need),
            None => Ok(Collation::PLAIN),
        };
        Collation::of_fields(fields.iter().map(of_field).collect::<Result<_>>()?)
    }

    /// Gives the operands of one operation the collation in which they meet. If they meet in none, the first becomes
    /// an expression that fails, as in PostgreSQL only once it is computed.
    pub(super) fn collate_operands(&self, operands: &mut [Expr], need: Collating) -> Result<()> {
        let Some(first) = operands.iter().position(|operand| holds_text(operand.ty)) else { return Ok(()) };
        let rules = match self.context.derive_among(&*operands) {
            None => self.rules_of_record(operands[first].ty, operands[first].typmod, need)?,
            Some(Derivation::Mismatch(this, that)) => return Err(self.conflict("explicit", this, that)),
            Some(derivation) if let Some(collation) = derivation.collation() => self.rules_of(collation, need)?,
            Some(_) => {
                let ty = operands[first].ty;
                operands[first] = Intrinsic::NoCollation.call(vec![operands[first].take()], ty);
                return Ok(());
            }
        };
        // A function that cases or matches text looks only at its first argument's type.
        let count = if need == Collating::Letters { 1 } else { usize::MAX };
        for operand in operands.iter_mut().filter(|operand| holds_text(operand.ty)).take(count) {
            *operand = with_rules(operand.take(), rules);
        }
        Ok(())
    }

    /// An expression as the key of a sort or of a grouping.
    pub(super) fn collated(&self, key: Expr, need: Collating) -> Result<Expr> {
        let mut operands = [key];
        self.collate_operands(&mut operands, need)?;
        Ok(operands[0].take())
    }

    /// Gives a call's arguments as much of their collation as the function needs. A routine is told which it is.
    pub(super) fn collate_arguments(&self, function: &Function, arguments: &mut [Expr]) -> Result<()> {
        // Each key of an ordered-set aggregate has a collation of its own.
        if function.aggregate_kind().is_some_and(|kind| kind != AggregateKind::Plain) {
            return Ok(());
        }
        self.check_explicit_collations(&*arguments)?;
        if let Some(need) = function.properties.collating {
            return self.collate_operands(arguments, need);
        }
        // A body in the standard's form had its collations settled when it was defined.
        let routine = function.is_routine().then(|| self.context.resolver.catalog().routine(function.oid)).flatten();
        let heeds_caller = routine.is_some_and(|routine| routine.body.statements().is_empty());
        let derived = heeds_caller.then(|| self.context.derive_among(&*arguments)).flatten();
        if let Some(collation) = derived.and_then(Derivation::collation).filter(|it| *it != DEFAULT_COLLATION) {
            let named = Collation::naming(collation)?;
            for argument in arguments.iter_mut().filter(|argument| argument.ty.is_collatable()) {
                *argument = with_rules(argument.take(), named);
            }
        }
        Ok(())
    }

    /// The collation of an index's key, whose value this is.
    pub(super) fn collation_of_key(&self, key: &IndexKey, value: &Expr) -> Option<Oid> {
        CollationDefinition::shown(key.collation, &key.nominal_collation)
            .or_else(|| self.context.derive_among([value])?.collation())
    }

    /// The rules of each key of an index whose keys are columns.
    pub(super) fn rules_of_keys(&mut self, table: &Table, index: &Index) -> Result<Vec<Collation>> {
        let of_key = |key: &IndexKey| {
            let Some(position) = key.column().filter(|_| key.collator_version.is_some()) else {
                return Ok(Collation::PLAIN);
            };
            let column = self.context.column_for_field(&table.columns[position].field());
            Ok(self.index_key(index.method, key, self.context.read(column))?.ty.collation)
        };
        index.keys.iter().map(of_key).collect()
    }

    /// An index's key, in the order that its entries have. That is plain where the index only finds equal values, or
    /// its operator class is one for patterns.
    pub(super) fn index_key(&self, method: &IndexMethod, key: &IndexKey, value: Expr) -> Result<Expr> {
        let value = crate::derivation::declared(value, key.collation);
        if value.ty.is_collatable() && self.context.derive(&value).collation().is_none() {
            return Err(error!(
                INDETERMINATE_COLLATION,
                "could not determine which collation to use for index expression"
            )
            .with_hint("Use the COLLATE clause to set the collation explicitly."));
        }
        let is_for_patterns = key.operator_class.as_deref().is_some_and(cottle_catalog::OperatorClass::is_for_patterns);
        let need = if method.is_ordered() && !is_for_patterns { Collating::Order } else { Collating::Equality };
        let value = self.collated(value, need)?;
        if is_for_patterns && !value.ty.collation.is_plain() {
            bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for a pattern operator class");
        }
        Ok(value)
    }
}
