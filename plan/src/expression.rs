//! Building, walking and questioning expressions.

use cottle_types::{CompareOp, FunctionHandle, Result, Semantics, Type, Value, Volatility};

use crate::column_set::ColumnSet;
use crate::{ColumnId, Expr, ExprKind, Subquery, SubqueryKind};

/// Defines a walk over an expression's children, by shared or by mutable reference.
macro_rules! child_walk {
    ($name:ident, $iter:ident $(, $mutable:tt)?) => {
        /// Visits each direct operand. A subquery's arguments and test are operands, but its plan is not visited.
        pub fn $name(&$($mutable)? self, visit: &mut dyn FnMut(&$($mutable)? Expr)) {
            use ExprKind::*;
            match &$($mutable)? self.kind {
                Column(_) | Constant(_) | Parameter(_) => {}
                Call(_, list) | And(list) | Or(list) | Coalesce(list) => list.$iter().for_each(visit),
                Relabel(operand) | Not(operand) | IsNull(operand) | IsTrue(operand) | Tentative(operand) => visit(operand),
                Compare(_, pair) | NotDistinct(pair) | InArray(pair) => pair.$iter().for_each(visit),
                Case(branches, otherwise) => {
                    for (condition, result) in branches {
                        visit(condition);
                        visit(result);
                    }
                    visit(otherwise);
                }
                InList(operand, list) => {
                    visit(operand);
                    list.$iter().for_each(visit);
                }
                AnyElement { array: first, test: second, .. } | Let { value: first, body: second, .. } => {
                    visit(first);
                    visit(second);
                }
                Subquery(subquery) => {
                    subquery.arguments.$iter().for_each(|(_, argument)| visit(argument));
                    subquery.fallback.$iter().for_each(|fallback| visit(&$($mutable)? fallback.test));
                    match &$($mutable)? subquery.kind {
                        SubqueryKind::Scalar | SubqueryKind::Exists => {}
                        SubqueryKind::In(operands) => operands.$iter().for_each(visit),
                        SubqueryKind::Any(test) => visit(test),
                    }
                }
            }
        }
    };
}

impl Expr {
    child_walk!(each_child, iter);
    child_walk!(each_child_mut, iter_mut, mut);

    /// An expression of this type, with no type modifier.
    pub fn new(kind: ExprKind, ty: Type) -> Expr {
        Expr { kind, ty, typmod: -1 }
    }

    /// An expression whose type is `boolean`.
    pub fn test(kind: ExprKind) -> Expr {
        Expr::new(kind, Type::BOOL)
    }

    /// A constant. The value must already be one of `ty`, since nothing converts it.
    pub fn constant(value: impl Into<Value>, ty: Type) -> Expr {
        Expr::new(ExprKind::Constant(value.into()), ty)
    }

    /// The NULL of a type.
    pub fn null(ty: Type) -> Expr {
        Expr::constant(Value::Null, ty)
    }

    /// The constant TRUE or FALSE.
    pub fn truth(value: bool) -> Expr {
        Expr::constant(value, Type::BOOL)
    }

    /// A call whose result has the type `ty`. The arguments must already have the types that the function takes.
    pub fn call(function: impl Into<FunctionHandle>, arguments: Vec<Expr>, ty: Type) -> Expr {
        Expr::new(ExprKind::Call(function.into(), arguments), ty)
    }

    /// A comparison of two operands whose types share keys.
    pub fn compare(op: CompareOp, left: Expr, right: Expr) -> Expr {
        Expr::test(ExprKind::Compare(op, Box::new([left, right])))
    }

    /// The AND of any number of conditions.
    pub fn all(mut conditions: Vec<Expr>) -> Expr {
        match conditions.len() {
            0 | 1 => conditions.pop().unwrap_or_else(|| Expr::truth(true)),
            _ => Expr::test(ExprKind::And(conditions)),
        }
    }

    /// The AND of the conditions, if there are any.
    pub fn conjunction(conditions: Vec<Expr>) -> Option<Expr> {
        (!conditions.is_empty()).then(|| Expr::all(conditions))
    }

    /// The OR of any number of conditions.
    pub fn either(mut conditions: Vec<Expr>) -> Expr {
        match conditions.len() {
            0 | 1 => conditions.pop().unwrap_or_else(|| Expr::truth(false)),
            _ => Expr::test(ExprKind::Or(conditions)),
        }
    }

    /// `NOT self`, with nothing simplified.
    pub fn negated(self) -> Expr {
        Expr::test(ExprKind::Not(Box::new(self)))
    }

