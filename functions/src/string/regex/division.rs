//! Finds a match as POSIX defines it, and divides it among the groups.
//!
//! The whole expression takes the longest match, or the shortest if it starts lazily. Then each part does the same
//! within what is left to it, the earlier parts first. The automaton takes a back reference for anything that its
//! group could match, so only where there are some can a division fail, and the next be tried.

use std::ops::Range;

use cottle_types::{Environment, Result, check_stack};
use smallvec::smallvec;

use super::Captures;
use super::automaton::Direction::{Backward, Forward};
use super::automaton::{Automaton, Label, Span};
use super::runner::{Course, Memories, Runner};
use super::syntax::{Count, Expression, Node, Options, Preference};

/// A subexpression: its stretch of the automaton, and how its share of a match is divided further.
struct Part {
    span: Span,
    traits: Traits,
    shape: Shape,
}

/// What a part contains, as far as that decides how a match is divided.
#[derive(Clone, Default)]
struct Traits {
    preference: Option<Preference>,
    /// Something within prefers the opposite.
    is_mixed: bool,
    /// The numbers of the groups within.
    groups: Range<usize>,
    refers_back: bool,
}

/// How a part is made of smaller ones.
enum Shape {
    /// Nothing within needs to know its share.
    Plain,
    Capture(usize, Box<Part>),
    Sequence(Vec<Part>),
    Choice(Vec<Part>),
    Repeat(Box<Part>, Count),
    BackReference(usize, Count),
}

impl Traits {
    fn preferring(preference: Option<Preference>) -> Traits {
        Traits { preference, ..Traits::default() }
    }

    fn then(&self, later: &Traits) -> Traits {
        let disagree = self.preference.zip(later.preference).is_some_and(|(own, other)| own != other);
        Traits {
            preference: self.preference.or(later.preference),
            is_mixed: self.is_mixed || later.is_mixed || disagree,
            groups: match self.groups.is_empty() {
                true => later.groups.clone(),
                false => self.groups.start..self.groups.end.max(later.groups.end),
            },
            refers_back: self.refers_back || later.refers_back,
        }
    }

    fn needs_division(&self) -> bool {
        self.refers_back || !self.groups.is_empty()
    }

    /// Orders ends, which come nearest first, so that the preferred one is last.
    fn rank(&self, mut ends: Vec<usize>) -> Vec<usize> {
        if self.preference == Some(Preference::Shortest) {
            ends.reverse();
        }
        ends
    }
}

/// Builds the automaton and the tree of parts from an expression's syntax.
struct Compiler<'a> {
    automaton: Automaton,
    options: Options,
    /// The contents of each group so far, by number.
    groups: Vec<Option<&'a Node>>,
    /// It is copying a group for a back reference, to which the group's constraints do not apply.
    is_copying: bool,
}

impl<'a> Compiler<'a> {
    fn span(&mut self) -> Result<Span> {
        Ok(Span { entry: self.automaton.state()?, exit: self.automaton.state()? })
    }

    fn edge(&mut self, label: Label) -> Result<Part> {
        let span = self.span()?;
        self.automaton.connect(span.entry, label, span.exit);
        Ok(Part { span, traits: Traits::default(), shape: Shape::Plain })
    }

    fn part(&mut self, node: &'a Node) -> Result<Part> {
        check_stack()?;
        match node {
            Node::Character(class) => self.automaton.class(class, self.options).and_then(|label| self.edge(label)),
            Node::Constraint(_) | Node::Look { .. } if self.is_copying => self.edge(Label::Free),
            Node::Constraint(constraint) => self.edge(Label::Constraint(*constraint)),
            Node::Look { is_behind, negated, node } => {
                let (span, direction) = (self.part(node)?.span, if *is_behind { Backward } else { Forward });
                self.edge(Label::Look { span, direction, negated: *negated })
            }
            Node::BackReference(number) => self.back_reference(*number),
            Node::Capture(number, node) => {
                self.groups[*number] = Some(node);
                let part = self.part(node)?;
                let traits = Traits { groups: *number..number + 1, ..Traits::default() }.then(&part.traits);
                Ok(Part { span: part.span, traits, shape: Shape::Capture(*number, Box::new(part)) })
            }
            Node::Sequence(nodes) => {
                let parts = nodes.iter().map(|node| self.part(node)).collect::<Result<_>>()?;
                self.sequence(parts)
            }
            Node::Choice(nodes) => {
                let (span, mut traits) = (self.span()?, Traits::preferring(Some(Preference::Longest)));
                let parts = nodes.iter().map(|node| self.part(node)).collect::<Result<Vec<_>>>()?;
                for part in &parts {
                    self.automaton.connect(span.entry, Label::Free, part.span.entry);
                    self.automaton.connect(part.span.exit, Label::Free, span.exit);
                    traits = traits.then(&part.traits);
                }
                Ok(Part { span, traits, shape: Shape::Choice(parts) })
            }
            Node::Repeat(node, count, preference) => self.repeat(node, *count, *preference),
        }
    }

