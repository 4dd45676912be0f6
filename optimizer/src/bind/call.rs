//! Calls of scalar, aggregate and set-returning functions.

use cottle_parser::syntax::{self, Name};
use cottle_types::{
    AggregateKind, CastContext, Category, Collating, Error, Field, Function, FunctionHandle, KeyOrder, Kind, Result,
    Semantics, Type, bail, error, functions,
};

use super::comparison::apply;
use super::overload::{CAST_HINT, Candidate, Choice};
use super::scope::Clause;
use super::{Binder, Disguise};
use crate::context::Role;
use crate::plan::column_set::ColumnSet;
use crate::plan::{AggregateCall, ColumnId, Expr, SetCall};

/// The most arguments that a function call may have.
const MAX_ARGUMENTS: usize = 100;

pub(super) fn key_order(item: &syntax::OrderItem) -> KeyOrder {
    KeyOrder { descending: item.descending, nulls_first: item.nulls_first }
}

/// The clause of a call that only an aggregate may have.
pub(super) fn aggregate_clause(call: &syntax::Call) -> Option<&'static str> {
    let clauses = [
        (call.star, "*"),
        (call.distinct, "DISTINCT"),
        (call.within_group, "WITHIN GROUP"),
        (!call.order_by.is_empty(), "ORDER BY"),
        (call.filter.is_some(), "FILTER"),
        (call.over.is_some(), "OVER"),
    ];
    clauses.into_iter().find(|(present, _)| *present).map(|(_, clause)| clause)
}

fn types_of(arguments: &[Expr]) -> Vec<Type> {
    arguments.iter().map(|argument| argument.ty).collect()
}

fn overloads(name: &str, count: usize, names: &[String], variadic: bool) -> Vec<Candidate> {
    let form = |function: &&'static Function| if variadic { function.with_variadic_array() } else { Some(*function) };
    let name = match name {
        "user" | "current_role" => "current_user",
        "current_catalog" => "current_database",
        other => other,
    };
    functions(name).iter().filter_map(form).filter_map(|function| Candidate::new(function, count, names)).collect()
}

impl<'a> Binder<'a> {
    /// The built-in function of this name for these arguments, the arguments as it takes them, and its result type.
    pub(super) fn built_in(&mut self, name: &str, arguments: Vec<Expr>) -> Result<(FunctionHandle, Vec<Expr>, Type)> {
        let actual = types_of(&arguments);
        match self.choose(overloads(name, actual.len(), &[], false), &actual) {
            Choice::One(candidate) => {
                let (mut passed, ty) = self.pass(&candidate, arguments)?;
                self.collate_arguments(&candidate.function, &mut passed)?;
                Ok((candidate.function, passed, ty))
            }
            _ => Err(error!(UNDEFINED_FUNCTION, "function {} does not exist", self.signature(name, &actual))),
        }
    }

    pub(super) fn built_in_call(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let (function, arguments, ty) = self.built_in(name, arguments)?;
        Ok(apply(function, arguments, ty))
    }

    /// `(value).name` as the call `name(value)`, if there is such a function, aggregate or cast.
    pub(super) fn field_call(&mut self, name: &str, value: Expr, position: usize) -> Result<Option<Expr>> {
        let name = Name { schema: None, name: name.into(), position };
        let call = syntax::ExprKind::Call(Box::new(syntax::Call::new(name, Vec::new()))).at(position);
        let syntax::ExprKind::Call(call) = &self.scratch.expressions.alloc(call).kind else { return Ok(None) };
        // The references that make up the value are the last, and an aggregate takes them for its own.
        let used = value.columns();
        let mark = |level: &super::Level| {
            level
                .references
                .iter()
                .rposition(|(column, at)| *at != position || !used.contains(*column))
                .map_or(0, |at| at + 1)
        };
        let (marks, mut arguments): (Vec<usize>, _) = (self.levels.iter().map(mark).collect(), vec![value]);
        match self.resolve(call, &mut arguments) {
            Ok(Ok(candidate)) => {
                self.note_disguise(Disguise::Call);
                self.apply_candidate(call, &candidate, arguments, Vec::new(), &marks).map(Some)
            }
            Ok(Err(cast)) => Ok(Some(cast)),
            Err(_) => Ok(None),
        }
    }

    pub(super) fn signature(&self, name: &str, actual: &[Type]) -> String {
        format!("{name}({})", actual.iter().map(|ty| self.show(*ty)).collect::<Vec<_>>().join(", "))
    }

