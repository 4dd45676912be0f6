//! Scans of stored tables. Each conjunct of the predicate decodes just the columns that it needs, for just the
//! records that passed the conjuncts before it. The other columns are decoded for the survivors alone.
//!
//! From the first conjunct that has effects on, the survivors are tested one at a time. So is a batch that has failed.

use std::ops::Range;
use std::sync::Arc;

use cottle_catalog::{KeySource, TableKind};
use cottle_plan::{self as plan, Access, ColumnId, Node};
use cottle_storage::{Records, Tid};
use cottle_types::{Column, KeyOrder, Result, Type, decode_key, key_is_decodable, key_length};

use super::addresses::{TidBounds, TidList};
use super::columnar::StripeReader;
use super::key_ranges::Search;
use super::source::{Path, Source, TidSet, reads_by_locks};
use super::{StoredTable, part_order, virtual_scan};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::{Expression, Predicate, select_true};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::{Demand, Operator};
use crate::pace::HeldError;
use crate::parallel::Shared;
use crate::profile::NodeId;
use crate::rows::KeyFilter;

/// Where a column's values are.
enum Place {
    Field(usize),
    /// The stored length of a field.
    Length(usize),
    /// In an index entry: the last of these parts.
    Entry(Vec<(Type, KeyOrder)>),
    Tid,
}

/// A conjunct, with the columns that it is the first to need, and those decoded so far that are needed after it.
struct Stage {
    decode: Vec<(Register, Place)>,
    reads: Vec<Register>,
    live: Vec<Register>,
}

/// A join's filter on a field, which is given up if it lets most rows through.
struct Restriction {
    field: usize,
    filter: Arc<KeyFilter>,
    tested: usize,
    passed: usize,
}

struct Scan {
    node: NodeId,
    table: StoredTable,
    is_sequential: bool,
    bounds: Option<TidBounds>,
    source: Source,
    /// The fields that a join may restrict, and a column to decode them into.
    fields: Vec<(usize, ColumnId)>,
    restrictions: Vec<Restriction>,
    keys: Column,
    stages: Vec<Stage>,
    /// One for each stage.
    tests: Vec<Expression>,
    /// How many stages, in this run, may test a batch at once.
    batched_stages: usize,
    /// The records that wait to be tested alone, last first, and how many stages they have passed.
    singles: Vec<u32>,
    singles_passed: usize,
    stripes: Option<Box<StripeReader>>,
    /// The stage, if any, that samples whole pages by the TID, which is all that it reads.
    page_sample: Option<usize>,
    remaining: Vec<(Register, Place)>,
    records: Records,
    /// The first of `records` that has not been looked at.
    position: usize,
    /// The fields that it decodes and that may have large values.
    wide_fields: Vec<usize>,
    /// The records that are still in the running.
    selection: Vec<u32>,
    passed: Vec<u32>,
    demand: Demand,
}

