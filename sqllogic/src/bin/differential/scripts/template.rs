//! The notation of the files in `grammar/`, and how text is drawn from it.
//!
//! A rule is a line `name:` and its alternatives. Each starts with `|`, or with a weight such as `3|`, and may go on
//! over more lines. Deep in a text only first alternatives are taken, so those must come to an end. Within one:
//!
//! | Form | Gives |
//! | --- | --- |
//! | `<name>` | A variable's value, or else one alternative of the rule |
//! | `<name(text)>` | The same, with the variable `it` set to the text |
//! | `<name.variable>` | The rule called `name.` and the variable's value |
//! | `<name*2..5>` | The rule, two to five times |
//! | `<name*>` | Every alternative of the rule, in order |
//! | `<name=text>` | Nothing. It sets a variable for the rest of the alternative, and for the rules that this uses |
//! | `<name+=text>` | Nothing. The rule gains the text as an alternative, for the rest of the script |
//! | `<2..5>`, `<new>` | A number in the range, and a number greater than any that `<new>` gave before |
//! | `{a\|b}` | One of the texts. SQL's `\|\|` separates nothing |

use std::collections::HashMap;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::script::GUARDED;
use crate::Failure;

/// A rule that is within itself this often, or within this many rules, takes its first alternative.
const MOST_RECURSION: usize = 2;
const MOST_DEPTH: usize = 12;

type Template = Vec<Part>;

enum Part {
    Text(String),
    Number(RangeInclusive<u32>),
    Choice(Vec<Template>),
    Use { name: String, argument: Option<Template>, times: RangeInclusive<u32> },
    Every(String),
    Set(String, Template),
    Add(String, Template),
}

/// The rules, by name. An alternative is listed with its weight.
pub struct Grammar(HashMap<String, Vec<(usize, Template)>>);

impl Grammar {
    pub fn parse(source: &str) -> Result<Grammar, Failure> {
        let mut written: Vec<(&str, Vec<(usize, String)>)> = Vec::new();
        for line in source.lines().filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with('#')) {
            if let Some(name) = line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
                written.push((name, Vec::new()));
                continue;
            }
            let misplaced = || format!("a line of the grammar belongs to nothing: {line}");
            let alternatives = &mut written.last_mut().ok_or_else(misplaced)?.1;
            let mut rest = line.trim();
            let weight = take_while(&mut rest, |c| c.is_ascii_digit());
            if rest == "|" || rest.starts_with("| ") {
                alternatives.push((weight.parse().unwrap_or(1), rest[1..].trim_start().to_owned()));
            } else {
                alternatives.last_mut().ok_or_else(misplaced)?.1 += &format!(" {}", line.trim());
            }
        }
        let mut rules = HashMap::new();
        for (name, alternatives) in written {
            let mut parsed = Vec::new();
            for (weight, text) in alternatives {
                let template = parse_template(&mut text.as_str(), &[]).ok_or(format!("cannot read {name}: {text}"))?;
                parsed.push((weight, template));
            }
            if rules.insert(name.to_owned(), parsed).is_some() {
                return Err(format!("the grammar has two rules called {name}").into());
            }
        }
        Ok(Grammar(rules))
    }
}

fn take_while<'a>(rest: &mut &'a str, wanted: impl Fn(char) -> bool) -> &'a str {
    let (taken, left) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
    *rest = left;
    taken
}

fn skip(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|left| *rest = left).is_some()
}

/// Reads up to one of `ends`, which it leaves, or to the end of the text.
fn parse_template(rest: &mut &str, ends: &[char]) -> Option<Template> {
    let mut parts = Vec::new();
    while let Some(next) = rest.chars().next() {
        let is_concatenation = rest.starts_with("||");
        if ends.contains(&next) && !is_concatenation {
            break;
        }
        let (taken, left) = rest.split_at(if is_concatenation { 2 } else { next.len_utf8() });
        *rest = left;
        if next == '<' && rest.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            parts.push(parse_reference(rest)?);
            skip(rest, ">").then_some(())?;
        } else if next == '{' {
            let mut choices = vec![parse_template(rest, &['|', '}'])?];
            while skip(rest, "|") {
                choices.push(parse_template(rest, &['|', '}'])?);
            }
            skip(rest, "}").then_some(())?;
            parts.push(Part::Choice(choices));
        } else if let Some(Part::Text(text)) = parts.last_mut() {
            text.push_str(taken);
        } else {
            parts.push(Part::Text(taken.to_owned()));
        }
    }
    Some(parts)
}

