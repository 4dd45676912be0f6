//! Joins. A [`Matcher`] (hash, merge or nested loop) proposes pairs of rows in the left side's order. What is the
//! same for all of them is here: the condition, the rows without a match, and the output.

mod fallback;
mod hash;
mod hash_table;
mod key_index;
mod matches;
mod memory;
mod merge;
mod nested_loop;
mod passes;

use std::ops::Range;
use std::sync::Arc;

use cottle_plan::{self as plan, ColumnId, JoinKind, JoinMethod, Node};
use cottle_types::{Batch, Column, Result};

pub(crate) use hash_table::JoinTable;
pub(crate) use matches::Matches;

use super::{Demand, Input, Operator};
use crate::Context;
use crate::batch_size::{NO_ROW, gather, gathered_within, too_large};
use crate::builder::{Builder, Built};
use crate::expression::Predicate;
use crate::machine::{Machine, Register};
use crate::parallel::Shared;
use crate::profile::NodeId;
use crate::rows::KeyFilter;
use crate::table::reads_by_locks;

/// About a millisecond.
const DEAR_LOOP: f64 = 1000.0;

/// Rows of the current left batch, beside rows of [`Matcher::right_rows`].
#[derive(Default)]
struct Pairs {
    left: Vec<u32>,
    right: Vec<u32>,
}

impl Pairs {
    fn len(&self) -> usize {
        self.left.len()
    }

    fn clear(&mut self) {
        self.left.clear();
        self.right.clear();
    }

    #[inline]
    fn push(&mut self, left: usize, right: u32) {
        self.left.push(left as u32);
        self.right.push(right);
    }

    fn push_range(&mut self, left: usize, right: Range<usize>) {
        self.left.resize(self.left.len() + right.len(), left as u32);
        self.right.extend(right.start as u32..right.end as u32);
    }
}

/// Candidates whose condition is tested one pair at a time, because it has effects or has failed for one of them.
#[derive(Default)]
struct Untested {
    pairs: Pairs,
    next: usize,
    /// The first left row that may have more candidates than these.
    finished: usize,
}

impl Untested {
    fn is_empty(&self) -> bool {
        self.next >= self.pairs.len()
    }

    /// Replaces `pairs` with the next one that is not of the `settled` left row, and gives the first left row that may
    /// have more.
    fn take(&mut self, settled: Option<usize>, pairs: &mut Pairs) -> usize {
        let Pairs { left, right } = &self.pairs;
        self.next += left[self.next..].iter().take_while(|&&row| Some(row as usize) == settled).count();
        pairs.clear();
        if let Some(&row) = left.get(self.next) {
            pairs.push(row as usize, right[self.next]);
            self.next += 1;
        }
        left.get(self.next).map_or(self.finished, |&row| row as usize)
    }
}

/// What a matcher is asked for.
struct Request<'a> {
    /// The left rows whose candidates have not all been proposed.
    rows: Range<usize>,
    /// About how many pairs to stop at.
    wanted: usize,
    /// For a semi or anti join: whether the first of `rows` is known to have a match, and needs no more.
    first_is_settled: bool,
    /// Whether the join is a semi or anti join.
    first_match_settles: bool,
    /// One candidate settles a left row.
    one_is_enough: bool,
    /// For a right semi or anti join with no condition: the right rows that need no more matches.
    settled_right: &'a [bool],
}

trait Matcher: Send {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()>;

    /// Puts the next left rows in the registers of `left`.
    fn next_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        left.next(machine, context, wanted)
    }

    /// Appends candidate pairs, and returns the first left row that may have more.
    fn propose(
        &mut self,
        request: Request<'_>,
        pairs: &mut Pairs,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize>;

    /// The rows that the last pairs refer to. They start with the right node's output.
    fn right_rows(&self) -> &Batch;

    /// As [`Operator::share`], once the left side has agreed.
    fn share(
        &mut self,
        _left: &mut Input,
        _machine: &mut Machine,
        _context: &Context<'_>,
        _shared: &mut Shared,
    ) -> Result<bool> {
        Ok(true)
    }

    /// The state of the passes, if these left rows meet the right ones a part at a time.
    fn passes(&mut self) -> Option<&mut passes::Passes> {
        None
    }

    /// After the left rows have ended, moves on to other rows of both sides, if some were set aside.
    fn next_round(&mut self) -> bool {
        false
    }
}