/// The parts of an entry up to the one that holds a table's column, if it can be decoded from there.
fn entry_parts(scan: &plan::Scan, search: &plan::IndexSearch, column: usize) -> Option<Vec<(Type, KeyOrder)>> {
    let index = &search.index;
    let keys =
        index.keys.iter().map(|key| if let KeySource::Column(column) = key.source { Some(column) } else { None });
    let mut parts = Vec::new();
    for source in keys.chain(index.included.iter().copied().map(Some)) {
        let key = search.computed.as_ref().and_then(|computed| computed.keys.get(parts.len()));
        let ty = scan.table.columns[source?].ty.collated(key.map_or_else(Default::default, |key| key.ty.collation));
        parts.push((ty, part_order(index, parts.len())));
        if source == Some(column) && key_is_decodable(ty) {
            return Some(parts);
        }
    }
    None
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, scan: &plan::Scan) -> Result<Built> {
    if matches!(scan.table.kind, TableKind::Virtual) {
        return virtual_scan::build(builder, node, scan);
    }
    let pinned = scan.tid.filter(|tid| scan.recheck && builder.pinned.contains(tid));

    let mut places: Vec<Place> = scan.columns.iter().map(|column| Place::Field(column.0)).collect();
    let mut bounds = None;
    let path = match (pinned, &scan.access) {
        (Some(tid), _) => {
            builder.depend_on(Register::FIRST);
            Path::Pinned(tid)
        }
        (_, Access::Sequential | Access::Lookup(..)) => Path::Heap(Box::default(), NodeId::of(node)),
        (_, Access::Index { search, backward, index_only }) => {
            let in_entry = |column: &(usize, _)| entry_parts(scan, search, column.0).map(Place::Entry);
            let entries: Option<Vec<Place>> = index_only.then(|| scan.columns.iter().map(in_entry).collect()).flatten();
            let index_only = entries.map(|entries| places = entries).is_some();
            Path::Index(Box::new(Search::build(builder, search, *backward)?), index_only)
        }
        (_, Access::Bitmap(set)) => Path::Bitmap(TidSet::build(builder, set)?),
        (_, Access::Tids(tids)) => Path::Tids(TidList::build(builder, tids)?),
        (_, Access::TidRange { lower, upper }) => {
            bounds = Some(TidBounds::build(builder, lower.as_ref(), upper.as_ref())?);
            Path::Heap(Box::default(), NodeId::of(node))
        }
    };
    let fields = if matches!(path, Path::Index(_, true)) { Vec::new() } else { scan.columns.clone() };
    let columns = scan.columns.iter().map(|column| column.1).zip(places).chain(scan.tid.map(|tid| (tid, Place::Tid)));
    let columns = columns.chain(scan.lengths.iter().map(|&(field, column)| (column, Place::Length(field))));
    let columns = columns.map(|(column, place)| (builder.define(column), place)).collect();
    let (stages, tests, remaining) = plan_stages(builder, node, scan, pinned.is_some(), columns)?;
    let decoded = stages.iter().flat_map(|stage| &stage.decode).chain(&remaining);
    let wide_field = |(_, place): &(Register, Place)| match place {
        Place::Field(field) if scan.table.columns[*field].ty.kind.stored_width() == 0 => Some(*field),
        Place::Field(_) | Place::Length(_) | Place::Entry(_) | Place::Tid => None,
    };
    let wide_fields = decoded.filter_map(wide_field).collect();
    let mut stripes = None;
    let is_sequential = matches!(path, Path::Heap(..)) && bounds.is_none();
    if is_sequential {
        let conjuncts =
            scan.predicate.iter().flat_map(Predicate::conjuncts).zip(stages.iter().map(|stage| &stage.reads[..]));
        stripes = StripeReader::build(builder, (node, scan), &conjuncts.collect::<Vec<_>>())?.map(Box::new);
    }
    let mut conjuncts = scan.predicate.iter().flat_map(Predicate::conjuncts);
    let page_sample = conjuncts.position(|conjunct| matches!(conjunct.as_sample(), Some((_, true))));
    let page_sample = page_sample.filter(|&stage| is_sequential && stages[stage].reads.len() == 1);
    let intent = builder.intents.iter().find(|intent| Some(intent.0) == scan.tid).map(|intent| intent.1);
    let scan = Scan {
        node: NodeId::of(node),
        table: StoredTable::new(&scan.table),
        is_sequential,
        bounds,
        source: Source::new(path, intent),
        fields,
        restrictions: Vec::new(),
        keys: Column::of(Type::INT8),
        stages,
        tests,
        batched_stages: 0,
        singles: Vec::new(),
        singles_passed: 0,
        stripes,
        page_sample,
        remaining,
        records: Records::default(),
        position: 0,
        wide_fields,
        selection: Vec::new(),
        passed: Vec::new(),
        demand: Demand::default(),
    };
    Ok((Box::new(scan), None))
}

type Columns = Vec<(Register, Place)>;

/// Shares the columns out among the conjuncts, and also returns those that only the output needs.
fn plan_stages(
    builder: &mut Builder<'_>,
    node: &Node,
    scan: &plan::Scan,
    test_access: bool,
    mut columns: Columns,
) -> Result<(Vec<Stage>, Vec<Expression>, Columns)> {
    let conditions = scan.access_condition.iter().filter(|_| test_access).chain(&scan.predicate);
    let (mut stages, mut tests) = (Vec::new(), Vec::new());
    for conjunct in conditions.flat_map(Predicate::conjuncts) {
        let first_read = builder.reads.len();
        tests.push(builder.expression(conjunct)?);
        let read = builder.machine.registers.varying(builder.reads.drain(first_read..));
        let decode = columns.extract_if(.., |column| read.binary_search(&column.0).is_ok()).collect();
        stages.push(Stage { decode, reads: read, live: Vec::new() });
    }
    let mut needed = builder.look_up_all(&node.output)?;
    columns.retain(|column| needed.contains(&column.0));
    let mut decoded: Vec<Register> =
        stages.iter().flat_map(|stage| stage.decode.iter().map(|column| column.0)).collect();
    for stage in stages.iter_mut().rev() {
        stage.live = decoded.iter().copied().filter(|register| needed.contains(register)).collect();
        decoded.truncate(decoded.len() - stage.decode.len());
        needed = builder.machine.registers.varying(needed.into_iter().chain(stage.reads.iter().copied()));
    }
    Ok((stages, tests, columns))
}

