//! An expression as a graph of states, any part of which can be run forward or backward over a text in linear time.

use cottle_types::{Environment, Result};
use hashbrown::HashMap;
use regex_syntax::hir::{Class, HirKind};

use super::syntax::{Constraint, Options, too_complex};

const MOST_STATES: usize = 1 << 19;

/// The number of a state of an [`Automaton`].
pub(super) type State = u32;

/// The states between which a part of the expression lies. No edge of the part leads to its entry or from its exit.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub entry: State,
    pub exit: State,
}

/// What it takes to follow an edge: nothing, a character, or a condition on the place in the text.
#[derive(Clone, Copy)]
pub(super) enum Label {
    Free,
    /// Takes a character of the class with this number.
    Class(usize),
    Constraint(Constraint),
    Look {
        span: Span,
        direction: Direction,
        negated: bool,
    },
}

/// Which way a run goes through the text and along the edges.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

/// A nondeterministic automaton that can be run in either direction.
#[derive(Default)]
pub(super) struct Automaton {
    /// For each state, its edges in each direction.
    edges: Vec<[Vec<(Label, State)>; 2]>,
    /// Sorted ranges of characters.
    classes: Vec<Vec<(char, char)>>,
    class_numbers: HashMap<String, usize>,
}

impl Automaton {
    /// Adds a state with no edges. It fails if the expression needs too many.
    pub fn state(&mut self) -> Result<State> {
        if self.edges.len() == MOST_STATES {
            return Err(too_complex(()));
        }
        self.edges.push(Default::default());
        Ok(self.edges.len() as State - 1)
    }

    /// Adds an edge, which a backward run follows in reverse.
    pub fn connect(&mut self, from: State, label: Label, to: State) {
        self.edges[from as usize][Direction::Forward as usize].push((label, to));
        self.edges[to as usize][Direction::Backward as usize].push((label, from));
    }

    /// The label for one character, given in the syntax of the `regex` crates.
    pub fn class(&mut self, pattern: &str, options: Options) -> Result<Label> {
        if let Some(&number) = self.class_numbers.get(pattern) {
            return Ok(Label::Class(number));
        }
        let parsed = regex_syntax::parse(&[options.flags(), pattern].concat()).map_err(too_complex)?;
        self.classes.push(match parsed.kind() {
            HirKind::Class(Class::Unicode(class)) => class.iter().map(|range| (range.start(), range.end())).collect(),
            HirKind::Literal(literal) => String::from_utf8_lossy(&literal.0).chars().map(|c| (c, c)).collect(),
            _ => Vec::new(),
        });
        self.class_numbers.insert(pattern.to_owned(), self.classes.len() - 1);
        Ok(Label::Class(self.classes.len() - 1))
    }

    fn admits(&self, class: usize, c: char) -> bool {
        let ranges = &self.classes[class];
        ranges.get(ranges.partition_point(|range| range.1 < c)).is_some_and(|range| range.0 <= c)
    }
}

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

/// Runs an automaton over one text.
pub(super) struct Runner<'a> {
    automaton: &'a Automaton,
    pub text: &'a str,
    environment: &'a dyn Environment,
    /// For each state, the step in which it was last reached. A look-around runs within a step, but on states of its
    /// own.
    reached: Vec<u64>,
    steps: u64,
    /// The states that have been left since the last check for a cancel.
    work: usize,
}

impl<'a> Runner<'a> {
    /// A runner of the automaton over one text, which serves for any number of runs.
    pub fn new(automaton: &'a Automaton, text: &'a str, environment: &'a dyn Environment) -> Runner<'a> {
        Runner { automaton, text, environment, reached: vec![0; automaton.edges.len()], steps: 0, work: 0 }
    }

    /// The places at which a match of `span` can end, the nearest first.
    pub fn ends(&mut self, span: Span, course: Course) -> Result<Vec<usize>> {
        let mut ends = Vec::new();
        self.run(span, course, &mut |end| {
            ends.push(end);
            true
        })?;
        Ok(ends)
    }

    /// Where the shortest match of the span along the course ends, if there is a match.
    pub fn nearest_end(&mut self, span: Span, course: Course) -> Result<Option<usize>> {
        let mut nearest = None;
        self.run(span, course, &mut |end| nearest.replace(end).is_some())?;
        Ok(nearest)
    }

    /// Tells `found` of each end, for as long as it says true.
    fn run(&mut self, span: Span, course: Course, found: &mut dyn FnMut(usize) -> bool) -> Result<()> {
        let (automaton, is_forward) = (self.automaton, course.direction == Direction::Forward);
        let (first, last) = if is_forward { (span.entry, span.exit) } else { (span.exit, span.entry) };
        let (mut at, mut pending, mut following) = (course.from, vec![first], Vec::new());
        while !pending.is_empty() {
            let next = match is_forward {
                _ if at == course.limit => None,
                true => self.text[at..].chars().next(),
                false => self.text[..at].chars().next_back(),
            };
            let step = self.next_step(pending.len())?;
            while let Some(state) = pending.pop() {
                if std::mem::replace(&mut self.reached[state as usize], step) == step {
                    continue;
                } else if state == last {
                    match found(at) {
                        true => continue,
                        false => return Ok(()),
                    }
                }
                self.work += 1;
                for &(label, to) in &automaton.edges[state as usize][course.direction as usize] {
                    match label {
                        Label::Class(class) => {
                            following.extend(next.filter(|&c| automaton.admits(class, c)).and(Some(to)))
                        }
                        _ if self.holds(label, at)? => pending.push(to),
                        _ => {}
                    }
                }
            }
            let Some(next) = next else { break };
            at = if is_forward { at + next.len_utf8() } else { at - next.len_utf8() };
            following.extend(course.floats.then_some(first));
            std::mem::swap(&mut pending, &mut following);
        }
        Ok(())
    }

    /// Starts a step from this many states.
    fn next_step(&mut self, states: usize) -> Result<u64> {
        self.steps += 1;
        self.work += states;
        if self.work >= 1024 {
            self.work = 0;
            self.environment.check_interrupt()?;
        }
        Ok(self.steps)
    }

    /// Whether an edge that takes no character can be followed at this place.
    fn holds(&mut self, label: Label, at: usize) -> Result<bool> {
        let constraint = match label {
            Label::Constraint(constraint) => constraint,
            Label::Look { span, direction, negated } => {
                let limit = if direction == Direction::Forward { self.text.len() } else { 0 };
                return Ok(self.nearest_end(span, Course::new(direction, at, limit))?.is_some() != negated);
            }
            _ => return Ok(true),
        };
        let (before, after) = (self.text[..at].chars().next_back(), self.text[at..].chars().next());
        let in_word = |c: Option<char>| c.is_some_and(regex_syntax::is_word_character);
        Ok(match constraint {
            Constraint::TextStart => before.is_none(),
            Constraint::TextEnd => after.is_none(),
            Constraint::LineStart => before.is_none_or(|c| c == '\n'),
            Constraint::LineEnd => after.is_none_or(|c| c == '\n'),
            Constraint::WordStart => !in_word(before) && in_word(after),
            Constraint::WordEnd => in_word(before) && !in_word(after),
            Constraint::WordEdge => in_word(before) != in_word(after),
            Constraint::NoWordEdge => in_word(before) == in_word(after),
        })
    }
}
