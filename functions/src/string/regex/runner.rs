//! Runs a part of an [`Automaton`] over a text, and remembers its steps.
//!
//! A run is in a set of states at each place. The [`Memory`] numbers the sets that runs have met and notes where each
//! character leads from each, so that a step which was taken before is one look in a table. That makes a deterministic
//! automaton, of only the states that texts reach.

use std::sync::{Mutex, PoisonError};

use cottle_types::{Environment, Result};
use hashbrown::HashMap;

use super::automaton::{Automaton, Direction, Label, Span, State};
use super::syntax::Constraint;

/// A memory that has outgrown this many bytes learns no more, and is dropped after its text.
const MOST_BYTES: usize = 256 << 10;

/// How many memories one expression keeps for threads that run it at once.
const MOST_SPARES: usize = 8;

/// The work between two checks for a cancel, in states.
const CHECK_INTERVAL: usize = 4096;

/// Where a run goes.
#[derive(Clone, Copy)]
pub(super) struct Course {
    pub direction: Direction,
    pub from: usize,
    pub limit: usize,
    /// Whether a match may also start at any later place.
    pub floats: bool,
}

impl Course {
    /// A course on which a match must start exactly at `from`.
    pub fn new(direction: Direction, from: usize, limit: usize) -> Course {
        Course { direction, from, limit, floats: false }
    }
}

/// All that a constraint can ask about the character on one side of a place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Neighbour {
    None,
    Newline,
    Word,
    Other,
}

impl Neighbour {
    fn of(character: Option<char>) -> Neighbour {
        match character {
            None => Neighbour::None,
            Some('\n') => Neighbour::Newline,
            Some(c) if c.is_ascii_alphanumeric() || regex_syntax::is_word_character(c) => Neighbour::Word,
            Some(_) => Neighbour::Other,
        }
    }
}

/// What decides a run's next step, besides its states, the character ahead, and any look-around.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Setting {
    span: Span,
    direction: Direction,
    floats: bool,
    /// The character that the run has just passed.
    behind: Neighbour,
}

impl Setting {
    /// The setting as one number, which is quickly hashed. The number of a state takes fewer than 24 bits.
    #[inline]
    fn key(self) -> u64 {
        let flags = (self.behind as u64) << 2 | (self.direction as u64) << 1 | u64::from(self.floats);
        u64::from(self.span.entry) << 32 | u64::from(self.span.exit) << 8 | flags
    }

    /// The states at which the run starts and ends.
    fn first_and_last(self) -> (State, State) {
        let Span { entry, exit } = self.span;
        if self.direction == Direction::Forward { (entry, exit) } else { (exit, entry) }
    }
}

/// A state of the deterministic automaton.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Situation {
    setting: Setting,
    /// In order. Their free edges are still to be followed.
    states: Vec<State>,
}

/// A step from a situation: the number of the next, and in the lowest bit whether a match ends before the step.
#[derive(Clone, Copy, PartialEq)]
struct Transition(u16);

impl Transition {
    const UNKNOWN: Transition = Transition(u16::MAX);
    /// The number of the situation that has no states.
    const DEAD: usize = (u16::MAX / 2 - 1) as usize;

    fn new(next: usize, ends_match: bool) -> Transition {
        Transition((next as u16) << 1 | u16::from(ends_match))
    }

    fn next(self) -> usize {
        usize::from(self.0 >> 1)
    }

    fn ends_match(self) -> bool {
        self.0 & 1 == 1
    }
}

/// What the runs of one automaton have learnt.
#[derive(Default)]
struct Memory {
    situations: Vec<Situation>,
    numbers: HashMap<Situation, usize>,
    /// The situation that a run starts in, under its [`Setting::key`].
    starts: HashMap<u64, usize>,
    /// For each situation, the steps over ASCII.
    common_steps: Vec<[Transition; 128]>,
    /// The steps over other characters, and at the end of the text.
    other_steps: HashMap<(usize, Option<char>), Transition>,
    bytes: usize,
    /// For each state, the step in which it was last reached. A look-around runs within a step, but on states of its
    /// own.
    reached: Vec<u64>,
    steps: u64,
}

impl Memory {
    fn is_full(&self) -> bool {
        self.bytes > MOST_BYTES
    }

    /// The situation's number, unless it is new and there is no room for it.
    fn number(&mut self, situation: &Situation) -> Option<usize> {
        if situation.states.is_empty() {
            return Some(Transition::DEAD);
        }
        if self.is_full() {
            return None;
        }
        if let Some(&number) = self.numbers.get(situation) {
            return Some(number);
        }
        self.bytes += size_of::<[Transition; 128]>() + 2 * (size_of::<Situation>() + size_of_val(&*situation.states));
        self.numbers.insert(situation.clone(), self.situations.len());
        self.situations.push(situation.clone());
        self.common_steps.push([Transition::UNKNOWN; 128]);
        Some(self.situations.len() - 1)
    }