/// Registers that hold one value for each pair.
#[derive(Default)]
struct Gathered {
    /// Each with the left side's register.
    left: Vec<(Register, Register)>,
    /// Each with the position of the right side's column.
    right: Vec<(Register, usize)>,
}

struct Join {
    node: NodeId,
    kind: JoinKind,
    left: Input,
    /// The left node, if this is a nested loop that costs enough to be worth reading that ahead for helpers.
    dear_loop_over: Option<NodeId>,
    matcher: Box<dyn Matcher>,
    condition: Option<(Predicate, Gathered)>,
    output: Gathered,
    /// Whether the output may take the left registers' contents when it is the left batch row for row.
    may_take_left: bool,
    pairs: Pairs,
    /// Those of the pairs that are still to be yielded.
    unyielded: Range<usize>,
    spare: Pairs,
    untested: Untested,
    /// The rows of the left batch that are not finished, and whether the first of them has had a match.
    unfinished: Range<usize>,
    first_matched: bool,
    right_matched: Vec<bool>,
    /// Those of all threads, if this one is probing beside others.
    matches: Option<Arc<Matches>>,
    /// Once the left rows have ended: the next right row to yield if the kind calls for it.
    right_position: Option<usize>,
    demand: Demand,
}

impl Builder<'_> {
    /// Binds the columns of both sides to new registers, runs `work`, and keeps the registers that it reads.
    fn over_pairs<T>(
        &mut self,
        join: &plan::Join,
        left: &Input,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Gathered)> {
        let reads = self.reads.len();
        let left = self.define_all(&join.left.output).into_iter().zip(left.columns.iter().copied());
        let right = self.define_all(&join.right.output).into_iter().zip(0..);
        let built = work(self)?;
        let used = self.machine.registers.varying(self.reads.drain(reads..));
        let is_used = |register: &Register| used.binary_search(register).is_ok();
        let left = left.filter(|pair| is_used(&pair.0)).collect();
        Ok((built, Gathered { left, right: right.filter(|pair| is_used(&pair.0)).collect() }))
    }
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, join: &plan::Join) -> Result<Built> {
    let (mut left, matcher) = match &join.method {
        JoinMethod::NestedLoop { parameters, fallback } => {
            let (left, looping) = nested_loop::build(builder, join, parameters)?;
            match fallback.as_ref().filter(|_| !parameters.is_empty() && builder.pinned.is_empty()) {
                Some(fallback) => (left, fallback::around(looping, builder, node, fallback)),
                None => (left, looping),
            }
        }
        JoinMethod::Hash(keys) => hash::build(builder, node, join, keys)?,
        JoinMethod::Merge(keys) => merge::build(builder, join, keys)?,
    };
    // Hashing makes an image of each row's key.
    let is_long = |key: &plan::JoinKey| key.left.ty.layout() == cottle_types::Layout::Bytes;
    left.shares = !matches!(&join.method, JoinMethod::Hash(keys) if keys.iter().any(is_long));
    let condition = join
        .condition
        .as_ref()
        .map(|condition| builder.over_pairs(join, &left, |builder| builder.predicate(condition)));
    let (columns, output) = builder.over_pairs(join, &left, |builder| builder.look_up_all(&node.output))?;
    let join = Join {
        node: NodeId::of(node),
        kind: join.kind,
        dear_loop_over: (matches!(join.method, JoinMethod::NestedLoop { .. })
            && node.estimate.total - join.left.estimate.total > DEAR_LOOP)
            .then(|| NodeId::of(&join.left)),
        may_take_left: builder.machine.registers.varying(output.left.iter().map(|pair| pair.1)).len()
            == output.left.len(),
        left,
        matcher,
        condition: condition.transpose()?,
        output,
        pairs: Pairs::default(),
        unyielded: 0..0,
        spare: Pairs::default(),
        untested: Untested::default(),
        unfinished: 0..0,
        first_matched: false,
        right_matched: Vec::new(),
        matches: None,
        right_position: None,
        demand: Demand::default(),
    };
    Ok((Box::new(join), Some(columns)))
}