    /// `NOT self` if `negated`, and otherwise the condition as it is.
    pub fn negated_if(self, negated: bool) -> Expr {
        if negated { self.negated() } else { self }
    }

    /// Whether the value itself is NULL. Unlike SQL's `IS NULL`, it does not look at a row's fields.
    pub fn null_test(self) -> Expr {
        Expr::test(ExprKind::IsNull(Box::new(self)))
    }

    /// `self IS TRUE`, which is never NULL.
    pub fn truth_test(self) -> Expr {
        Expr::test(ExprKind::IsTrue(Box::new(self)))
    }

    /// Labels the result with a type modifier. The value is not checked or fitted to it. A call that has a modifier
    /// keeps that beneath the label, since it may be what fits the value. A record's is only ever its shape.
    pub fn with_typmod(self, typmod: i32) -> Expr {
        let (ty, is_record) = (self.ty, self.ty == Type::RECORD || self.ty == Type::RECORD_ARRAY);
        if matches!(self.kind, ExprKind::Call(..)) && self.typmod >= 0 && self.typmod != typmod && !is_record {
            return Expr { kind: ExprKind::Relabel(Box::new(self)), ty, typmod };
        }
        Expr { typmod, ..self }
    }

    /// This expression, with `value` evaluated once beforehand and readable within it as `column`.
    pub fn with_binding(self, column: ColumnId, value: Expr) -> Expr {
        let (ty, typmod) = (self.ty, self.typmod);
        Expr { kind: ExprKind::Let { column, value: Box::new(value), body: Box::new(self) }, ty, typmod }
    }

    /// `CASE WHEN condition THEN result ELSE otherwise END`
    pub fn choice(condition: Expr, result: Expr, otherwise: Expr) -> Expr {
        let (ty, typmod) = (otherwise.ty, otherwise.typmod);
        Expr { kind: ExprKind::Case(vec![(condition, result)], Box::new(otherwise)), ty, typmod }
    }

    /// The same value under a type with the same representation. A bare column always sorts as its own type does.
    pub fn relabel(self, ty: Type) -> Expr {
        match self.kind {
            _ if self.ty == ty => self,
            ExprKind::Constant(_) => Expr::new(self.kind, ty),
            ExprKind::Column(_) if self.ty.shares_keys_with(ty) => Expr::new(self.kind, ty),
            // A label that only gives a collation leaves no trace under another.
            ExprKind::Relabel(operand)
                if self.ty.collation != operand.ty.collation && self.ty.plain() == operand.ty.plain() =>
            {
                operand.relabel(ty)
            }
            _ => Expr::new(ExprKind::Relabel(Box::new(self)), ty),
        }
    }

    /// Moves the expression out, and leaves a placeholder.
    pub fn take(&mut self) -> Expr {
        std::mem::replace(self, Expr::truth(true))
    }

    /// The column, if the expression is nothing but a reference to one.
    pub fn as_column(&self) -> Option<ColumnId> {
        if let ExprKind::Column(column) = self.kind { Some(column) } else { None }
    }

    /// The value, if the expression is already a constant. Nothing is folded.
    pub fn as_constant(&self) -> Option<&Value> {
        if let ExprKind::Constant(value) = &self.kind { Some(value) } else { None }
    }

    /// Whether it is the constant NULL, of any type.
    pub fn is_null_constant(&self) -> bool {
        self.as_constant().is_some_and(Value::is_null)
    }

    /// Whether it is a column, a constant or a parameter, and so computes nothing.
    pub fn is_leaf(&self) -> bool {
        matches!(self.kind, ExprKind::Column(_) | ExprKind::Constant(_) | ExprKind::Parameter(_))
    }

    /// The expression under any relabelling that keeps its order.
    pub fn unlabelled(&self) -> &Expr {
        match &self.kind {
            ExprKind::Relabel(operand) if operand.ty.shares_keys_with(self.ty) => operand.unlabelled(),
            _ => self,
        }
    }

    /// The expression under a label that orders it by a collation, or else the expression itself.
    pub fn uncollated(&self) -> &Expr {
        match &self.kind {
            ExprKind::Relabel(operand) if self.ty.plain().shares_keys_with(operand.ty) => operand,
            _ => self,
        }
    }

    /// Whether the two give the same keys, though their types may differ in name.
    pub fn is_same_key(&self, other: &Expr) -> bool {
        match (self.as_column(), other.as_column()) {
            (None, None) => self.unlabelled() == other.unlabelled(),
            (this, other) => this == other,
        }
    }