    fn back_reference(&mut self, number: usize) -> Result<Part> {
        let was_copying = std::mem::replace(&mut self.is_copying, true);
        let span = match self.groups[number] {
            Some(group) => self.part(group)?.span,
            None => self.span()?,
        };
        self.is_copying = was_copying;
        let traits = Traits { refers_back: true, ..Traits::default() };
        Ok(Part { span, traits, shape: Shape::BackReference(number, Count::ONCE) })
    }

    /// Neighbours that capture nothing and agree in what they prefer take their share together.
    fn sequence(&mut self, parts: Vec<Part>) -> Result<Part> {
        let (mut merged, mut traits) = (Vec::<Part>::new(), Traits::default());
        let mut is_open = false;
        for part in parts {
            traits = traits.then(&part.traits);
            let is_simple = |traits: &Traits| !traits.is_mixed && !traits.needs_division();
            if let Some(last) = merged.last_mut() {
                self.automaton.connect(last.span.exit, Label::Free, part.span.entry);
                let both = last.traits.then(&part.traits);
                if is_open && is_simple(&both) {
                    *last =
                        Part { span: Span { exit: part.span.exit, ..last.span }, traits: both, shape: Shape::Plain };
                    continue;
                }
            }
            is_open = !is_open && is_simple(&part.traits);
            merged.push(part);
        }
        match (merged.first(), merged.last()) {
            (Some(first), Some(last)) => {
                Ok(Part { span: Span { exit: last.span.exit, ..first.span }, traits, shape: Shape::Sequence(merged) })
            }
            _ => self.edge(Label::Free),
        }
    }

    fn repeat(&mut self, node: &'a Node, count: Count, preference: Option<Preference>) -> Result<Part> {
        if count.most == Some(0) {
            return self.edge(Label::Free);
        }
        let last = self.part(node)?;
        let traits = Traits::preferring(preference).then(&last.traits);
        if count == Count::ONCE {
            return Ok(Part { traits, ..last });
        } else if count.least > 0 && last.traits.needs_division() && !last.traits.refers_back {
            // Only the last round's captures are kept, so the earlier rounds are one plain part.
            let earlier = Count { least: count.least - 1, most: count.most.map(|most| most - 1) };
            let first = self.part(node)?.span;
            let span = self.rounds(node, first, earlier)?;
            self.automaton.connect(span.exit, Label::Free, last.span.entry);
            let earlier = Part { span, traits: Traits::preferring(traits.preference), shape: Shape::Plain };
            return Ok(Part {
                span: Span { exit: last.span.exit, ..span },
                traits,
                shape: Shape::Sequence(vec![earlier, last]),
            });
        }
        let span = self.rounds(node, last.span, count)?;
        let shape = match node {
            Node::BackReference(number) => Shape::BackReference(*number, count),
            _ => Shape::Repeat(Box::new(last), count),
        };
        Ok(Part { span, traits, shape })
    }

    /// Chains `first` and as many more copies of `node` as `count` needs.
    fn rounds(&mut self, node: &'a Node, first: Span, count: Count) -> Result<Span> {
        let (span, copies) = (self.span()?, count.most.unwrap_or(count.least.max(1)));
        let (mut end, mut round) = (span.entry, first);
        for done in 0..copies {
            if done >= count.least {
                self.automaton.connect(end, Label::Free, span.exit);
            }
            if done > 0 {
                round = self.part(node)?.span;
            }
            self.automaton.connect(end, Label::Free, round.entry);
            end = round.exit;
        }
        if count.most.is_none() {
            self.automaton.connect(end, Label::Free, round.entry);
        }
        self.automaton.connect(end, Label::Free, span.exit);
        Ok(span)
    }
}

/// A compiled expression that finds matches and groups by POSIX's rules, with back references and look-around.
pub(super) struct Matcher {
    automaton: Automaton,
    memories: Memories,
    whole: Part,
    groups: usize,
    ignore_case: bool,
}