/// Like [`Column::gather`], with NULL for [`NO_ROW`].
fn gather_or_null(to: &mut Column, from: &Column, rows: &[u32], present: &mut Vec<u32>) {
    to.clear();
    let Some(&some_row) = rows.iter().find(|&&row| row != NO_ROW) else {
        to.push_null();
        return to.set_constant(true);
    };
    if from.layout() == cottle_types::Layout::Bytes {
        return rows
            .iter()
            .for_each(|&row| if row == NO_ROW { to.push_null() } else { to.push_from(from, row as usize) });
    }
    present.clear();
    present.extend(rows.iter().map(|&row| if row == NO_ROW { some_row } else { row }));
    to.extend_selected(from, present);
    let nulls = to.nulls_mut();
    nulls.resize(rows.len(), false);
    nulls.iter_mut().zip(rows).for_each(|(null, &row)| *null |= row == NO_ROW);
}

impl Gathered {
    /// How many of some pairs make a batch. With no left rows, only the right ones count.
    #[inline]
    fn count_within(&self, left: &[u32], right: &[u32], batch: &Batch, machine: &Machine) -> usize {
        let lefts = self.left.iter().filter(|_| !left.is_empty()).map(|&(_, from)| (&machine.registers[from], left));
        gathered_within(lefts.chain(self.right.iter().map(|&(_, from)| (&batch.columns[from], right))), right.len())
    }

    fn gather_left(&self, rows: &[u32], machine: &mut Machine) {
        for &(to, from) in &self.left {
            let (to, from) = machine.registers.pair(to, from);
            gather(to, from, rows);
        }
    }

    fn gather_right(&self, batch: &Batch, rows: &[u32], machine: &mut Machine) {
        self.right.iter().for_each(|&(to, from)| gather(&mut machine.registers[to], &batch.columns[from], rows));
    }
}

impl Join {
    fn tracks_right(&self) -> bool {
        matches!(self.kind, JoinKind::Right | JoinKind::Full | JoinKind::RightSemi | JoinKind::RightAnti)
    }

    /// Leaves the next candidates in `pairs`, and returns the first left row that may have more.
    fn propose(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        let (unconditional, left_only) =
            (self.condition.is_none(), matches!(self.kind, JoinKind::Semi | JoinKind::Anti));
        let right_only = matches!(self.kind, JoinKind::RightSemi | JoinKind::RightAnti);
        let request = Request {
            rows: self.unfinished.clone(),
            wanted,
            first_is_settled: left_only && self.first_matched,
            first_match_settles: left_only,
            one_is_enough: left_only && unconditional,
            settled_right: if right_only && unconditional { &self.right_matched } else { &[] },
        };
        self.pairs.clear();
        self.matcher.propose(request, &mut self.pairs, machine, context)
    }

    /// Leaves the next matches in `pairs`, and returns the first left row that may have more.
    fn find_matches(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if self.untested.is_empty() {
            let finished = self.propose(machine, context, wanted)?;
            if !self.condition.as_ref().is_some_and(|(condition, _)| condition.pace.is_row_by_row(context)) {
                match self.test_pairs(machine, context) {
                    Err(error) if self.pairs.len() > 1 && machine.may_outlive(&error) => {}
                    outcome => return outcome.map(|()| finished),
                }
            }
            std::mem::swap(&mut self.pairs, &mut self.untested.pairs);
            (self.untested.next, self.untested.finished) = (0, finished);
        }
        let is_settled = self.first_matched && matches!(self.kind, JoinKind::Semi | JoinKind::Anti);
        let finished = self.untested.take(is_settled.then_some(self.unfinished.start), &mut self.pairs);
        self.test_pairs(machine, context).map(|()| finished)
    }