/// Reads what stands between `<` and `>`.
fn parse_reference(rest: &mut &str) -> Option<Part> {
    if rest.starts_with(|c: char| c.is_ascii_digit()) {
        return parse_range(rest).map(Part::Number);
    }
    let name = take_while(rest, |c| c.is_ascii_alphanumeric() || c == '_' || c == '.').to_owned();
    Some(if skip(rest, "=") {
        Part::Set(name, parse_template(rest, &['>'])?)
    } else if skip(rest, "+=") {
        Part::Add(name, parse_template(rest, &['>'])?)
    } else if skip(rest, "(") {
        let argument = Some(parse_template(rest, &[')'])?);
        skip(rest, ")").then_some(Part::Use { name, argument, times: 1..=1 })?
    } else if !skip(rest, "*") {
        Part::Use { name, argument: None, times: 1..=1 }
    } else if rest.starts_with('>') {
        Part::Every(name)
    } else {
        Part::Use { name, argument: None, times: parse_range(rest)? }
    })
}

fn parse_range(rest: &mut &str) -> Option<RangeInclusive<u32>> {
    let (low, high) = take_while(rest, |c| c.is_ascii_digit() || c == '.').split_once("..")?;
    Some(low.parse().ok()?..=high.parse().ok()?).filter(|range| !range.is_empty())
}

/// Draws the text of one script, and remembers what the script has defined so far.
pub struct Generator<'a> {
    grammar: &'a Grammar,
    random: Rng,
    /// The innermost comes last.
    variables: Vec<(&'a str, String)>,
    added: HashMap<&'a str, Vec<String>>,
    open_rules: Vec<String>,
    last_new: u32,
}

impl<'a> Generator<'a> {
    pub fn new(grammar: &'a Grammar, random: Rng, variables: Vec<(&'a str, String)>) -> Generator<'a> {
        Generator { grammar, random, variables, added: HashMap::new(), open_rules: Vec::new(), last_new: 0 }
    }

    /// The text of a variable, or of one alternative of a rule.
    pub fn draw(&mut self, name: &str) -> Result<String, Failure> {
        if name == "new" {
            self.last_new += 1;
            return Ok(self.last_new.to_string());
        }
        if let Some((_, value)) = self.variables.iter().rfind(|(variable, _)| *variable == name) {
            return Ok(value.clone());
        }
        let name = match name.split_once('.') {
            Some((family, variable)) => format!("{family}.{}", self.draw(variable)?),
            None => name.to_owned(),
        };
        let written = self.grammar.0.get(&name).map_or(&[][..], Vec::as_slice);
        let added = self.added.get(name.as_str()).map_or(&[][..], Vec::as_slice);
        let total = written.iter().map(|(weight, _)| weight).sum::<usize>() + added.len();
        if total == 0 {
            return Err(format!("the grammar has nothing for <{name}>, within {:?}", self.open_rules).into());
        }
        let recursion = self.open_rules.iter().filter(|open| **open == name).count();
        let is_deep = recursion >= MOST_RECURSION || self.open_rules.len() >= MOST_DEPTH;
        let mut lot = if is_deep { 0 } else { self.random.usize(..total) };
        for (weight, template) in written {
            if lot < *weight {
                self.open_rules.push(name);
                let text = self.fill(template);
                self.open_rules.pop();
                return text;
            }
            lot -= weight;
        }
        Ok(added[lot].clone())
    }

    fn fill(&mut self, template: &'a Template) -> Result<String, Failure> {
        let outer_variables = self.variables.len();
        let mut text = String::new();
        for part in template {
            match part {
                Part::Text(literal) => text += literal,
                Part::Number(range) => text += &self.random.u32(range.clone()).to_string(),
                Part::Choice(choices) => {
                    let choice = &choices[self.random.usize(..choices.len())];
                    text += &self.fill(choice)?;
                }
                Part::Use { name, argument: None, times } => {
                    for _ in 0..self.random.u32(times.clone()) {
                        text += &self.draw(name)?;
                    }
                }
                Part::Use { name, argument: Some(argument), .. } => {
                    let value = self.fill(argument)?;
                    self.variables.push(("it", value));
                    text += &self.draw(name)?;
                    self.variables.pop();
                }
                Part::Every(name) => {
                    for (_, template) in self.grammar.0.get(name).into_iter().flatten() {
                        text += &self.fill(template)?;
                    }
                    text.extend(self.added.get(name.as_str()).into_iter().flatten().map(String::as_str));
                }
                Part::Set(name, value) => {
                    let value = self.fill(value)?;
                    self.variables.push((name, value));
                }
                Part::Add(name, value) => {
                    // Whoever uses what was just defined relies on its guards too.
                    let mark = if text.contains(GUARDED) { GUARDED } else { "" };
                    let value = format!("{mark}{}", self.fill(value)?);
                    self.added.entry(name).or_default().push(value);
                }
            }
        }
        self.variables.truncate(outer_variables);
        Ok(text)
    }
}