    #[inline]
    fn recall(&self, number: usize, ahead: Option<char>) -> Transition {
        match ahead {
            Some(c) if c.is_ascii() => self.common_steps[number][c as usize],
            _ => self.other_steps.get(&(number, ahead)).copied().unwrap_or(Transition::UNKNOWN),
        }
    }

    fn note(&mut self, number: usize, ahead: Option<char>, transition: Transition) {
        match ahead {
            Some(c) if c.is_ascii() => self.common_steps[number][c as usize] = transition,
            _ => {
                self.bytes += 32;
                self.other_steps.insert((number, ahead), transition);
            }
        }
    }
}

/// The memories of one automaton that no runner is using.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a memory is moved in and out for each match")]
pub(super) struct Memories(Mutex<Vec<Box<Memory>>>);

/// The outcome of a step that was worked out state by state.
struct Step {
    next: Situation,
    ends_match: bool,
    /// Whether a look-around entered into it, so that it holds for this place alone.
    has_looked: bool,
}

/// Runs an automaton over one text.
pub(super) struct Runner<'a> {
    automaton: &'a Automaton,
    pub text: &'a str,
    environment: &'a dyn Environment,
    memory: Box<Memory>,
    /// The states that have been left since the last check for a cancel.
    work: usize,
}

impl<'a> Runner<'a> {
    /// A runner of the automaton over one text, which serves for any number of runs.
    pub fn new(
        automaton: &'a Automaton,
        memories: &Memories,
        text: &'a str,
        environment: &'a dyn Environment,
    ) -> Runner<'a> {
        let spare = memories.0.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let memory =
            spare.unwrap_or_else(|| Box::new(Memory { reached: vec![0; automaton.len()], ..Memory::default() }));
        Runner { automaton, text, environment, memory, work: 0 }
    }

    /// Leaves what it has learnt to the next runner.
    pub fn finish(self, memories: &Memories) {
        let mut spares = memories.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.memory.is_full() && spares.len() < MOST_SPARES {
            spares.push(self.memory);
        }
    }

    /// The places at which a match of `span` can end, the nearest first.
    pub fn ends(&mut self, span: Span, course: Course) -> Result<Vec<usize>> {
        let mut ends = Vec::with_capacity(course.from.abs_diff(course.limit).min(127) + 1);
        self.run(span, course, |end| {
            ends.push(end);
            true
        })?;
        Ok(ends)
    }

    /// Where the shortest match of the span along the course ends, if there is a match.
    pub fn nearest_end(&mut self, span: Span, course: Course) -> Result<Option<usize>> {
        let mut nearest = None;
        self.run(span, course, |end| nearest.replace(end).is_some())?;
        Ok(nearest)
    }

    /// The same for the longest match.
    pub fn farthest_end(&mut self, span: Span, course: Course) -> Result<Option<usize>> {
        let mut farthest = None;
        self.run(span, course, |end| {
            farthest = Some(end);
            true
        })?;
        Ok(farthest)
    }

    /// The character next to a place, on the side that a run in that direction goes to.
    #[inline]
    fn ahead(&self, at: usize, direction: Direction) -> Option<char> {
        let index = if direction == Direction::Forward { at } else { at.wrapping_sub(1) };
        match *self.text.as_bytes().get(index)? {
            byte if byte.is_ascii() => Some(byte.into()),
            _ if direction == Direction::Forward => self.text[at..].chars().next(),
            _ => self.text[..at].chars().next_back(),
        }
    }

    /// Tells `found` of each end, for as long as it says true.
    fn run(&mut self, span: Span, course: Course, mut found: impl FnMut(usize) -> bool) -> Result<()> {
        let Course { direction, from: mut at, limit, floats } = course;
        let is_forward = direction == Direction::Forward;
        let behind = Neighbour::of(self.ahead(at, if is_forward { Direction::Backward } else { Direction::Forward }));
        let mut current = self.start(Setting { span, direction, floats, behind });
        loop {
            // Most steps are known ones over ASCII, which need nothing but the table.
            if let Ok(number) = &mut current {
                let (start, bytes) = (at, self.text.as_bytes());
                let stop = if is_forward {
                    limit.min(at + CHECK_INTERVAL)
                } else {
                    limit.max(at.saturating_sub(CHECK_INTERVAL))
                };
                while at != stop
                    && let Some(&known) =
                        self.memory.common_steps[*number].get(usize::from(bytes[at - usize::from(!is_forward)]))
                    && known.next() < Transition::DEAD
                {
                    if known.ends_match() && !found(at) {
                        return Ok(());
                    }
                    *number = known.next();
                    at = if is_forward { at + 1 } else { at - 1 };
                }
                self.work += at.abs_diff(start);
            }
            self.count_work(1)?;
            let ahead = self.ahead(at, direction);
            let known = current.as_ref().map_or(Transition::UNKNOWN, |&number| self.memory.recall(number, ahead));
            let ends_match;
            (current, ends_match) = match known {
                Transition::UNKNOWN => self.learn(current, at, ahead)?,
                known => (Ok(known.next()), known.ends_match()),
            };
            if (ends_match && !found(at)) || at == limit || matches!(current, Ok(Transition::DEAD)) {
                return Ok(());
            }
            let length = ahead.map_or(0, char::len_utf8);
            at = if is_forward { at + length } else { at - length };
        }
    }

    #[inline]
    fn start(&mut self, setting: Setting) -> Position {
        if let Some(&number) = self.memory.starts.get(&setting.key()) {
            return Ok(number);
        }
        let situation = Situation { setting, states: vec![setting.first_and_last().0] };
        let number = self.memory.number(&situation).ok_or_else(|| Box::new(situation))?;
        self.memory.starts.insert(setting.key(), number);
        Ok(number)
    }

    /// Takes a step that the memory lacks, and says whether a match ends before it.
    #[inline(never)]
    fn learn(&mut self, current: Position, at: usize, ahead: Option<char>) -> Result<(Position, bool)> {
        let (number, situation) = match current {
            Ok(number) => (Some(number), self.memory.situations[number].clone()),
            Err(situation) => (None, *situation),
        };
        let Step { next, ends_match, has_looked } = self.step(situation, at, ahead)?;
        let next = self.memory.number(&next).ok_or_else(|| Box::new(next));
        if let (Some(number), &Ok(next), false) = (number, &next, has_looked) {
            self.memory.note(number, ahead, Transition::new(next, ends_match));
        }
        Ok((next, ends_match))
    }

    fn step(
        &mut self,
        Situation { setting, states: mut pending }: Situation,
        at: usize,
        ahead: Option<char>,
    ) -> Result<Step> {
        let (automaton, (first, last)) = (self.automaton, setting.first_and_last());
        let passed = Neighbour::of(ahead);
        let [before, after] =
            if setting.direction == Direction::Forward { [setting.behind, passed] } else { [passed, setting.behind] };
        let (mut following, mut ends_match, mut has_looked) = (Vec::new(), false, false);
        self.memory.steps += 1;
        let step = self.memory.steps;
        while let Some(state) = pending.pop() {
            if std::mem::replace(&mut self.memory.reached[state as usize], step) == step {
                continue;
            } else if state == last {
                ends_match = true;
                continue;
            }
            self.count_work(4)?;
            for &(label, to) in automaton.edges(state, setting.direction) {
                let is_free = match label {
                    Label::Free => true,
                    Label::Constraint(constraint) => holds(constraint, before, after),
                    Label::Class(class) => {
                        following.extend(ahead.filter(|&c| automaton.admits(class, c)).and(Some(to)));
                        false
                    }
                    Label::Look { span, direction, negated } => {
                        has_looked = true;
                        let limit = if direction == Direction::Forward { self.text.len() } else { 0 };
                        self.nearest_end(span, Course::new(direction, at, limit))?.is_some() != negated
                    }
                };
                pending.extend(is_free.then_some(to));
            }
        }
        following.extend(ahead.filter(|_| setting.floats).and(Some(first)));
        following.sort_unstable();
        following.dedup();
        let next = Situation { setting: Setting { behind: passed, ..setting }, states: following };
        Ok(Step { next, ends_match, has_looked })
    }

    #[inline]
    fn count_work(&mut self, work: usize) -> Result<()> {
        self.work += work;
        if self.work < CHECK_INTERVAL {
            return Ok(());
        }
        self.work = 0;
        self.environment.check_interrupt()
    }
}

/// Where a run is: the number of its situation, or the situation itself if the memory has no room for it.
type Position = Result<usize, Box<Situation>>;

/// Whether a constraint holds at the place between two characters.
fn holds(constraint: Constraint, before: Neighbour, after: Neighbour) -> bool {
    let (word_before, word_after) = (before == Neighbour::Word, after == Neighbour::Word);
    match constraint {
        Constraint::TextStart => before == Neighbour::None,
        Constraint::TextEnd => after == Neighbour::None,
        Constraint::LineStart => matches!(before, Neighbour::None | Neighbour::Newline),
        Constraint::LineEnd => matches!(after, Neighbour::None | Neighbour::Newline),
        Constraint::WordStart => !word_before && word_after,
        Constraint::WordEnd => word_before && !word_after,
        Constraint::WordEdge => word_before != word_after,
        Constraint::NoWordEdge => word_before == word_after,
    }
}