    /// Visits each direct operand, up to the first visit that fails.
    pub fn try_each_child_mut(&mut self, visit: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
        let mut outcome = Ok(());
        self.each_child_mut(&mut |child| {
            if outcome.is_ok() {
                outcome = visit(child);
            }
        });
        outcome
    }

    /// Whether `wanted` holds for this expression or any within it.
    pub fn contains(&self, wanted: &dyn Fn(&Expr) -> bool) -> bool {
        let mut found = wanted(self);
        self.each_child(&mut |child| found = found || child.contains(wanted));
        found
    }

    /// The number of nodes in its tree. A subquery's plan is not counted.
    pub fn size(&self) -> usize {
        let mut size = 1;
        self.each_child(&mut |child| size += child.size());
        size
    }

    /// That of its most volatile part. A subquery counts as stable if it is cacheable, and otherwise as volatile.
    pub fn volatility(&self) -> Volatility {
        let mut volatility = match &self.kind {
            ExprKind::Call(function, _) => function.volatility,
            ExprKind::Subquery(subquery) if subquery.cacheable => Volatility::Stable,
            ExprKind::Subquery(_) => Volatility::Volatile,
            _ => Volatility::Immutable,
        };
        self.each_child(&mut |child| volatility = volatility.max(child.volatility()));
        volatility
    }

    /// Whether two evaluations for the same row may give different values.
    pub fn is_volatile(&self) -> bool {
        self.volatility() == Volatility::Volatile
    }

    /// Whether there is a subquery anywhere within it.
    pub fn has_subquery(&self) -> bool {
        self.contains(&|expr| matches!(expr.kind, ExprKind::Subquery(_)))
    }

    /// Whether evaluating it in several places gives the same answers at little extra cost.
    pub fn is_repeatable(&self) -> bool {
        const MOST_NODES: usize = 40;
        self.is_leaf() || (self.size() <= MOST_NODES && !self.is_volatile() && !self.has_subquery())
    }

    /// Whether its value is fixed for an execution, and may be computed whenever convenient.
    pub fn is_fixed(&self) -> bool {
        !self.contains(&|expr| match &expr.kind {
            ExprKind::Column(_) | ExprKind::Subquery(_) => true,
            ExprKind::Call(function, _) => function.volatility != Volatility::Immutable,
            _ => false,
        })
    }

    /// Whether it can be computed from the parameters before the statement starts, with no trace and at little cost,
    /// by functions that are no more volatile than this.
    pub fn is_known_at_start(&self, most: Volatility) -> bool {
        const MOST_NODES: usize = 200;
        let is_late = |expr: &Expr| match &expr.kind {
            ExprKind::Subquery(_) | ExprKind::AnyElement { .. } => true,
            ExprKind::Call(function, _) if most == Volatility::Immutable => {
                function.is_routine() || !function.is_self_contained()
            }
            ExprKind::Call(function, _) => function.is_routine() || function.volatility > most,
            _ => false,
        };
        self.columns().is_empty() && !self.contains(&is_late) && self.size() <= MOST_NODES
    }

    /// The columns that it needs from outside itself.
    pub fn columns(&self) -> ColumnSet {
        let mut columns = ColumnSet::default();
        self.add_columns(&mut columns);
        columns
    }

    /// Adds to a set the columns that it needs from outside itself.
    pub fn add_columns(&self, columns: &mut ColumnSet) {
        match &self.kind {
            ExprKind::Column(column) => columns.insert(*column),
            ExprKind::Let { column, .. } | ExprKind::AnyElement { element: column, .. } => {
                self.each_child(&mut |child| child.add_columns(columns));
                columns.remove(*column);
            }
            // The binder hands such a test its other operands through `Let`, so it adds no column of its own.
            ExprKind::Subquery(subquery) if matches!(subquery.kind, SubqueryKind::Any(_)) => {
                subquery.arguments.iter().for_each(|(_, argument)| argument.add_columns(columns));
            }
            _ => self.each_child(&mut |child| child.add_columns(columns)),
        }
    }

    /// Whether it mentions any of these columns.
    pub fn uses(&self, columns: &ColumnSet) -> bool {
        self.contains(&|expr| expr.as_column().is_some_and(|column| columns.contains(column)))
    }

    /// Replaces columns by their definitions.
    pub fn substitute(&mut self, definitions: &[(ColumnId, Expr)]) {
        match self.kind {
            ExprKind::Column(column) => {
                if let Some((_, definition)) = definitions.iter().find(|(defined, _)| *defined == column) {
                    *self = definition.clone().relabel(self.ty);
                }
            }
            _ => self.each_child_mut(&mut |child| child.substitute(definitions)),
        }
    }

