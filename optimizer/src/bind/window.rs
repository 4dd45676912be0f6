//! Window definitions, frames, and calls with OVER.

use cottle_parser::syntax::{self, Over};
use cottle_types::{CastContext, KeyOrder, Kind, Result, Type, bail, error};

use super::Binder;
use super::call::key_order;
use super::query::Projection;
use super::scope::Clause;
use crate::context::Role;
use crate::logical::{Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::*;

/// The calls that share a partitioning and an order.
pub(super) struct WindowUse {
    partition_by: Vec<Expr>,
    order_by: Vec<(Expr, KeyOrder)>,
    calls: Vec<WindowCall>,
}

impl WindowUse {
    pub fn each_expr(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        self.partition_by.iter_mut().chain(self.order_by.iter_mut().map(|(key, _)| key)).for_each(&mut *visit);
        self.calls.iter_mut().for_each(|call| call.each_expr(visit));
    }

    fn keys(&self) -> impl Iterator<Item = &Expr> {
        self.partition_by.iter().chain(self.order_by.iter().map(|(key, _)| key))
    }
}

/// A window's clauses, with those that it takes from the window it extends.
#[derive(Clone, Copy)]
struct Definition<'a> {
    partition_by: &'a [syntax::Expr],
    order_by: &'a [syntax::OrderItem],
    frame: Option<&'a Frame<syntax::Expr>>,
}

fn named<'a>(name: &str, windows: &'a [(String, syntax::Window)]) -> Result<Definition<'a>> {
    cottle_types::check_stack()?;
    let Some(index) = windows.iter().position(|(declared, _)| declared == name) else {
        bail!(UNDEFINED_OBJECT, "window \"{name}\" does not exist");
    };
    definition(&windows[index].1, &windows[..index])
}

fn definition<'a>(window: &'a syntax::Window, windows: &'a [(String, syntax::Window)]) -> Result<Definition<'a>> {
    let own =
        Definition { partition_by: &window.partition_by, order_by: &window.order_by, frame: window.frame.as_ref() };
    let Some(name) = &window.base else { return Ok(own) };
    let base = named(name, windows).map_err(|error| error.at(window.position))?;
    let complaint = match base {
        _ if !own.partition_by.is_empty() => "cannot override the PARTITION BY clause of",
        Definition { order_by: [_, ..], .. } if !own.order_by.is_empty() => "cannot override the ORDER BY clause of",
        Definition { frame: Some(_), .. } => "cannot copy the frame clause of",
        Definition { partition_by, order_by: [], .. } => return Ok(Definition { partition_by, ..own }),
        _ => return Ok(Definition { frame: own.frame, ..base }),
    };
    Err(error!(WINDOWING_ERROR, "{complaint} window \"{name}\"").at(window.position))
}

impl<'a> Binder<'a> {
    pub(super) fn declare_windows(&mut self, windows: &'a [(String, syntax::Window)]) -> Result<()> {
        for (index, (name, window)) in windows.iter().enumerate() {
            if windows[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(error!(WINDOWING_ERROR, "window \"{name}\" is already defined").at(window.position));
            }
            // A definition's errors are errors even if no call uses it.
            self.window(definition(window, &windows[..index])?)?;
        }
        self.level().named_windows = windows;
        Ok(())
    }