impl Place {
    #[inline]
    fn decode(&self, table: &StoredTable, records: &Records, selection: &[u32], out: &mut Column) -> Result<()> {
        let chosen = selection.iter().map(|&position| records.get(position as usize));
        match self {
            Place::Field(field) => return table.decode(*field, chosen, out),
            Place::Length(field) => table.measure(*field, chosen, out),
            Place::Tid => {
                out.clear();
                out.ints_mut().extend(selection.iter().map(|&position| records.tids()[position as usize].0 as i64));
            }
            Place::Entry(parts) => {
                out.clear();
                let (&(ty, order), before) = parts.split_last().expect("a column has a part");
                for mut entry in chosen {
                    for &(ty, order) in before {
                        entry = &entry[key_length(ty, entry, order)?..];
                    }
                    decode_key(ty, entry, order, out)?;
                }
            }
        }
        Ok(())
    }
}

impl Scan {
    /// Narrows the scan to the pages whose rows would pass a stage.
    fn sample_pages(&mut self, stage: usize, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let (tid, mut pages) = (self.stages[stage].reads[0], Vec::new());
        for start in (0..self.source.page_count).step_by(BATCH_ROWS) {
            let batch = start..self.source.page_count.min(start.saturating_add(BATCH_ROWS as u32));
            machine.registers[tid].clear();
            machine.registers[tid].ints_mut().extend(batch.clone().map(|page| Tid::new(page, 0).0 as i64));
            select_true(self.tests[stage].evaluate(machine, context, batch.len())?, batch.len(), &mut self.passed);
            pages.extend(self.passed.iter().map(|offset| start + offset));
        }
        self.source.read_only(pages);
        Ok(())
    }

    /// Narrows the selection to the records that joins have a use for.
    fn apply_restrictions(&mut self) -> Result<()> {
        for restriction in &mut self.restrictions {
            Place::Field(restriction.field).decode(&self.table, &self.records, &self.selection, &mut self.keys)?;
            restriction.filter.narrow(self.keys.ints(), &mut self.selection);
            restriction.tested += self.keys.len();
            restriction.passed += self.selection.len();
        }
        self.restrictions.retain(|restriction| KeyFilter::is_worthwhile(restriction.tested, restriction.passed));
        Ok(())
    }

    /// Narrows the selection to the records that pass some stages. The columns of those before are only decoded.
    fn test(&mut self, stages: Range<usize>, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let (count, mut failure) = (self.selection.len(), HeldError::default());
        for (number, (stage, test)) in self.stages.iter().zip(&mut self.tests).enumerate().take(stages.end) {
            if self.selection.is_empty() {
                return Ok(());
            }
            for (register, place) in &stage.decode {
                place.decode(&self.table, &self.records, &self.selection, &mut machine.registers[*register])?;
            }
            if number < stages.start {
                continue;
            }
            let rows = self.selection.len();
            if let Err(error) =
                test.evaluate(machine, context, rows).map(|truth| select_true(truth, rows, &mut self.passed))
            {
                failure.hold_for_row(error, count, machine)?;
                continue;
            }
            if self.passed.len() == rows {
                continue;
            }
            machine.note(self.node, |counts| counts.removed += (rows - self.passed.len()) as u64);
            stage.live.iter().for_each(|&register| machine.registers.narrow(register, &self.passed));
            self.passed.iter_mut().for_each(|row| *row = self.selection[*row as usize]);
            std::mem::swap(&mut self.selection, &mut self.passed);
        }
        if self.selection.is_empty() { Ok(()) } else { failure.raise() }
    }