    /// Keeps the pairs that pass the condition. If that fails, they stay as they are.
    fn test_pairs(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if let (Some((condition, operands)), count @ 1..) = (&mut self.condition, self.pairs.len()) {
            if operands.count_within(&self.pairs.left, &self.pairs.right, self.matcher.right_rows(), machine) < count {
                return Err(too_large());
            }
            operands.gather_left(&self.pairs.left, machine);
            operands.gather_right(self.matcher.right_rows(), &self.pairs.right, machine);
            let chosen = machine.splitting(true, |machine| condition.select(machine, context, count))?;
            machine.note(self.node, |counts| counts.removed += (count - chosen.len()) as u64);
            for rows in [&mut self.pairs.left, &mut self.pairs.right] {
                chosen.iter().enumerate().for_each(|(to, &from)| rows[to] = rows[from as usize]);
                rows.truncate(chosen.len());
            }
        }
        if self.tracks_right() {
            self.right_matched.resize(self.matcher.right_rows().rows, false);
            self.pairs.right.iter().for_each(|&row| self.right_matched[row as usize] = true);
        }
        Ok(())
    }

    /// Turns the matches into the rows that the join's kind yields, given that left rows before `finished` have no more.
    fn apply_kind(&mut self, finished: usize) {
        let (all_matches, first_match, unmatched) = match self.kind {
            JoinKind::Inner | JoinKind::Right => return,
            JoinKind::RightSemi | JoinKind::RightAnti => return self.pairs.clear(),
            JoinKind::Left | JoinKind::Full => (true, true, true),
            JoinKind::Semi => (false, true, false),
            JoinKind::Anti => (false, false, true),
        };
        let Join { pairs, spare: result, .. } = self;
        result.clear();
        // The first left row that has not been seen to match.
        let mut next = self.unfinished.start + usize::from(self.first_matched);
        for (&left, &right) in pairs.left.iter().zip(&pairs.right) {
            let left = left as usize;
            if unmatched {
                (next..left).for_each(|row| result.push(row, NO_ROW));
            }
            if all_matches || (first_match && left >= next) {
                result.push(left, right);
            }
            next = left + 1;
        }
        if unmatched {
            (next..finished).for_each(|row| result.push(row, NO_ROW));
        }
        self.first_matched = next > finished;
        self.matcher.passes().into_iter().for_each(|passes| passes.correct(self.kind, pairs, result));
        std::mem::swap(pairs, result);
    }

    /// Yields as many of the pairs that wait as make a batch.
    fn yield_pairs(&mut self, machine: &mut Machine) -> usize {
        let Join { pairs, output, unyielded, .. } = self;
        let (left, right, batch) =
            (&pairs.left[unyielded.clone()], &pairs.right[unyielded.clone()], self.matcher.right_rows());
        let count = output.count_within(left, right, batch, machine);
        let (left, right) = (&left[..count], &right[..count]);
        unyielded.start += count;
        let is_whole_batch = self.unfinished.is_empty()
            && count == pairs.len()
            && count == self.unfinished.end
            && left.iter().enumerate().all(|(index, &row)| index == row as usize);
        if self.may_take_left && is_whole_batch {
            for &(to, from) in &output.left {
                let (to, from) = machine.registers.pair(to, from);
                std::mem::swap(to, from);
            }
        } else {
            output.gather_left(left, machine);
        }
        if matches!(self.kind, JoinKind::Left | JoinKind::Full) && right.contains(&NO_ROW) {
            for &(to, from) in &output.right {
                gather_or_null(&mut machine.registers[to], &batch.columns[from], right, &mut self.spare.right);
            }
        } else {
            output.gather_right(batch, right, machine);
        }
        count
    }