    pub(super) fn call(&mut self, call: &'a syntax::Call) -> Result<Expr> {
        let marks: Vec<usize> = self.levels.iter().map(|level| level.references.len()).collect();
        // With DISTINCT, ORDER BY has to match the arguments.
        let (mut arguments, order) = self.lifting_if(!call.distinct || call.order_by.is_empty(), |binder| {
            let arguments = binder.exprs(&call.arguments)?;
            let order: Result<Vec<Expr>> = call.order_by.iter().map(|item| binder.expr(&item.expr)).collect();
            Ok::<_, Error>((arguments, order?))
        })?;
        // JDBC passes a parameter of type `void` in the place of each OUT parameter.
        if call.argument_names.is_empty() {
            arguments.retain(|argument| {
                argument.ty != Type::VOID || !matches!(argument.kind, crate::plan::ExprKind::Parameter(_))
            });
        }
        let sorts_by_other = call.distinct
            && !call.within_group
            && !order.iter().all(|key| arguments.iter().any(|argument| self.is_same(argument, key)));
        if call.within_group {
            arguments.extend(order.iter().cloned());
        }
        let candidate = match self.resolve(call, &mut arguments)? {
            Ok(candidate) => candidate,
            Err(other) => return Ok(other),
        };
        if sorts_by_other {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"
            );
        }
        let Some(constructor) = &call.json else {
            return self.apply_candidate(call, &candidate, arguments, order, &marks);
        };
        let is_binary = super::sql_json::builds_binary(&arguments);
        let built = self.apply_candidate(call, &candidate, arguments, order, &marks)?;
        self.json_output(built, constructor, is_binary)
    }

    /// `order` holds the keys of ORDER BY, and `marks` counts each level's column references from before the call.
    fn apply_candidate(
        &mut self,
        call: &'a syntax::Call,
        candidate: &Candidate,
        mut arguments: Vec<Expr>,
        order: Vec<Expr>,
        marks: &[usize],
    ) -> Result<Expr> {
        let (function, name) = (candidate.function.clone(), &call.name.name);
        if function.is_in_catalog && function.aggregate_kind().is_none() {
            return self.routine_call(call, candidate, arguments);
        } else if function.is_in_catalog {
            self.note_aggregate(call, candidate)?;
        }
        if function.aggregate_kind() == Some(AggregateKind::Hypothetical) && call.within_group {
            self.match_hypothetical(&mut arguments, order.len(), name)?;
        }
        let (mut arguments, ty) = self.pass(candidate, arguments)?;
        self.collate_arguments(&function, &mut arguments)?;
        if let Some(kind) = function.aggregate_kind() {
            check_aggregate_form(call, kind, arguments.len())?;
            if call.over.is_none() {
                return self.aggregate(call, (function, arguments, ty), order, marks);
            }
        } else if function.window_function().is_none() {
            if let Some(clause) = aggregate_clause(call) {
                bail!(WRONG_OBJECT_TYPE, "{clause} specified, but {name} is not an aggregate function");
            }
            return self.plain_call(function, arguments, ty);
        }
        self.window_call(call, function, arguments, ty)
    }

    /// The function that a call means. It may instead turn out to be a cast or a field, which comes back as `Err`.
    fn resolve(
        &mut self,
        call: &'a syntax::Call,
        arguments: &mut [Expr],
    ) -> Result<std::result::Result<Candidate, Expr>> {
        if arguments.len() > MAX_ARGUMENTS {
            bail!(TOO_MANY_ARGUMENTS, "cannot pass more than {MAX_ARGUMENTS} arguments to a function");
        }
        let actual = types_of(arguments);
        let mut candidates = Vec::new();
        if self.is_built_in(&call.name)? {
            candidates = overloads(&call.name.name, actual.len(), &call.argument_names, call.variadic);
        }
        self.add_routines(call, actual.len(), &mut candidates);
        let plain = aggregate_clause(call).is_none() && call.argument_names.is_empty() && !call.variadic;
        if let ([only], true) = (&mut *arguments, plain)
            && !candidates.iter().any(|candidate| *candidate.declared == *actual)
            && let Some(ty) = self.cast_named(&call.name, only.ty)
        {
            self.note_disguise(Disguise::Cast);
            return self.coerce(only.take(), ty, -1, CastContext::Explicit).map(Err);
        }
        let signature = || self.signature(&call.name.name, &actual);
        match (self.choose(candidates, &actual), &*arguments) {
            (Choice::One(candidate), _) => Ok(Ok(candidate)),
            (Choice::Several, _) => bail!(AMBIGUOUS_FUNCTION, "function {} is not unique", signature()),
            (Choice::None, [only]) if plain && let Some(field) = self.select_field(only, &call.name.name) => {
                self.note_disguise(Disguise::Field);
                Ok(Err(field))
            }
            (Choice::None, _) if let Some(refusal) = super::unbuilt::function(&call.name) => Err(refusal),
            (Choice::None, _) => {
                Err(error!(UNDEFINED_FUNCTION, "function {} does not exist", signature()).with_hint(CAST_HINT))
            }
        }
    }

    /// The type to which `name(value)` casts, as in `text(5)` or `int8(x)`.
    fn cast_named(&self, name: &Name, from: Type) -> Option<Type> {
        // Looking for a user's type costs a dependency, which the many calls of ordinary functions are spared.
        let built_in = Type::from_name(&name.name).is_some();
        let ty = (built_in || functions(&name.name).is_empty()).then(|| self.find_type(name))??;
        let record_as_string = from.kind == Kind::Record && ty.category() == Category::String;
        (ty.kind != Kind::Record && !record_as_string && (from == Type::UNKNOWN || self.find_cast(from, ty).is_some()))
            .then_some(ty)
    }

    pub(super) fn plain_call(&mut self, function: FunctionHandle, arguments: Vec<Expr>, ty: Type) -> Result<Expr> {
        if function.returns_set() {
            return self.set_call(function, arguments, ty);
        }
        if function.is(cottle_types::Semantics::StatementSnapshot) {
            // It shares the statement's snapshot, as a stable routine does.
            self.routines = self.routines.max(Some(function.volatility));
        }
        let outputs = self.outputs_of(&function, &arguments)?;
        let call = self.applied(function, arguments, ty);
        Ok(if outputs.len() > 1 { call.with_typmod(self.shape(outputs)) } else { call })
    }

    /// The columns that a set-returning function fills: one for each OUT parameter, or else just one.
    fn set_columns(&mut self, outputs: &[Field], ty: Type) -> Vec<ColumnId> {
        let depth = self.depth();
        match outputs {
            [] | [_] => vec![self.placeholder(ty, depth, Role::Set)],
            outputs => outputs.iter().map(|output| self.placeholder(output.ty, depth, Role::Set)).collect(),
        }
    }

    fn set_call(&mut self, function: FunctionHandle, arguments: Vec<Expr>, ty: Type) -> Result<Expr> {
        let outputs = self.outputs_of(&function, &arguments)?;
        let clause = self.level().clause;
        clause.admit(Role::Set)?;
        let lacks_columns = function.result == Type::RECORD && outputs.is_empty() && !function.is_in_catalog;
        if lacks_columns && clause != Clause::FromFunction {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "function {} needs a column definition list, so it can be called only in FROM",
                function.name
            );
        }
        let is_same = |call: &&SetCall| call.function == function && self.are_same(&call.arguments, &arguments);
        let repeatable = clause != Clause::FromFunction && !arguments.iter().any(Expr::is_volatile);
        let columns = match self.levels[self.depth()].sets.iter().find(is_same).filter(|_| repeatable) {
            Some(call) => call.columns.clone(),
            None => {
                let columns = self.set_columns(&outputs, ty);
                if let [only] = columns[..] {
                    self.inherit_from_call(only, &function, &arguments);
                }
                let call =
                    SetCall { columns: columns.clone(), function, arguments, result: ty, definitions: Vec::new() };
                self.level().sets.push(call);
                columns
            }
        };
        if let [only] = columns[..] {
            return Ok(self.context.read(only));
        }
        let fields = outputs.iter().zip(columns).map(|(output, id)| (output.name.as_str(), self.context.read(id)));
        Ok(self.named_row(fields.collect()))
    }

    /// Gives each direct argument of `rank(a) WITHIN GROUP (ORDER BY b)` and its sort key one type.
    fn match_hypothetical(&mut self, arguments: &mut [Expr], keys: usize, name: &str) -> Result<()> {
        if arguments.len() != keys * 2 {
            return Err(error!(
                UNDEFINED_FUNCTION,
                "function {} does not exist",
                self.signature(name, &types_of(arguments))
            )
            .with_hint("A hypothetical-set aggregate takes one direct argument for each ordering column."));
        }
        let (direct, sorted) = arguments.split_at_mut(keys);
        direct
            .iter_mut()
            .zip(sorted)
            .try_for_each(|(direct, key)| self.unify(&mut [key, direct], "WITHIN GROUP").map(drop))
    }

    /// The query to which an aggregate over these columns belongs: the innermost of theirs.
    pub(super) fn aggregate_level(&self, columns: &ColumnSet) -> Result<usize> {
        let facts = || columns.iter().map(|it| self.context.facts(it)).filter(|facts| facts.role != Role::Argument);
        let level = facts().map(|facts| facts.level).max().unwrap_or(self.depth());
        for facts in facts().filter(|facts| facts.level == level) {
            match facts.role {
                Role::Plain | Role::Argument => {}
                Role::Aggregate => bail!(GROUPING_ERROR, "aggregate function calls cannot be nested"),
                Role::Window => bail!(GROUPING_ERROR, "aggregate function calls cannot contain window function calls"),
                Role::Set => {
                    bail!(FEATURE_NOT_SUPPORTED, "aggregate function calls cannot contain set-returning function calls")
                }
            }
        }
        self.levels[level].clause.admit(Role::Aggregate)?;
        Ok(level)
    }

    /// Sets an aggregate's call aside. `marks` counts each level's column references from before the call.
    fn aggregate(
        &mut self,
        syntax: &'a syntax::Call,
        (function, mut arguments, ty): (FunctionHandle, Vec<Expr>, Type),
        order: Vec<Expr>,
        marks: &[usize],
    ) -> Result<Expr> {
        let direct = if syntax.within_group { syntax.arguments.len() } else { 0 };
        let order = if syntax.within_group { arguments[direct..].to_vec() } else { order };
        let mut order_by = Vec::new();
        for (key, item) in order.into_iter().zip(&syntax.order_by) {
            let key = self.known(key)?;
            self.check_orderable(key.ty)?;
            self.check_determined(self.context.derive_among([&key]))?;
            order_by.push((self.sort_key(key, item.is_bytewise)?, key_order(item)));
        }
        if syntax.within_group {
            let is_hypothetical = function.aggregate_kind() == Some(AggregateKind::Hypothetical);
            for (number, (key, _)) in order_by.iter_mut().enumerate() {
                if is_hypothetical {
                    let mut pair = [arguments[number].take(), key.take()];
                    self.collate_operands(&mut pair, Collating::Order)?;
                    [arguments[number], *key] = pair;
                }
                arguments[direct + number] = key.clone();
            }
        }
        if syntax.distinct {
            arguments.iter().try_for_each(|argument| self.check_orderable(argument.ty))?;
            // The different values come in their order, unless that cannot show.
            let need = if function.is(Semantics::Count) { Collating::Equality } else { Collating::Order };
            for argument in &mut arguments {
                *argument = self.collated(argument.take(), need)?;
            }
        }
        let filter = syntax.filter.as_ref().map(|filter| self.condition(filter, Clause::Filter)).transpose()?;
        let mut columns = ColumnSet::default();
        arguments[direct..]
            .iter()
            .chain(order_by.iter().map(|(key, _)| key))
            .chain(&filter)
            .for_each(|e| e.add_columns(&mut columns));
        let level = self.aggregate_level(&columns)?;
        for column in arguments[..direct].iter().flat_map(|argument| argument.columns().iter().collect::<Vec<_>>()) {
            let facts = self.context.facts(column);
            if facts.level > level || (facts.level == level && facts.role != Role::Plain) {
                bail!(GROUPING_ERROR, "a direct argument cannot contain an aggregate, or a column of an inner query");
            }
        }
        self.levels[level].references.truncate(marks[level]);
        let mut call =
            AggregateCall { column: ColumnId(0), function, arguments, distinct: syntax.distinct, order_by, filter };
        if let Some(earlier) =
            self.levels[level].aggregates.iter().find(|earlier| self.is_same_aggregate(earlier, &call))
            && (self.levels[level].binds_key || !call.arguments.iter().any(Expr::is_volatile))
        {
            return Ok(self.context.read(earlier.column));
        }
        call.column = self.placeholder(ty, level, Role::Aggregate);
        self.inherit_from_call(call.column, &call.function, &call.arguments);
        let result = self.context.read(call.column);
        self.levels[level].aggregates.push(call);
        Ok(result)
    }
}

fn check_aggregate_form(call: &syntax::Call, kind: AggregateKind, count: usize) -> Result<()> {
    let name = &call.name.name;
    match kind {
        AggregateKind::Plain if call.within_group => {
            bail!(WRONG_OBJECT_TYPE, "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
        }
        AggregateKind::Plain if count == 0 && !call.star => {
            bail!(WRONG_OBJECT_TYPE, "{name}(*) must be used to call a parameterless aggregate function")
        }
        AggregateKind::Plain => Ok(()),
        _ if !call.within_group => {
            bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}")
        }
        _ if call.over.is_some() => {
            bail!(FEATURE_NOT_SUPPORTED, "OVER is not supported for ordered-set aggregate {name}")
        }
        AggregateKind::OrderedSet { direct } if direct != call.arguments.len() => {
            bail!(UNDEFINED_FUNCTION, "ordered-set aggregate {name} takes {direct} direct arguments")
        }
        _ => Ok(()),
    }
}
