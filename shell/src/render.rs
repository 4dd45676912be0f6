//! Prints results. A table is measured first; the other formats leave row by row.

use std::io::{Result, Write};

use cottle_types::{Category, Type};
use unicode_width::UnicodeWidthStr;

use crate::connection::{Heading, Row};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Aligned,
    Expanded,
    Unaligned,
    Csv,
    Json,
}

impl Format {
    /// Whether titles and command tags belong in the output.
    pub fn is_for_people(self) -> bool {
        matches!(self, Self::Aligned | Self::Expanded | Self::Unaligned)
    }
}

pub(crate) struct Printer {
    format: Format,
    /// Whether the columns' names and the count of rows are left out.
    rows_only: bool,
    headings: Vec<Heading>,
    held: Vec<Row>,
    count: usize,
}

impl Printer {
    pub fn new(format: Format, rows_only: bool, headings: Vec<Heading>) -> Self {
        Self { format, rows_only, headings, held: Vec::new(), count: 0 }
    }

    fn names(&self) -> Row {
        self.headings.iter().map(|heading| Some(heading.name.clone())).collect()
    }

    /// Starts a format that is written row by row.
    fn write_names(&self, out: &mut dyn Write) -> Result<()> {
        match self.format {
            Format::Csv if !self.rows_only => write_csv(&self.names(), out),
            Format::Unaligned if !self.rows_only => write_unaligned(&self.names(), out),
            _ => Ok(()),
        }
    }

    pub fn row(&mut self, row: Row, out: &mut dyn Write) -> Result<()> {
        self.count += 1;
        if self.count == 1 {
            self.write_names(out)?;
        }
        match self.format {
            Format::Aligned => self.held.push(row),
            Format::Expanded => self.write_record(&row, out)?,
            Format::Unaligned => write_unaligned(&row, out)?,
            Format::Csv => write_csv(&row, out)?,
            Format::Json => {
                let member = |(heading, value): (&Heading, &Option<String>)| {
                    format!("{}: {}", json_string(&heading.name), json_value(heading, value.as_deref()))
                };
                let members: Vec<String> = self.headings.iter().zip(&row).map(member).collect();
                write!(out, "{}\n  {{{}}}", if self.count == 1 { "[" } else { "," }, members.join(", "))?;
            }
        }
        Ok(())
    }

    pub fn finish(self, out: &mut dyn Write) -> Result<()> {
        if self.count == 0 {
            self.write_names(out)?;
        }
        self.write_table(out)?;
        let count = format!("({} row{})", self.count, if self.count == 1 { "" } else { "s" });
        match self.format {
            Format::Aligned | Format::Expanded if self.rows_only => writeln!(out),
            Format::Aligned | Format::Expanded => writeln!(out, "{count}\n"),
            Format::Unaligned if !self.rows_only => writeln!(out, "{count}"),
            Format::Unaligned | Format::Csv => Ok(()),
            Format::Json => writeln!(out, "{}]", if self.count == 0 { "[" } else { "\n" }),
        }
    }

    /// The rows that are held, without their count.
    pub fn write_table(&self, out: &mut dyn Write) -> Result<()> {
        if self.format != Format::Aligned {
            return Ok(());
        }
        let (names, mut widths) = (self.names(), vec![0; self.headings.len()]);
        for row in self.held.iter().chain([&names]) {
            for (width, value) in widths.iter_mut().zip(row) {
                *width = lines(value.as_deref()).iter().map(|line| line.width()).fold(*width, usize::max);
            }
        }
        let is_number: Vec<bool> = self.headings.iter().map(is_number).collect();
        if !self.rows_only {
            write_cells(&names, &widths, &|_, spare| spare / 2, out)?;
            writeln!(out, "{}", widths.iter().map(|width| "-".repeat(width + 2)).collect::<Vec<_>>().join("+"))?;
        }
        let indent = |column: usize, spare| if is_number[column] { spare } else { 0 };
        self.held.iter().try_for_each(|row| write_cells(row, &widths, &indent, out))
    }

    fn write_record(&self, row: &Row, out: &mut dyn Write) -> Result<()> {
        let names: Vec<String> = self.headings.iter().map(|heading| lines(Some(&heading.name)).join(" ")).collect();
        let width = names.iter().map(|name| name.width()).max().unwrap_or(0);
        writeln!(out, "-[ RECORD {} ]-", self.count)?;
        for (name, value) in names.iter().zip(row) {
            for (number, line) in lines(value.as_deref()).iter().enumerate() {
                let label = if number == 0 { name } else { "" };
                writeln!(out, "{label}{} | {line}", " ".repeat(width - label.width()))?;
            }
        }
        Ok(())
    }
}

fn is_number(heading: &Heading) -> bool {
    Type::from_oid(heading.ty).is_some_and(|ty| ty.category() == Category::Numeric && !ty.kind.is_object_name())
}

/// A value's lines, with control characters spelled out so that data cannot drive the terminal.
fn lines(value: Option<&str>) -> Vec<String> {
    let shown = |line: &str| {
        line.chars().fold(String::new(), |mut text, character| {
            if character.is_control() {
                text.extend(character.escape_default())
            } else {
                text.push(character)
            }
            text
        })
    };
    value.unwrap_or_default().split('\n').map(shown).collect()
}

/// `indent` says how much of a column's spare width goes before the text. A `+` marks a value that goes on.
fn write_cells(row: &Row, widths: &[usize], indent: &dyn Fn(usize, usize) -> usize, out: &mut dyn Write) -> Result<()> {
    let cells: Vec<Vec<String>> = row.iter().map(|value| lines(value.as_deref())).collect();
    for number in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
        let cell = |(column, lines): (usize, &Vec<String>)| {
            let text = lines.get(number).map_or("", String::as_str);
            let spare = widths[column] - text.width();
            let (before, mark) = (indent(column, spare), if number + 1 < lines.len() { '+' } else { ' ' });
            format!(" {}{text}{}{mark}", " ".repeat(before), " ".repeat(spare - before))
        };
        writeln!(out, "{}", cells.iter().enumerate().map(cell).collect::<Vec<_>>().join("|").trim_end())?;
    }
    Ok(())
}

fn write_unaligned(row: &Row, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "{}", row.iter().map(|value| value.as_deref().unwrap_or_default()).collect::<Vec<_>>().join("|"))
}

/// As COPY writes it: NULL is nothing, and the empty string is two quotes.
fn write_csv(row: &Row, out: &mut dyn Write) -> Result<()> {
    let field = |value: &Option<String>| match value.as_deref() {
        Some(text) if matches!(text, "" | "\\.") || text.contains([',', '"', '\n', '\r']) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        text => text.unwrap_or_default().into(),
    };
    writeln!(out, "{}", row.iter().map(field).collect::<Vec<_>>().join(","))
}

fn json_string(text: &str) -> String {
    let mut quoted = Vec::new();
    cottle_types::write_json_string(text.as_bytes(), &mut quoted);
    String::from_utf8_lossy(&quoted).into_owned()
}

fn json_value(heading: &Heading, value: Option<&str>) -> String {
    match (Type::from_oid(heading.ty), value) {
        (_, None) => "null".into(),
        (Some(Type::BOOL), Some(text)) => (text == "t").to_string(),
        (Some(Type::JSON | Type::JSONB), Some(text)) => text.into(),
        (_, Some(text)) if is_number(heading) && text.ends_with(|last: char| last.is_ascii_digit()) => text.into(),
        (_, Some(text)) => json_string(text),
    }
}
