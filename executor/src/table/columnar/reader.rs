//! A scan's way through a cached stripe. Its tests run on the packed values where they can: a range on the offsets,
//! and anything else about a column with a dictionary once for each distinct value.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use cottle_catalog::StorageResult;
use cottle_plan::{self as plan, ColumnId, Expr, ExprKind};
use cottle_storage::{HeapScan, Records};
use cottle_types::{Column, CompareOp, Result, Type, Volatility};

use super::packed::{Packed, map_rows};
use super::{ColumnCache, Stripe};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Expression, Scalar, keep_true};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::pace::HeldError;
use crate::profile::NodeId;
use crate::rows::KeyFilter;
use crate::table::StoredTable;

/// A part of the scan's predicate, with the varying registers that it reads.
type Conjunct<'a> = (&'a Expr, &'a [Register]);

/// Columns are numbered as in [`StripeReader::fields`].
enum Check {
    Range(usize, Vec<(CompareOp, Scalar)>),
    Keys(usize, Arc<KeyFilter>),
    /// A conjunct by its number, its columns, and whether equal values in them always give the same answer.
    Conjunct(usize, Vec<usize>, bool),
}

struct Test {
    check: Check,
    /// For one that cannot fail, and so may come before others: about how many nanoseconds a row takes.
    cost: Option<f64>,
    tested: usize,
    passed: usize,
}

impl Test {
    fn new(check: Check, cost: Option<f64>) -> Test {
        Test { check, cost, tested: 0, passed: 0 }
    }

    /// What it has cost to reject a row. The others keep their order, at the end.
    fn rank(&self) -> f64 {
        self.cost.map_or(f64::MAX, |cost| cost * (self.tested + 2) as f64 / (self.tested - self.passed + 1) as f64)
    }
}

struct Field {
    position: usize,
    id: ColumnId,
    ty: Type,
    register: Register,
    is_output: bool,
}

pub(in crate::table) struct StripeReader {
    node: NodeId,
    fields: Vec<Field>,
    tests: Vec<Test>,
    /// The current stripe's columns, and its rows that have not been looked at.
    columns: Vec<Arc<Packed>>,
    unread: std::ops::Range<usize>,
    /// How many of those are to be tested one at a time, since testing them together has failed.
    singles: usize,
    is_selective: bool,
    selection: Vec<u32>,
    flags: Vec<bool>,
    codes: Vec<u32>,
}

/// `column op value`, for a column of integers and a value that is the same for the whole scan.
fn as_bound<'e>(conjunct: &'e Expr, fields: &[Field]) -> Option<(usize, CompareOp, &'e Expr)> {
    let ExprKind::Compare(op, pair) = &conjunct.kind else { return None };
    let field = |expr: &Expr| fields.iter().position(|field| expr.as_column() == Some(field.id));
    let (column, op, value) = match field(&pair[0]) {
        Some(column) => (column, *op, &pair[1]),
        None => (field(&pair[1])?, op.commuted(), &pair[0]),
    };
    let varies = value.contains(&|part| field(part).is_some() || matches!(part.kind, ExprKind::Subquery(_)));
    (op.compares_integers(pair[0].ty) && op != CompareOp::Ne && !varies && value.volatility() != Volatility::Volatile)
        .then_some((column, op, value))
}

/// About how many nanoseconds a conjunct over some columns takes for a row, if it may be tested before others.
fn cost_if_movable(conjunct: &Expr, columns: usize) -> Option<f64> {
    let is_opaque = conjunct.contains(&|part| matches!(part.kind, ExprKind::Subquery(_)));
    let calls = conjunct.contains(&|part| matches!(part.kind, ExprKind::Call(..)));
    (!is_opaque && !conjunct.may_fail()).then_some(1.5 * columns as f64 + if calls { 30.0 } else { 0.0 })
}