    /// Selects those of some records that satisfy the predicate, or else leaves them to be tested alone.
    #[inline]
    fn test_batch(&mut self, records: Range<u32>, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.selection.clear();
        self.selection.extend(records.clone());
        if records.is_empty() {
            return Ok(());
        }
        self.apply_restrictions()?;
        match machine.splitting(true, |machine| self.test(0..self.batched_stages, machine, context)) {
            Ok(()) if self.batched_stages == self.stages.len() => return Ok(()),
            Ok(()) => {
                self.singles.extend(self.selection.iter().rev());
                self.singles_passed = self.batched_stages;
            }
            Err(error) if machine.may_outlive(&error) => {
                self.singles.extend(records.rev());
                self.singles_passed = 0;
            }
            Err(error) => return Err(error),
        }
        self.selection.clear();
        Ok(())
    }

    /// Decodes the rest of the selected records.
    #[inline]
    fn yield_selection(&mut self, machine: &mut Machine) -> Result<usize> {
        for (register, place) in &self.remaining {
            place.decode(&self.table, &self.records, &self.selection, &mut machine.registers[*register])?;
        }
        Ok(self.selection.len())
    }
}

impl Operator for Scan {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        self.stripes.iter_mut().for_each(|stripes| stripes.restrict(column, filter));
        if let Some(&(field, _)) = self.fields.iter().find(|field| field.1 == column) {
            self.restrictions.push(Restriction { field, filter: filter.clone(), tested: 0, passed: 0 });
        }
    }

    fn skip(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<usize> {
        if self.stages.is_empty() && self.restrictions.is_empty() {
            self.source.skip(&self.table, machine, context, rows)
        } else {
            Ok(0)
        }
    }

    fn share(&mut self, _: &mut Machine, context: &Context<'_>, shared: &mut Shared) -> Result<bool> {
        if self.page_sample.is_some() || self.bounds.is_some() {
            return Ok(false);
        }
        shared.pages = self.source.share(context).map(|pages| (self.node, pages));
        Ok(shared.pages.is_some())
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.table.open(context)?;
        if self.is_sequential {
            self.table.heap().usage().add_scan(context.environment.statement_time());
        }
        self.records.clear();
        self.restrictions.clear();
        self.singles.clear();
        self.batched_stages = self.tests.iter().take_while(|test| !test.pace().is_row_by_row(context)).count();
        self.stripes.iter_mut().for_each(|stripes| stripes.open());
        (self.position, self.demand) = (0, Demand::default());
        self.source.open(&self.table, machine, context)?;
        if let Some(bounds) = &mut self.bounds {
            self.source.read_range(bounds.pages(machine, context)?, context);
        }
        match self.page_sample {
            Some(stage) if !reads_by_locks(context) => self.sample_pages(stage, machine, context),
            _ => Ok(()),
        }
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        loop {
            while let Some(record) = self.singles.pop() {
                self.selection.clear();
                self.selection.push(record);
                self.test(self.singles_passed..self.stages.len(), machine, context)?;
                if !self.selection.is_empty() {
                    return self.yield_selection(machine);
                }
            }
            let wanted = self.demand.grow(wanted);
            let may_fill = wanted == BATCH_ROWS;
            let may_use_cache = self.position == self.records.len() && self.batched_stages == self.stages.len();
            if let Some(stripes) = self.stripes.as_mut().filter(|_| may_use_cache) {
                if stripes.has_rows() {
                    match stripes.next(&mut self.tests, machine, context, wanted)? {
                        0 => context.environment.check_interrupt()?,
                        rows => return Ok(rows),
                    }
                    continue;
                }
                if let Some((number, scan)) = self.source.next_stripe() {
                    self.records.clear();
                    self.position = 0;
                    stripes.enter((&self.table, number), may_fill, (scan, &mut self.records), context)?;
                    self.table.heap().usage().add(cottle_storage::Use::Read, self.records.len() as u64);
                    continue;
                }
            }
            if self.position == self.records.len() {
                self.position = 0;
                if !self.source.read(&self.table, machine, context, wanted, &mut self.records)? {
                    return Ok(0);
                }
            }
            // Pages seldom add up to exactly what is wanted, and the few rows over are not worth a batch of their own.
            let left = self.records.len() - self.position;
            let end = self.position + if left <= wanted + wanted / 2 { left } else { wanted };
            let records = (self.position..end).map(|position| self.records.get(position));
            let end = self.position + self.table.count_within(&self.wide_fields, records);
            let start = std::mem::replace(&mut self.position, end);
            self.test_batch(start as u32..end as u32, machine, context)?;
            if !self.selection.is_empty() {
                return self.yield_selection(machine);
            }
            machine.traffic += left;
            context.environment.check_interrupt()?;
        }
    }
}
