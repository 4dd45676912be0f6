//! Collects the rows of a system relation, keeping only the rows and columns that a scan asked for.

use cottle_types::{Batch, Column, PlainEnvironment, Result, Type, Value, input_text};

/// One column of a system relation.
pub(super) struct Declared {
    pub name: &'static str,
    pub ty: Type,
    content: Content,
}

#[derive(Clone)]
enum Content {
    /// Its place among the values that each row gives.
    Given(usize),
    Constant(Value),
}

impl Content {
    fn bit(&self) -> u64 {
        if let Content::Given(place) = self { 1 << place } else { 0 }
    }
}

/// Reads a list such as [`View::columns`](super::View::columns).
pub(super) fn declared(columns: &'static str) -> Vec<Declared> {
    let mut places = 0..;
    let column = |text: &'static str| {
        let (head, constant) = text.split_once(" =").map_or((text, None), |(head, value)| (head, Some(value.trim())));
        let (name, ty) = head.trim().split_once(' ').expect("a system relation's column has a type");
        let ty = Type::from_name(ty).expect("a system relation's column has a built-in type");
        let content = match constant {
            None => Content::Given(places.next().unwrap_or_default()),
            Some("null") => Content::Constant(Value::Null),
            Some(text) => Content::Constant(
                input_text(ty, -1, text, &PlainEnvironment).expect("a constant has its column's type"),
            ),
        };
        Declared { name, ty, content }
    };
    columns.split(',').map(column).collect()
}

pub(super) struct Sink {
    wanted: Vec<Content>,
    /// How many values each row gives.
    width: usize,
    /// A bit for each of those that is wanted or is a key.
    pub needed: u64,
    only: Option<(Content, Value)>,
    batch: Batch,
}

impl Sink {
    pub fn new(columns: &[Declared], wanted: &[usize]) -> Self {
        Self {
            needed: wanted.iter().fold(0, |bits, position| bits | columns[*position].content.bit()),
            wanted: wanted.iter().map(|position| columns[*position].content.clone()).collect(),
            width: columns.iter().filter(|column| matches!(column.content, Content::Given(_))).count(),
            only: None,
            batch: Batch {
                columns: wanted.iter().map(|position| Column::of(columns[*position].ty)).collect(),
                rows: 0,
            },
        }
    }

    pub fn of_all(columns: &[Declared]) -> Self {
        Self::new(columns, &(0..columns.len()).collect::<Vec<_>>())
    }

    /// From now on, rows with any other value in that column are dropped.
    pub fn restrict(&mut self, column: &Declared, value: &Value) {
        self.needed |= column.content.bit();
        self.only = Some((column.content.clone(), value.clone()));
    }

    /// Takes a value for each column that is not constant.
    pub fn push(&mut self, row: &[Value]) -> Result<()> {
        if row.len() != self.width {
            return Err(cottle_types::Error::internal("a system relation's row does not fit its columns"));
        }
        fn value<'a>(content: &'a Content, row: &'a [Value]) -> &'a Value {
            match content {
                Content::Given(place) => &row[*place],
                Content::Constant(value) => value,
            }
        }
        if self.only.as_ref().is_none_or(|(key, wanted)| value(key, row) == wanted) {
            for (column, content) in self.batch.columns.iter_mut().zip(&self.wanted) {
                if let Content::Given(place) = content {
                    column.push_value(&row[*place]);
                }
            }
            self.batch.rows += 1;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Batch {
        for (column, content) in self.batch.columns.iter_mut().zip(&self.wanted) {
            if let Content::Constant(value) = content {
                column.push_repeated(&Column::constant(column.layout(), value), 0, self.batch.rows);
            }
        }
        self.batch
    }
}

/// Pushes a row, of which only the values that the scan needs are computed.
macro_rules! emit {
    ($sink:expr, $($value:expr),* $(,)?) => {{
        let (needed, mut place) = ($sink.needed, 0);
        let mut is_needed = || {
            place += 1;
            needed >> (place - 1) & 1 == 1
        };
        let row = [$(if is_needed() { cottle_types::Value::from($value) } else { cottle_types::Value::Null }),*];
        $sink.push(&row)
    }};
}
pub(super) use emit;