impl Matcher {
    /// Compiles the expression. It fails if the automaton would be too large.
    pub fn new(expression: &Expression) -> Result<Matcher> {
        let &Expression { ref root, groups, options, .. } = expression;
        let mut compiler =
            Compiler { automaton: Automaton::default(), options, groups: vec![None; groups + 1], is_copying: false };
        let whole = compiler.part(root)?;
        let memories = Memories::default();
        Ok(Matcher { automaton: compiler.automaton, memories, whole, groups, ignore_case: options.ignore_case })
    }

    /// About how many bytes the automaton takes.
    pub fn memory_size(&self) -> usize {
        256 * self.automaton.len()
    }

    fn dividing<T>(
        &self,
        text: &str,
        environment: &dyn Environment,
        work: impl FnOnce(&mut Divider<'_>) -> Result<T>,
    ) -> Result<T> {
        let runner = Runner::new(&self.automaton, &self.memories, text, environment);
        let mut divider = Divider { runner, captures: smallvec![None; self.groups + 1], ignore_case: self.ignore_case };
        let outcome = work(&mut divider);
        divider.runner.finish(&self.memories);
        outcome
    }

    /// Whether the expression matches anywhere in the text. Groups are found only if a back reference needs them.
    pub fn is_match(&self, text: &str, environment: &dyn Environment) -> Result<bool> {
        if self.whole.traits.refers_back {
            return Ok(self.find(text, 0, environment)?.is_some());
        }
        let anywhere = Course { floats: true, ..Course::new(Forward, 0, text.len()) };
        self.dividing(text, environment, |divider| Ok(divider.runner.nearest_end(self.whole.span, anywhere)?.is_some()))
    }

    /// The first match that starts at or after `from`.
    pub fn find(&self, text: &str, from: usize, environment: &dyn Environment) -> Result<Option<Captures>> {
        self.dividing(text, environment, |divider| self.search(divider, from))
    }

    /// The same, where a match is likely to start exactly at `start`.
    pub fn find_from_start(&self, text: &str, start: usize, environment: &dyn Environment) -> Result<Option<Captures>> {
        self.dividing(text, environment, |divider| match self.match_at(divider, start)? {
            None => self.search(divider, start),
            found => Ok(found),
        })
    }

    fn search(&self, divider: &mut Divider<'_>, from: usize) -> Result<Option<Captures>> {
        let text = divider.runner.text;
        // A match is known to end here, so there may be one from each start up to here.
        let mut promised = None;
        for start in (from..=text.len()).filter(|&start| text.is_char_boundary(start)) {
            let course = Course::new(Forward, start, text.len());
            // As in PostgreSQL, a search that back references have foiled is not taken up again at the end of the text.
            if promised < Some(start) && start == text.len() && start > from {
                break;
            } else if promised < Some(start) {
                promised = divider.runner.nearest_end(self.whole.span, Course { floats: true, ..course })?;
            }
            if promised.is_none() {
                break;
            }
            if let Some(captures) = self.match_at(divider, start)? {
                return Ok(Some(captures));
            }
        }
        Ok(None)
    }

    /// The match that starts exactly at `start`.
    fn match_at(&self, divider: &mut Divider<'_>, start: usize) -> Result<Option<Captures>> {
        let (whole, course) = (&self.whole, Course::new(Forward, start, divider.runner.text.len()));
        let mut others = Vec::new();
        let mut best = if whole.traits.refers_back {
            others = whole.traits.rank(divider.runner.ends(whole.span, course)?);
            others.pop()
        } else if whole.traits.preference == Some(Preference::Shortest) {
            divider.runner.nearest_end(whole.span, course)?
        } else {
            divider.runner.farthest_end(whole.span, course)?
        };
        while let Some(end) = best {
            if divider.divide(whole, start..end)? {
                divider.captures[0] = Some(start..end);
                return Ok(Some(std::mem::take(&mut divider.captures)));
            }
            best = others.pop();
        }
        Ok(None)
    }
}

/// Shares one match out among the parts, and records what each group captured.
struct Divider<'a> {
    runner: Runner<'a>,
    captures: Captures,
    ignore_case: bool,
}