impl StripeReader {
    /// `None` if the scan needs something that the cache does not hold. The scan's columns are bound.
    pub fn build(
        builder: &mut Builder<'_>,
        (node, scan): (&plan::Node, &plan::Scan),
        conjuncts: &[Conjunct<'_>],
    ) -> Result<Option<StripeReader>> {
        if !scan.lengths.is_empty() {
            return Ok(None);
        }
        // A column that was added with a default may be rolled back, and its place given to another.
        if scan.tid.is_some() || scan.columns.iter().any(|column| !scan.table.columns[column.0].missing.is_null()) {
            return Ok(None);
        }
        let field = |&(position, id): &(usize, ColumnId)| {
            let (ty, is_output) = (scan.table.columns[position].ty, node.output.contains(&id));
            Ok(Field { position, id, ty, register: builder.look_up(id)?, is_output })
        };
        let (fields, mut tests) = (scan.columns.iter().map(field).collect::<Result<Vec<_>>>()?, Vec::<Test>::new());
        for (number, (conjunct, reads)) in conjuncts.iter().enumerate() {
            let Some((column, op, value)) = as_bound(conjunct, &fields) else {
                let columns: Vec<usize> =
                    (0..fields.len()).filter(|&at| reads.contains(&fields[at].register)).collect();
                let is_opaque = conjunct.contains(&|part| matches!(part.kind, ExprKind::Subquery(_)));
                let cost = cost_if_movable(conjunct, columns.len());
                let needs_session =
                    |part: &Expr| matches!(&part.kind, ExprKind::Call(function, _) if !function.is_self_contained());
                let is_pure = !is_opaque && !conjunct.contains(&needs_session);
                tests.push(Test::new(Check::Conjunct(number, columns, is_pure), cost));
                continue;
            };
            let bound = (op, builder.scalar(value)?);
            match tests
                .iter_mut()
                .map(|test| &mut test.check)
                .find(|check| matches!(check, Check::Range(at, _) if *at == column))
            {
                Some(Check::Range(_, bounds)) => bounds.push(bound),
                _ => tests.push(Test::new(Check::Range(column, vec![bound]), Some(0.7))),
            }
        }
        let (columns, unread, is_selective, selection, flags, codes) = Default::default();
        Ok(Some(StripeReader {
            node: NodeId::of(node),
            fields,
            tests,
            columns,
            unread,
            singles: 0,
            is_selective,
            selection,
            flags,
            codes,
        }))
    }

    pub fn open(&mut self) {
        self.tests.retain(|test| !matches!(test.check, Check::Keys(..)));
        self.leave_stripe();
    }

    fn leave_stripe(&mut self) {
        self.columns.clear();
        (self.unread, self.singles) = (0..0, 0);
    }

    pub fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        let field = self.fields.iter().position(|field| field.id == column);
        self.tests.extend(field.map(|field| Test::new(Check::Keys(field, filter.clone()), Some(1.5))));
    }

    /// Makes a stripe the current one if the cache has it or, given `may_fill`, if it should. `scan` stands at the
    /// stripe, and is moved past it if its rows were read. If so and they could not be kept, they are in `records`.
    pub fn enter(
        &mut self,
        (table, number): (&StoredTable, u32),
        may_fill: bool,
        (scan, records): (&mut HeapScan, &mut Records),
        context: &Context<'_>,
    ) -> Result<()> {
        let Some(cache) = context.host.column_cache() else { return Ok(()) };
        let (heap, key) = (table.heap(), (table.heap().id(), number));
        let (known, is_quiet) = (cache.get(key), heap.watch_stripe(number));
        if known.is_some() && !is_quiet {
            cache.remove(key);
        }
        let mut stripe = known.filter(|stripe| heap.stripe_is_at(context.snapshot, stripe.version));
        let lacks =
            |stripe: &Arc<Stripe>| self.fields.iter().any(|field| stripe.column(field.position, field.ty).is_none());
        if stripe.as_ref().is_none_or(lacks) && may_fill && is_quiet && cache.has_room() {
            let version = heap.read_stripe(context.snapshot, number, scan, records).sql_for(table.name())?;
            let Some(version) = version else { return Ok(()) };
            let columns = stripe.filter(|stripe| stripe.version == version).map(|stripe| stripe.columns.clone());
            let filled =
                Stripe { version, rows: records.len(), columns: columns.unwrap_or_default(), last_read: 0.into() };
            stripe = Some(self.fill(filled, table, records, cache)?);
        }
        let Some(stripe) = stripe else { return Ok(()) };
        let columns = self.fields.iter().map(|field| stripe.column(field.position, field.ty)?.clone());
        if let Some(columns) = columns.collect() {
            stripe.last_read.store(cache.now(), Ordering::Relaxed);
            heap.usage().add(cottle_storage::Use::Read, stripe.rows as u64);
            (self.columns, self.unread) = (columns, 0..stripe.rows);
            self.tests.sort_by(|this, that| this.rank().total_cmp(&that.rank()));
            scan.set_pages(0..0);
            records.clear();
        }
        Ok(())
    }

    fn fill(
        &self,
        mut stripe: Stripe,
        table: &StoredTable,
        records: &Records,
        cache: &ColumnCache,
    ) -> Result<Arc<Stripe>> {
        let has_overflow = table.heap().overflow_page_count() > 0;
        for &Field { position, ty, .. } in &self.fields {
            if stripe.column(position, ty).is_none() {
                let is_large = |record| table.format.pointers(record).any(|pointer| pointer.0 == position);
                let mut values = (!has_overflow || ty.kind.stored_width() > 0 || !records.iter().any(is_large))
                    .then(|| Column::of(ty));
                values.iter_mut().try_for_each(|values| table.decode(position, records.iter(), values))?;
                stripe.columns.push((position, ty, values.map(|values| Arc::new(Packed::new(&values)))));
            }
        }
        stripe.last_read = cache.now().into();
        let stripe = Arc::new(stripe);
        cache.put((table.heap().id(), stripe.version.stripe()), stripe.clone());
        Ok(stripe)
    }