    fn window(&mut self, definition: Definition<'a>) -> Result<(WindowUse, Frame<FrameOffset>)> {
        let mut key = |syntax: &'a syntax::Expr, is_bytewise: bool| {
            let mut key =
                self.lifting_if(false, |binder| binder.in_clause(Clause::WindowKey, |binder| binder.expr(syntax)))?;
            self.make_key(&mut key)
                .and_then(|()| self.sort_key(key, is_bytewise))
                .map_err(|error| error.at(syntax.position))
        };
        let order_by: Vec<_> = definition
            .order_by
            .iter()
            .map(|item| Ok((key(&item.expr, item.is_bytewise)?, key_order(item))))
            .collect::<Result<_>>()?;
        let partition_by = definition.partition_by.iter().map(|it| key(it, false)).collect::<Result<_>>()?;
        let frame = match definition.frame {
            Some(frame) => self.frame(frame, &order_by)?,
            None => Frame {
                units: FrameUnits::Range,
                start: FrameBound::UnboundedPreceding,
                end: FrameBound::CurrentRow,
                exclusion: FrameExclusion::NoOthers,
            },
        };
        Ok((WindowUse { partition_by, order_by, calls: Vec::new() }, frame))
    }

    pub(super) fn window_call(
        &mut self,
        call: &'a syntax::Call,
        function: cottle_types::FunctionHandle,
        arguments: Vec<Expr>,
        ty: Type,
    ) -> Result<Expr> {
        let (windows, depth) = (self.level().named_windows, self.depth());
        let definition = match &call.over {
            Some(Over::Named(name)) => named(name, windows)?,
            Some(Over::Window(window)) => definition(window, windows)?,
            None => bail!(WRONG_OBJECT_TYPE, "window function {} requires an OVER clause", function.name),
        };
        if call.within_group {
            bail!(WRONG_OBJECT_TYPE, "window function {} cannot have WITHIN GROUP", function.name);
        }
        if call.distinct || !call.order_by.is_empty() || (call.filter.is_some() && function.aggregate_kind().is_none())
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a window function takes no DISTINCT or ORDER BY, and FILTER only if it is an aggregate"
            );
        }
        if arguments.iter().any(|argument| self.has_role(argument, depth, Role::Window)) {
            bail!(WINDOWING_ERROR, "window function calls cannot be nested");
        }
        if arguments.iter().any(|argument| self.has_role(argument, depth, Role::Set)) {
            bail!(FEATURE_NOT_SUPPORTED, "window function calls cannot contain set-returning function calls");
        }
        self.level().clause.admit(Role::Window)?;
        let filter = call.filter.as_ref().map(|filter| self.condition(filter, Clause::Filter)).transpose()?;
        let (window, frame) = self.window(definition)?;
        let call = WindowCall { column: self.placeholder(ty, depth, Role::Window), function, arguments, filter, frame };
        self.inherit_from_call(call.column, &call.function, &call.arguments);
        let is_same = |known: &WindowUse| {
            self.are_same(&known.partition_by, &window.partition_by)
                && self.is_same_order(&known.order_by, &window.order_by)
        };
        let index = self.levels[depth].windows.iter().position(is_same).unwrap_or_else(|| {
            self.levels[depth].windows.push(window);
            self.levels[depth].windows.len() - 1
        });
        let level = &self.levels[depth];
        if let Some(earlier) =
            level.windows[index].calls.iter().find(|earlier| self.is_same_window_call(earlier, &call))
            && (level.binds_key || !call.arguments.iter().any(Expr::is_volatile))
        {
            return Ok(self.context.read(earlier.column));
        }
        let result = self.context.read(call.column);
        self.levels[depth].windows[index].calls.push(call);
        Ok(result)
    }

    fn frame(&mut self, frame: &'a Frame<syntax::Expr>, order: &[(Expr, KeyOrder)]) -> Result<Frame<FrameOffset>> {
        if frame.units == FrameUnits::Groups && order.is_empty() {
            bail!(WINDOWING_ERROR, "GROUPS mode requires an ORDER BY clause");
        }
        let mut offset = |syntax: &'a syntax::Expr, following| {
            self.apart(|binder| {
                let distance = binder.lifting_if(false, |binder| binder.invariant(syntax, Clause::WindowFrame))?;
                let offset = match (frame.units, order) {
                    (FrameUnits::Range, [(key, order)]) => {
                        binder.range_offset(key.clone(), distance, following != order.descending)
                    }
                    (FrameUnits::Range, _) => {
                        Err(error!(WINDOWING_ERROR, "RANGE with an offset requires exactly one ORDER BY column"))
                    }
                    _ => binder
                        .require(distance, Type::INT8, "a frame offset")
                        .map(|distance| FrameOffset { distance, range: None }),
                };
                offset.map_err(|error| error.at(syntax.position))
            })
        };
        let mut bound = |bound: &'a FrameBound<syntax::Expr>| -> Result<_> {
            Ok(match bound {
                FrameBound::UnboundedPreceding => FrameBound::UnboundedPreceding,
                FrameBound::Preceding(distance) => FrameBound::Preceding(offset(distance, false)?),
                FrameBound::CurrentRow => FrameBound::CurrentRow,
                FrameBound::Following(distance) => FrameBound::Following(offset(distance, true)?),
                FrameBound::UnboundedFollowing => FrameBound::UnboundedFollowing,
            })
        };
        Ok(Frame {
            units: frame.units,
            start: bound(&frame.start)?,
            end: bound(&frame.end)?,
            exclusion: frame.exclusion,
        })
    }

    fn range_offset(&mut self, key: Expr, distance: Expr, adds: bool) -> Result<FrameOffset> {
        // Keys are widened to a type in which adding the distance neither wraps around nor is rounded.
        let (key_type, distance_type) = match key.ty.kind {
            Kind::Int2 | Kind::Int4 | Kind::Int8 => (Type::INT8, Type::INT8),
            Kind::Float4 | Kind::Float8 => (Type::FLOAT8, Type::FLOAT8),
            Kind::Numeric => (Type::NUMERIC, Type::NUMERIC),
            Kind::Date | Kind::Timestamp => (Type::TIMESTAMP, Type::INTERVAL),
            Kind::TimeTz | Kind::TimestampTz => (Type::TIMESTAMPTZ, Type::INTERVAL),
            Kind::Time | Kind::Interval => (Type::INTERVAL, Type::INTERVAL),
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "RANGE with an offset is not supported for column type {}",
                self.show(key.ty)
            ),
        };
        if !self.can_coerce(distance.ty, distance_type, CastContext::Implicit) {
            let (key, distance) = (self.show(key.ty), self.show(distance.ty));
            bail!(FEATURE_NOT_SUPPORTED, "RANGE is not supported for column type {key} and offset type {distance}");
        }
        // A parameter or a string takes an integer key's own type first.
        let takes_key_type = distance.ty == Type::UNKNOWN && distance_type == Type::INT8;
        let distance = if takes_key_type { self.implicit(distance, key.ty.base())? } else { distance };
        let distance = self.implicit(distance, distance_type)?;
        let key = match key.ty.kind {
            Kind::TimeTz => self.operator("+", vec![Expr::constant(0, Type::DATE), key])?,
            _ => self.implicit(key, key_type)?,
        };
        let edge = self.operator(if adds { "+" } else { "-" }, vec![key.clone(), distance.clone()])?;
        Ok(FrameOffset { distance, range: Some(RangeEdge { edge, key }) })
    }

    /// Sorts for each window in turn. Windows with keys in common come together, longest first, so that one sort
    /// serves them; and the one nearest to the query's own `order` comes last.
    pub(super) fn apply_windows<'e>(&mut self, mut root: Logical, order: impl Iterator<Item = &'e Expr>) -> Logical {
        let mut windows = std::mem::take(&mut self.level().windows);
        if windows.is_empty() {
            return root;
        }
        let mut keys: Vec<Expr> = order.cloned().collect();
        keys.extend(windows.iter().flat_map(WindowUse::keys).cloned());
        let rank = |key: &Expr| keys.iter().position(|known| known == key);
        windows.sort_by_cached_key(|window| std::cmp::Reverse(window.keys().map(rank).collect::<Vec<_>>()));
        let mut needed = ColumnSet::default();
        windows.iter().flat_map(WindowUse::keys).for_each(|key| key.add_columns(&mut needed));
        root = self.expand_sets(root, Some(needed));
        let mut computed: Vec<(Expr, ColumnId)> = Vec::new();
        for WindowUse { partition_by, order_by, calls } in windows {
            let mut projection = Projection::over(&root);
            let mut sort_key = |(key, order): (Expr, KeyOrder)| {
                let known = computed.iter().find(|(expr, _)| *expr == key).map(|(_, column)| *column);
                let column = known.unwrap_or_else(|| self.materialize(&mut projection, &mut key.clone()));
                computed.push((key, column));
                SortKey { column, order }
            };
            let partition: Vec<_> = partition_by.into_iter().map(|key| sort_key((key, KeyOrder::ASCENDING))).collect();
            let order_by: Vec<_> = order_by.into_iter().map(sort_key).collect();
            root = root.project(projection.columns);
            if !partition.is_empty() || !order_by.is_empty() {
                root = root.then(Step::Sort([&partition[..], &order_by].concat()));
            }
            root = root.then(Step::Window {
                partition_by: partition.iter().map(|key| key.column).collect(),
                order_by,
                calls,
            });
        }
        root
    }
}
