//! EXPLAIN: a plan in PostgreSQL's layout and vocabulary, as text or JSON.
//!
//! `describe` turns each node into an [`Entry`], writing its expressions with `sql`, and this file prints the entries.

mod describe;
mod measured;
mod sql;

use std::fmt::Write;

use cottle_types::{Environment, Value};

pub use self::measured::{Measurements, NodeCounts};
use crate::plan::{Estimate, Plan};

#[derive(Clone, Debug)]
pub struct ExplainOptions {
    pub verbose: bool,
    pub costs: bool,
    pub json: bool,
    /// The parameters' values, if they are known, to show in the place of `$1` and so on.
    pub parameters: Vec<Value>,
    /// The names and values of settings to list after the plan.
    pub settings: Option<Vec<(&'static str, String)>>,
}

impl Default for ExplainOptions {
    fn default() -> Self {
        ExplainOptions { verbose: false, costs: true, json: false, parameters: Vec::new(), settings: None }
    }
}

/// One node as it is shown.
#[derive(Default)]
struct Entry {
    /// The line of text.
    title: String,
    /// What JSON says in the place of the title.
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

enum Detail {
    One(String),
    Number(u64),
    Kilobytes(u64),
    List(Vec<String>),
}

/// The rows of EXPLAIN's result.
pub fn explain(plan: &Plan, options: &ExplainOptions, environment: &dyn Environment) -> Vec<String> {
    explain_measured(plan, options, &Measurements::default(), environment)
}

/// The same, with what was measured while the plan was made and run.
pub fn explain_measured(
    plan: &Plan,
    options: &ExplainOptions,
    measurements: &Measurements<'_>,
    environment: &dyn Environment,
) -> Vec<String> {
    let root = describe::describe(plan, options, measurements, environment);
    let mut lines = Vec::new();
    if options.json {
        root.json(options, 6, &mut lines);
        let settings = options.settings.iter().map(|settings| {
            let pairs: Vec<_> =
                settings.iter().map(|(name, value)| format!("\"{name}\": {}", json_string(value))).collect();
            ("Settings", format!("{{{}}}", pairs.join(", ")))
        });
        let summary: String =
            settings.chain(measurements.summary()).map(|(name, value)| format!(",\n    \"{name}\": {value}")).collect();
        return vec![format!("[\n  {{\n    \"Plan\": {{\n{}\n    }}{summary}\n  }}\n]", lines.join(",\n"))];
    }
    root.text(options, None, &mut lines);
    let settings: Vec<_> = options
        .settings
        .iter()
        .flatten()
        .map(|(name, value)| format!("{name} = '{}'", value.replace('\'', "''")))
        .collect();
    lines.extend((!settings.is_empty()).then(|| format!("Settings: {}", settings.join(", "))));
    lines.extend(measurements.summary().map(|(name, time)| format!("{name}: {time} ms")));
    lines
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
        line.extend(self.counts.map(|counts| counts.text(self.timed)));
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

    fn json(&self, options: &ExplainOptions, indent: usize, members: &mut Vec<String>) {
        let mut member = |name: &str, value: String| members.push(format!("{:indent$}\"{name}\": {value}", ""));
        self.identity.iter().for_each(|(name, value)| member(name, json_string(value)));
        self.heading.iter().for_each(|heading| member("Subplan Name", json_string(heading)));
        if let Some(Estimate { rows, startup, total }) = self.estimate.filter(|_| options.costs) {
            member("Startup Cost", format!("{startup:.2}"));
            member("Total Cost", format!("{total:.2}"));
            member("Plan Rows", format!("{rows:.0}"));
            member("Plan Width", self.width.to_string());
        }
        self.counts.iter().flat_map(|counts| counts.members(self.timed)).for_each(|(name, value)| member(name, value));
        for (label, detail) in &self.details {
            member(
                label,
                match detail {
                    Detail::One(text) => json_string(text),
                    Detail::Number(number) | Detail::Kilobytes(number) => number.to_string(),
                    Detail::List(items) => {
                        format!("[{}]", items.iter().map(|item| json_string(item)).collect::<Vec<_>>().join(", "))
                    }
                },
            );
        }
        if let Some((hit, read)) = self.buffers {
            member("Shared Hit Blocks", hit.to_string());
            member("Shared Read Blocks", read.to_string());
        }
        let object = |child: &Entry| {
            let mut members = Vec::new();
            let place =
                self.children.iter().filter(|other| other.heading.is_none()).position(|c| std::ptr::eq(c, child));
            let relationship = match (&child.heading, place) {
                (Some(heading), _) if heading.starts_with("SubPlan") => "SubPlan",
                (Some(_), _) => "InitPlan",
                _ if matches!(&*self.title, "Append" | "BitmapOr" | "BitmapAnd") => "Member",
                (_, Some(0)) => "Outer",
                _ => "Inner",
            };
            child.json(options, indent + 4, &mut members);
            members.insert(1, format!("{:indent$}    \"Parent Relationship\": \"{relationship}\"", ""));
            format!("{0:indent$}  {{\n{1}\n{0:indent$}  }}", "", members.join(",\n"))
        };
        if !self.children.is_empty() {
            member(
                "Plans",
                format!("[\n{}\n{:indent$}]", self.children.iter().map(object).collect::<Vec<_>>().join(",\n"), ""),
            );
        }
    }
}

fn json_string(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            ..' ' => _ = write!(quoted, "\\u{:04x}", u32::from(character)),
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}
