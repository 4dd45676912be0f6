//! EXPLAIN: a plan in PostgreSQL's layout and vocabulary, as text or as a `document`.
//!
//! `describe` turns each node into an [`Entry`], writing its expressions with `sql`, and this file prints the entries.

mod describe;
mod document;
mod measured;
mod sql;

use std::fmt::Write;

use cottle_types::{Environment, Result, Value};

use self::document::{Item, Members};
use crate::plan::{Estimate, NodeCounts, Plan};

pub use self::measured::Measurements;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExplainFormat {
    Text,
    Json,
    Yaml,
    Xml,
}

#[derive(Clone, Debug)]
pub struct ExplainOptions {
    pub verbose: bool,
    pub costs: bool,
    pub format: ExplainFormat,
    /// The parameters' values, if they are known, to show in the place of `$1` and so on.
    pub parameters: Vec<Value>,
    /// The names and values of settings to list after the plan.
    pub settings: Option<Vec<(&'static str, String)>>,
}

impl Default for ExplainOptions {
    fn default() -> Self {
        ExplainOptions {
            verbose: false,
            costs: true,
            format: ExplainFormat::Text,
            parameters: Vec::new(),
            settings: None,
        }
    }
}

/// One node as it is shown.
#[derive(Default)]
struct Entry {
    /// The line of text.
    title: String,
    /// What a document says in the place of the title.
    identity: Vec<(&'static str, String)>,
    /// For a subplan: the line above it.
    heading: Option<String>,
    /// The parts of a bitmap scan have none of their own.
    estimate: Option<Estimate>,
    width: usize,
    counts: Option<NodeCounts>,
    timed: bool,
    /// Pages found in the pool, and pages read.
    buffers: Option<(u64, u64)>,
    details: Vec<(&'static str, Detail)>,
    children: Vec<Entry>,
}

#[derive(Clone)]
enum Detail {
    One(String),
    Number(u64),
    Kilobytes(u64),
    List(Vec<String>),
}

/// The rows of EXPLAIN's result, with whatever was measured while the plan was made and run.
pub fn explain(
    plan: &Plan,
    options: &ExplainOptions,
    measurements: &Measurements<'_>,
    environment: &dyn Environment,
) -> Result<Vec<String>> {
    let root = describe::describe(plan, options, measurements, environment);
    let query = || {
        let settings = options.settings.iter().map(|settings| {
            (
                "Settings",
                Item::Object(settings.iter().map(|(name, value)| (*name, Item::Text(value.clone()))).collect()),
            )
        });
        let summary = measurements.summary().map(|(name, time)| (name, Item::Number(time)));
        [("Plan", Item::Object(root.members(options)))].into_iter().chain(settings).chain(summary).collect()
    };
    match options.format {
        ExplainFormat::Json => return Ok(vec![document::json(query())?]),
        ExplainFormat::Yaml => return Ok(vec![document::yaml(query())]),
        ExplainFormat::Xml => return Ok(vec![document::xml(query())]),
        ExplainFormat::Text => {}
    }
    let mut lines = Vec::new();
    root.text(options, None, &mut lines);
    let settings: Vec<_> = options
        .settings
        .iter()
        .flatten()
        .map(|(name, value)| format!("{name} = '{}'", value.replace('\'', "''")))
        .collect();
    lines.extend((!settings.is_empty()).then(|| format!("Settings: {}", settings.join(", "))));
    lines.extend(measurements.summary().map(|(name, time)| format!("{name}: {time} ms")));
    Ok(lines)
}

impl Entry {
    /// `indent` is where the arrow starts; the root has none.
    fn text(&self, options: &ExplainOptions, mut indent: Option<usize>, lines: &mut Vec<String>) {
        if let (Some(heading), Some(indent)) = (&self.heading, &mut indent) {
            lines.push(format!("{:indent$}{heading}", "", indent = *indent));
            *indent += 2;
        }
        let mut line = indent.map_or(self.title.clone(), |indent| format!("{:indent$}->  {}", "", self.title));
        if let Some(Estimate { rows, startup, total }) = self.estimate.filter(|_| options.costs) {
            _ = write!(line, "  (cost={startup:.2}..{total:.2} rows={rows:.0} width={})", self.width);
        }
        line.extend(self.counts.map(|counts| measured::counts_text(&counts, self.timed)));
        lines.push(line);
        let indent = indent.map_or(2, |indent| indent + 6);
        for (label, detail) in &self.details {
            lines.push(match detail {
                Detail::One(text) => format!("{:indent$}{label}: {text}", ""),
                Detail::Number(number) => format!("{:indent$}{label}: {number}", ""),
                Detail::Kilobytes(size) => format!("{:indent$}{label}: {size}kB", ""),
                Detail::List(items) => format!("{:indent$}{label}: {}", "", items.join(", ")),
            });
        }
        if let Some((hit, read)) = self.buffers.filter(|pages| *pages != (0, 0)) {
            let part = |name: &str, pages: u64| if pages > 0 { format!(" {name}={pages}") } else { String::new() };
            lines.push(format!("{:indent$}Buffers: shared{}{}", "", part("hit", hit), part("read", read)));
        }
        self.children.iter().for_each(|child| child.text(options, Some(indent), lines));
    }

    fn members(&self, options: &ExplainOptions) -> Members {
        let heading = self.heading.iter().map(|heading| ("Subplan Name", heading.clone()));
        let mut members: Members =
            self.identity.iter().cloned().chain(heading).map(|(name, text)| (name, Item::Text(text))).collect();
        let mut number = |name, number: String| members.push((name, Item::Number(number)));
        if let Some(Estimate { rows, startup, total }) = self.estimate.filter(|_| options.costs) {
            number("Startup Cost", format!("{startup:.2}"));
            number("Total Cost", format!("{total:.2}"));
            number("Plan Rows", format!("{rows:.0}"));
            number("Plan Width", self.width.to_string());
        }
        self.counts
            .iter()
            .flat_map(|counts| measured::counts_members(counts, self.timed))
            .for_each(|(name, value)| number(name, value));
        members.extend(self.details.iter().map(|(label, detail)| match detail {
            Detail::One(text) => (*label, Item::Text(text.clone())),
            Detail::Number(number) | Detail::Kilobytes(number) => (*label, Item::Number(number.to_string())),
            Detail::List(items) => (*label, Item::Texts(items.clone())),
        }));
        let pages =
            self.buffers.iter().flat_map(|&(hit, read)| [("Shared Hit Blocks", hit), ("Shared Read Blocks", read)]);
        members.extend(pages.map(|(name, pages)| (name, Item::Number(pages.to_string()))));
        let outer = self.children.iter().position(|child| child.heading.is_none());
        let child = |(place, child): (usize, &Entry)| {
            let relationship = match &child.heading {
                Some(heading) if heading.starts_with("SubPlan") => "SubPlan",
                Some(_) => "InitPlan",
                _ if matches!(&*self.title, "Append" | "Merge Append" | "BitmapOr" | "BitmapAnd") => "Member",
                _ if Some(place) == outer => "Outer",
                _ => "Inner",
            };
            let mut members = child.members(options);
            members.insert(1, ("Parent Relationship", Item::Text(relationship.into())));
            members
        };
        if !self.children.is_empty() {
            members.push(("Plans", Item::Objects("Plan", self.children.iter().enumerate().map(child).collect())));
        }
        members
    }
}