    pub fn has_rows(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Looks at the current stripe's next rows, and yields those that pass.
    pub fn next(
        &mut self,
        conjuncts: &mut [Expression],
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        // Where tests leave few rows, a batch's fixed costs would show.
        let most = if wanted >= BATCH_ROWS && self.is_selective { 4 * BATCH_ROWS } else { wanted };
        let count = self.unread.len().min(if self.singles > 0 { 1 } else { most });
        self.selection.clear();
        self.selection.extend(self.unread.start as u32..(self.unread.start + count) as u32);
        let mut tests = std::mem::take(&mut self.tests);
        let outcome = machine.splitting(true, |machine| self.run_all(&mut tests, conjuncts, machine, context));
        tests.retain(|test| {
            !matches!(test.check, Check::Keys(..)) || KeyFilter::is_worthwhile(test.tested, test.passed)
        });
        self.tests = tests;
        match outcome {
            Err(error) if count > 1 && machine.may_outlive(&error) => {
                self.singles = count;
                return Ok(0);
            }
            outcome => outcome?,
        }
        self.unread.start += count;
        self.singles = self.singles.saturating_sub(1);
        let rows = self.selection.len();
        self.is_selective = rows < count / 3;
        for (field, column) in self.fields.iter().zip(&self.columns).filter(|(field, _)| field.is_output && rows > 0) {
            column.unpack(&self.selection, &mut self.codes, &mut machine.registers[field.register]);
        }
        machine.traffic += count - rows;
        machine.note(self.node, |counts| {
            (counts.removed, counts.cached) = (counts.removed + (count - rows) as u64, counts.cached + count as u64);
        });
        if self.unread.is_empty() {
            self.leave_stripe();
        }
        Ok(rows)
    }

    /// Narrows the selection to the rows that pass every test.
    fn run_all(
        &mut self,
        tests: &mut [Test],
        conjuncts: &mut [Expression],
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let (count, mut failure) = (self.selection.len(), HeldError::default());
        for test in tests {
            let before = self.selection.len();
            self.flags.clear();
            match self.run(&mut test.check, conjuncts, machine, context) {
                Ok(()) => keep_true(&self.flags, &mut self.selection),
                Err(error) => failure.hold_for_row(error, count, machine)?,
            }
            (test.tested, test.passed) = (test.tested + before, test.passed + self.selection.len());
            if self.selection.is_empty() {
                return Ok(());
            }
        }
        failure.raise()
    }

    /// Sets a flag for each selected row that passes. Those past the last flag do not.
    fn run(
        &mut self,
        check: &mut Check,
        conjuncts: &mut [Expression],
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let StripeReader { fields, columns, selection, flags, codes, .. } = self;
        match check {
            Check::Keys(column, filter) => columns[*column].test(selection, flags, |key| filter.admits(key)),
            Check::Range(column, bounds) => {
                if let Some(range) = range_of(bounds, machine, context)? {
                    columns[*column].test_range(selection, flags, range);
                }
            }
            Check::Conjunct(number, reads, is_pure) => {
                let conjunct = &mut conjuncts[*number];
                if let ([only], true) = (&reads[..], *is_pure)
                    && let Packed::Dictionary { values, codes } = &*columns[*only]
                    && values.len() < selection.len()
                {
                    machine.registers[fields[*only].register].copy_from(values);
                    // A value that fails may be of no row that has come this far.
                    if let Ok(truth) = conjunct.evaluate(machine, context, values.len()) {
                        let mut passes = [false; 256];
                        (0..values.len()).for_each(|code| passes[code] = truth.datum(code).bool());
                        map_rows(codes, selection, flags, |code| passes[usize::from(code)]);
                        return Ok(());
                    }
                }
                reads
                    .iter()
                    .for_each(|&at| columns[at].unpack(selection, codes, &mut machine.registers[fields[at].register]));
                let truth = conjunct.evaluate(machine, context, selection.len())?;
                match truth.is_constant() || truth.has_nulls() {
                    true => flags.extend((0..selection.len()).map(|row| !truth.is_null(row) && truth.bool(row))),
                    false => flags.extend_from_slice(&truth.bools()[..selection.len()]),
                }
            }
        }
        Ok(())
    }
}

/// The values that lie within all of the bounds, unless there are plainly none.
fn range_of(
    bounds: &mut [(CompareOp, Scalar)],
    machine: &mut Machine,
    context: &Context<'_>,
) -> Result<Option<std::ops::RangeInclusive<i64>>> {
    let (mut low, mut high) = (i128::from(i64::MIN), i128::from(i64::MAX));
    for (op, value) in bounds {
        let Some(value) = value.integer(machine, context)?.map(i128::from) else { return Ok(None) };
        match op {
            CompareOp::Lt | CompareOp::Le => high = high.min(value - i128::from(*op == CompareOp::Lt)),
            CompareOp::Gt | CompareOp::Ge => low = low.max(value + i128::from(*op == CompareOp::Gt)),
            _ => (low, high) = (low.max(value), high.min(value)),
        }
    }
    Ok((low <= high).then_some(low as i64..=high as i64))
}