    /// The subquery, if the whole expression is one.
    pub fn as_subquery(&self) -> Option<&Subquery> {
        if let ExprKind::Subquery(subquery) = &self.kind { Some(subquery) } else { None }
    }

    /// The column, with the type that it is compared as, if this is `<`, `<=`, `>`, `>=` or `<>` between a column for
    /// which `varies` holds and something that uses none such. If any of its values passes, the least or greatest does.
    pub fn decided_by_extremes(&self, varies: &dyn Fn(ColumnId) -> bool) -> Option<(ColumnId, Type)> {
        let ExprKind::Compare(op, pair) = &self.kind else { return None };
        let is_varying = |expr: &Expr| expr.as_column().is_some_and(varies);
        let side = (0..2).find(|&side| is_varying(&pair[side]) && !pair[1 - side].contains(&is_varying))?;
        pair[side]
            .as_column()
            .filter(|_| *op != CompareOp::Eq && !self.is_volatile())
            .map(|column| (column, pair[0].ty))
    }

    /// The operands of an AND, or else the condition itself.
    pub fn conjuncts(&self) -> &[Expr] {
        if let ExprKind::And(operands) = &self.kind { operands } else { std::slice::from_ref(self) }
    }

    /// Appends the conditions that this one is the AND of. TRUE adds none.
    pub fn split_into(self, conjuncts: &mut Vec<Expr>) {
        match self.kind {
            ExprKind::And(operands) => operands.into_iter().for_each(|operand| operand.split_into(conjuncts)),
            ExprKind::Constant(Value::Bool(true)) => {}
            _ => conjuncts.push(self),
        }
    }

    /// Whether it is NULL whenever all of `columns` are.
    pub fn is_nulled_by(&self, columns: &ColumnSet) -> bool {
        match &self.kind {
            ExprKind::Column(column) => columns.contains(*column),
            ExprKind::Call(function, list) => function.strict && list.iter().any(|expr| expr.is_nulled_by(columns)),
            ExprKind::Compare(_, pair) => pair.iter().any(|expr| expr.is_nulled_by(columns)),
            ExprKind::Relabel(operand) | ExprKind::Not(operand) | ExprKind::InList(operand, _) => {
                operand.is_nulled_by(columns)
            }
            ExprKind::And(list) | ExprKind::Or(list) | ExprKind::Coalesce(list) => {
                list.iter().all(|expr| expr.is_nulled_by(columns))
            }
            _ => false,
        }
    }

    /// Whether the condition cannot be TRUE when all of `columns` are NULL.
    pub fn rejects_nulls(&self, columns: &ColumnSet) -> bool {
        match &self.kind {
            ExprKind::And(list) => list.iter().any(|expr| expr.rejects_nulls(columns)),
            ExprKind::Or(list) => list.iter().all(|expr| expr.rejects_nulls(columns)),
            ExprKind::IsTrue(operand) => operand.rejects_nulls(columns),
            ExprKind::InArray(pair) => pair[0].is_nulled_by(columns),
            ExprKind::Not(operand) => match &operand.kind {
                ExprKind::IsNull(tested) => tested.is_nulled_by(columns),
                _ => operand.is_nulled_by(columns),
            },
            _ => self.is_nulled_by(columns),
        }
    }

    /// Whether it may depend on the field at this position of the record in a parameter.
    pub fn may_read_field(&self, parameter: usize, position: usize) -> bool {
        if let ExprKind::Call(function, arguments) = &self.kind
            && function.is(Semantics::Field)
            && let [record, field] = &arguments[..]
            && let (ExprKind::Parameter(slot), Some(field)) = (&record.kind, field.as_constant())
        {
            return *slot == parameter && field.as_int() == Some(position as i64);
        }
        let mut reads =
            matches!(self.kind, ExprKind::Parameter(slot) if slot == parameter) || cottle_types::check_stack().is_err();
        self.each_child(&mut |child| reads = reads || child.may_read_field(parameter, position));
        reads
    }

    /// If it is a TABLESAMPLE's filter: the percentage, and whether it keeps or drops whole pages.
    pub fn as_sample(&self) -> Option<(&Expr, bool)> {
        let ExprKind::Call(function, arguments) = &self.kind else { return None };
        function.is(Semantics::Sample).then(|| (&arguments[2], arguments[1] == Expr::truth(true)))
    }
}
