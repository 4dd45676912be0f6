//! The tables, and the values in them. Values come from small sets, so that joins match and groups form.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Bool,
    Int,
    BigInt,
    Numeric,
    Float,
    Text,
    Date,
    Timestamp,
    Interval,
    IntArray,
}

use Type::*;

/// The types to draw from, the common ones more than once.
pub const TYPES: [Type; 16] = [
    Bool, Int, Int, Int, Int, BigInt, BigInt, Numeric, Numeric, Float, Text, Text, Date, Timestamp, Interval, IntArray,
];

pub struct Table {
    pub name: &'static str,
    pub most_rows: usize,
    /// After `id`, the primary key.
    pub columns: &'static [(&'static str, Type)],
}

pub const SMALL_TABLES: [Table; 4] = [
    Table {
        name: "t1",
        most_rows: 14,
        columns: &[("a", Int), ("b", BigInt), ("n", Numeric), ("s", Text), ("d", Date)],
    },
    Table { name: "t2", most_rows: 14, columns: &[("a", Int), ("c", Int), ("f", Float), ("s", Text), ("k", Bool)] },
    Table {
        name: "t3",
        most_rows: 10,
        columns: &[("a", Int), ("n", Numeric), ("w", Timestamp), ("v", Interval), ("r", IntArray)],
    },
    Table { name: "t4", most_rows: 2, columns: &[("a", Int), ("b", BigInt), ("s", Text)] },
];

/// Longer than a batch, and long enough for indexes to pay.
pub const LARGE_TABLE: Table = Table {
    name: "large",
    most_rows: 2500,
    columns: &[("a", Int), ("b", BigInt), ("n", Numeric), ("s", Text), ("d", Date)],
};

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Bool => "boolean",
            Int => "integer",
            BigInt => "bigint",
            Numeric => "numeric(30,2)",
            Float => "float8",
            Text => "text",
            Date => "date",
            Timestamp => "timestamp",
            Interval => "interval",
            IntArray => "integer[]",
        }
    }

    pub fn literal(self, random: &mut Rng) -> String {
        let signed = |text: String| if text.starts_with('-') { format!("({text})") } else { text };
        let small = random.i32(-2..9);
        match self {
            Bool => random.bool().to_string(),
            Int => signed(small.to_string()),
            BigInt => format!("({small})::bigint"),
            Numeric => signed(format!("{:.2}", f64::from(random.i32(-4..14)) / 2.0)),
            // Quarters add up exactly, in any order.
            Float => format!("({})::float8", f64::from(random.i32(-4..12)) / 4.0),
            Text => {
                format!("'{}'::text", ["", "a", "ab", "abc", "b", "B", "b a", "ca ", "10", "z%"][random.usize(..10)])
            }
            Date => format!("date '2024-0{}-{}'", random.u8(1..4), random.u8(26..30)),
            Timestamp => {
                format!("timestamp '2024-0{}-2{} {}:30'", random.u8(1..4), random.u8(7..10), random.u8(..3) * 9)
            }
            Interval => format!("interval '{} hours'", small * 5),
            IntArray => format!("'{{{}}}'::integer[]", ["", "1", "1,2", "2,1,3", "4,NULL", "0,0"][random.usize(..6)]),
        }
    }
}

/// The statements that replace the tables with newly filled ones.
pub fn statements(random: &mut Rng) -> Vec<String> {
    let mut statements = Vec::new();
    for Table { name, most_rows, columns } in SMALL_TABLES.iter().chain([&LARGE_TABLE]) {
        let definitions: Vec<String> = columns.iter().map(|(name, ty)| format!("{name} {}", ty.name())).collect();
        statements.push(format!("DROP TABLE IF EXISTS {name}"));
        // The filler gives the large table enough pages for the column cache.
        let filler = "filler text DEFAULT repeat('-', 700)";
        statements.push(format!("CREATE TABLE {name} (id integer PRIMARY KEY, {}, {filler})", definitions.join(", ")));
        let mut ids: Vec<usize> = (0..random.usize(most_rows / 3..=*most_rows)).collect();
        random.shuffle(&mut ids);
        let mut value = |ty: Type| if random.u8(..6) == 0 { "NULL".to_owned() } else { ty.literal(random) };
        let row =
            |id| format!("({id}, {})", columns.iter().map(|column| value(column.1)).collect::<Vec<_>>().join(", "));
        let rows: Vec<String> = ids.into_iter().map(row).collect();
        if !rows.is_empty() {
            statements.push(format!("INSERT INTO {name} VALUES {}", rows.join(", ")));
        }
        for _ in 0..random.usize(..4) {
            let key = |random: &mut Rng| {
                let order = ["", "", " DESC", " NULLS FIRST"][random.usize(..4)];
                format!("{}{order}", columns[random.usize(..columns.len())].0)
            };
            let keys: Vec<String> = (0..random.usize(1..3)).map(|_| key(random)).collect();
            statements.push(format!("CREATE INDEX ON {name} ({})", keys.join(", ")));
        }
        if random.bool() {
            statements.push(format!("ANALYZE {name}"));
        }
    }
    statements
}
