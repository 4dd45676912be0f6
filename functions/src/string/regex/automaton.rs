//! An expression as a graph of states, any part of which can be run forward or backward over a text in linear time.

use cottle_types::Result;
use hashbrown::HashMap;
use regex_syntax::hir::{Class, HirKind};

use super::syntax::{Constraint, Options, too_complex};

const MOST_STATES: usize = 1 << 19;

/// The number of a state of an [`Automaton`].
pub(super) type State = u32;

/// The states between which a part of the expression lies. No edge of the part leads to its entry or from its exit.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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

    /// The number of states.
    pub fn len(&self) -> usize {
        self.edges.len()
    }

    /// The edges that a run in that direction may take from a state.
    pub fn edges(&self, state: State, direction: Direction) -> &[(Label, State)] {
        &self.edges[state as usize][direction as usize]
    }

    /// Whether the class with that number has the character.
    pub fn admits(&self, class: usize, c: char) -> bool {
        let ranges = &self.classes[class];
        ranges.get(ranges.partition_point(|range| range.1 < c)).is_some_and(|range| range.0 <= c)
    }
}