impl Divider<'_> {
    /// Sets the captures within a part, for which the automaton accepts `share`, unless a back reference refuses it.
    fn divide(&mut self, part: &Part, share: Range<usize>) -> Result<bool> {
        if !part.traits.needs_division() {
            return Ok(true);
        }
        check_stack()?;
        self.captures[part.traits.groups.clone()].fill(None);
        let fits = match &part.shape {
            Shape::Plain => true,
            Shape::Capture(number, inner) => {
                self.captures[*number] = Some(share.clone());
                self.divide(inner, share)?
            }
            Shape::Sequence(parts) => self.divide_sequence(parts, share)?,
            Shape::Choice(parts) => self.divide_choice(parts, share)?,
            Shape::Repeat(round, count) => self.divide_rounds(part, round, *count, share)?,
            Shape::BackReference(number, count) => self.repeats_group(*number, *count, share),
        };
        if !fits {
            self.captures[part.traits.groups.clone()].fill(None);
        }
        Ok(fits)
    }

    fn ends(&mut self, part: &Part, share: &Range<usize>) -> Result<Vec<usize>> {
        self.runner.ends(part.span, Course::new(Forward, share.start, share.end))
    }

    /// The places from which `span` matches up to the end of `share`, in rising order.
    fn starts(&mut self, span: Span, share: &Range<usize>) -> Result<Vec<usize>> {
        let mut starts = self.runner.ends(span, Course::new(Backward, share.end, share.start))?;
        starts.reverse();
        Ok(starts)
    }

    fn divide_sequence(&mut self, parts: &[Part], share: Range<usize>) -> Result<bool> {
        let [first, rest @ ..] = parts else { return Ok(true) };
        let (Some(next), Some(last)) = (rest.first(), rest.last()) else { return self.divide(first, share) };
        if !parts.iter().any(|part| part.traits.needs_division()) {
            return Ok(true);
        }
        check_stack()?;
        // A back reference that is taken once is refused by its text alone, with no run of the automaton.
        if let Shape::BackReference(number, Count::ONCE) = first.shape
            && let Some(group) = self.captures[number].clone().filter(|_| !self.ignore_case)
            && !self.runner.text[share.clone()].starts_with(&self.runner.text[group])
        {
            return Ok(false);
        }
        let middles = first.traits.rank(self.ends(first, &share)?);
        // The automaton accepts the share, so the rest is sure to match from an only middle.
        let rest_span = Span { entry: next.span.entry, exit: last.span.exit };
        let starts = if middles.len() == 1 { None } else { Some(self.starts(rest_span, &share)?) };
        for middle in middles.into_iter().rev() {
            if starts.as_ref().is_none_or(|starts| starts.binary_search(&middle).is_ok())
                && self.divide(first, share.start..middle)?
                && self.divide_sequence(rest, middle..share.end)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn divide_choice(&mut self, parts: &[Part], share: Range<usize>) -> Result<bool> {
        for part in parts {
            if self.ends(part, &share)?.last() == Some(&share.end) && self.divide(part, share.clone())? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A round is empty only where the least count needs it, or as the one round of an empty share.
    fn divide_rounds(&mut self, whole: &Part, round: &Part, count: Count, share: Range<usize>) -> Result<bool> {
        if share.is_empty() {
            let skips = count.least == 0 && round.traits.preference == Some(Preference::Shortest);
            return Ok(skips || self.divide_choice(std::slice::from_ref(round), share)? || count.least == 0);
        }
        let viable = if count.least <= 1 { Some(self.starts(whole.span, &share)?) } else { None };
        // For each round so far: its start, and the ends that have not been tried.
        let mut rounds = vec![(share.start, round.traits.rank(self.ends(round, &share)?))];
        while let (done, Some((start, ends))) = (rounds.len() as u32, rounds.last_mut()) {
            let (start, Some(end)) = (*start, ends.pop()) else {
                rounds.pop();
                continue;
            };
            let is_last = end == share.end && done >= count.least;
            let may_go_on = count.most.is_none_or(|most| done < most)
                && (end > start || done < count.least)
                && viable.as_ref().is_none_or(|viable| viable.binary_search(&end).is_ok());
            if is_last && self.divide(round, start..end)? {
                return Ok(true);
            } else if !is_last && may_go_on && (!round.traits.refers_back || self.divide(round, start..end)?) {
                rounds.push((end, round.traits.rank(self.ends(round, &(end..share.end))?)));
            }
        }
        Ok(false)
    }

    fn repeats_group(&self, number: usize, count: Count, share: Range<usize>) -> bool {
        let Some(group) = self.captures[number].clone() else { return false };
        let (group, text) = (&self.runner.text[group], &self.runner.text[share]);
        let (length, group_length) = (text.chars().count(), group.chars().count());
        if group_length == 0 {
            return length == 0;
        }
        let same = |(a, b): (char, char)| a == b || (self.ignore_case && a.to_lowercase().eq(b.to_lowercase()));
        length.is_multiple_of(group_length)
            && (count.least..=count.most.unwrap_or(u32::MAX)).contains(&((length / group_length) as u32))
            && text.chars().zip(group.chars().cycle()).all(same)
    }
}