    /// Yields the right rows whose fate is known only once the left rows have ended.
    fn yield_right(&mut self, mut position: usize, machine: &mut Machine, wanted: usize) -> usize {
        if !self.tracks_right() {
            return 0;
        }
        let (right, rows) = (self.matcher.right_rows(), &mut self.pairs.right);
        self.right_matched.resize(right.rows, false);
        rows.clear();
        while position < right.rows && rows.len() < wanted {
            rows.extend(
                (self.right_matched[position] == (self.kind == JoinKind::RightSemi)).then_some(position as u32),
            );
            position += 1;
        }
        let count = self.output.count_within(&[], rows, right, machine);
        self.right_position = Some(rows.get(count).map_or(position, |&next| next as usize));
        rows.truncate(count);
        self.output
            .left
            .iter()
            .for_each(|&(to, _)| machine.registers[to].set_constant_value(&cottle_types::Value::Null));
        self.output.gather_right(right, rows, machine);
        rows.len()
    }

    fn start_round(&mut self) {
        (self.unfinished, self.right_position) = (0..0, None);
        self.unyielded = 0..0;
        self.right_matched.clear();
        self.untested.pairs.clear();
    }
}

impl Operator for Join {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        if !self.tracks_right() {
            self.left.restrict(column, filter);
        }
    }

    fn share(&mut self, machine: &mut Machine, context: &Context<'_>, shared: &mut Shared) -> Result<bool> {
        let is_shared = match self.left.share(machine, context, shared)? {
            false
                if let Some(left) = self.dear_loop_over
                    && context.host.parallelism().most_helpers > 0
                    && !reads_by_locks(context) =>
            {
                self.left.share_ahead(left, machine, context, shared)?
            }
            is_shared => is_shared,
        };
        if !is_shared || !self.matcher.share(&mut self.left, machine, context, shared)? {
            return Ok(false);
        }
        if self.tracks_right() {
            let matches = self.matches.insert(Arc::default());
            matches.enter();
            shared.matches.push((self.node, matches.clone()));
        }
        Ok(true)
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.start_round();
        self.matches =
            machine.shared.matches.iter().find(|shared| shared.0 == self.node).map(|shared| shared.1.clone());
        self.matches.iter().for_each(|matches| matches.enter());
        self.demand = Demand::default();
        self.matcher.open(&mut self.left, machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if !self.unyielded.is_empty() {
            return Ok(self.yield_pairs(machine));
        }
        loop {
            if let Some(position) = self.right_position {
                let rows = self.yield_right(position, machine, wanted);
                if rows > 0 || !self.matcher.next_round() {
                    return Ok(rows);
                }
                self.start_round();
            }
            let wanted = self.demand.grow(wanted);
            if self.unfinished.is_empty() {
                (self.unfinished, self.first_matched) =
                    (0..self.matcher.next_left(&mut self.left, machine, context, wanted)?, false);
                if self.unfinished.is_empty() {
                    let is_ours = self.matches.take().is_none_or(|matches| matches.leave(&mut self.right_matched));
                    self.right_position = Some(if is_ours { 0 } else { usize::MAX });
                    continue;
                }
            }
            let finished = self.find_matches(machine, context, wanted)?;
            self.apply_kind(finished);
            self.unfinished.start = finished;
            if self.pairs.len() > 0 {
                self.unyielded = 0..self.pairs.len();
                return Ok(self.yield_pairs(machine));
            }
            context.environment.check_interrupt()?;
        }
    }
}

impl Builder<'_> {
    /// Builds one side of a join, followed by the columns of its `keys`, whose registers it also returns.
    fn keyed_side<'e>(
        &mut self,
        side: &Node,
        keys: impl Iterator<Item = &'e plan::Expr>,
    ) -> Result<(Input, Vec<Register>)> {
        self.scoped(|builder| {
            let (input, mut steps) = (builder.input(side)?, Default::default());
            let keys = builder.compile_all(keys, &mut steps)?;
            if steps.is_empty() {
                return Ok((input, keys));
            }
            let columns = [&input.columns[..], &keys].concat();
            Ok((builder.computed(input, steps, columns), keys))
        })
    }
}
