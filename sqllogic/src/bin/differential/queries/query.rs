//! Random queries with wanted column types. Every column that a query yields is [`settled`].

use fastrand::Rng;

use super::expression::settled;
use super::schema::Type::{self, *};
use super::schema::{LARGE_TABLE, SMALL_TABLES, TYPES};

type Columns = Vec<(String, Type)>;

/// What an expression may refer to.
pub struct Scope {
    pub columns: Columns,
    pub outer: Columns,
}

impl Scope {
    pub fn visible(&self) -> Columns {
        [&self.columns[..], &self.outer].concat()
    }

    pub fn has(&self, name: &str) -> bool {
        self.columns.iter().chain(&self.outer).any(|column| column.0 == name)
    }
}

pub struct Query {
    pub text: String,
    /// Whether the order of its rows is defined.
    pub ordered: bool,
}

pub struct Generator {
    pub random: Rng,
    aliases: usize,
    /// How many more joins and subqueries the statement may have, which bounds its cost.
    budget: usize,
    wants_large_table: bool,
    common_tables: Vec<(String, Columns)>,
}

impl Generator {
    pub fn new(mut random: Rng) -> Generator {
        let wants_large_table = random.u8(..10) == 0;
        let budget = random.usize(..if wants_large_table { 2 } else { 5 });
        Generator { random, aliases: 0, budget, wants_large_table, common_tables: Vec::new() }
    }

    pub fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn spend(&mut self) -> bool {
        self.budget.checked_sub(1).map(|left| self.budget = left).is_some()
    }

    /// Mostly a type that `scope` has a column of.
    pub fn type_in(&mut self, scope: &Scope) -> Type {
        match scope.columns.len() {
            count if count > 0 && self.chance(85) => scope.columns[self.random.usize(..count)].1,
            _ => self.pick(&TYPES),
        }
    }

    fn types(&mut self) -> Vec<Type> {
        (0..self.random.usize(1..4)).map(|_| self.pick(&TYPES)).collect()
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("x{}", self.aliases)
    }

    pub fn statement(mut self) -> Query {
        let depth = self.random.usize(1..4);
        let mut text = String::new();
        if self.chance(10) {
            let (name, types) = (self.alias(), [vec![Int], self.types()].concat());
            let mut body = self.query(&types, &Vec::new(), depth - 1);
            let columns = outputs(&types);
            if self.chance(30) {
                let rest: String = columns[1..].iter().map(|column| format!(", {}", column.0)).collect();
                let union = self.pick(&["UNION", "UNION ALL"]);
                body = format!("({body}) {union} SELECT c0 + 2{rest} FROM {name} WHERE c0 BETWEEN 0 AND 4");
            }
            text = format!("WITH RECURSIVE {name} AS {}({body}) ", self.pick(&["", "", "MATERIALIZED "]));
            self.common_tables.push((name, columns));
        }
        let (types, ordered) = (self.types(), self.chance(40));
        let body = self.query(&types, &Vec::new(), depth);
        text +=
            &if ordered { format!("SELECT * FROM ({body}) AS q{}", self.order_and_limit(types.len())) } else { body };
        Query { text, ordered }
    }

    fn direction(&mut self) -> &'static str {
        self.pick(&["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }

    fn order_and_limit(&mut self, columns: usize) -> String {
        let mut keys: Vec<String> = (1..=columns).map(|number| format!("{number}{}", self.direction())).collect();
        self.random.shuffle(&mut keys);
        let limit = self.pick(&["", "", " LIMIT 3", " LIMIT 5 OFFSET 2", " OFFSET 1", " FETCH FIRST 2 ROWS WITH TIES"]);
        format!(" ORDER BY {}{limit}", keys.join(", "))
    }

    pub fn query(&mut self, types: &[Type], outer: &Columns, depth: usize) -> String {
        match self.random.u8(..100) {
            0..12 if self.spend() => {
                let operator = self.pick(&["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
                format!("({}) {operator} ({})", self.query(types, outer, depth), self.query(types, outer, depth))
            }
            12..22 => self.select(types, outer, depth) + &self.order_and_limit(types.len()),
            22..25 => {
                let keys: Vec<String> =
                    (1..=types.len()).map(|number| format!("{number}{}", self.direction())).collect();
                let select = self.select(types, outer, depth);
                format!("SELECT DISTINCT ON (c0) * FROM ({select}) AS {} ORDER BY {}", self.alias(), keys.join(", "))
            }
            _ => self.select(types, outer, depth),
        }
    }

    pub fn select(&mut self, types: &[Type], outer: &Columns, depth: usize) -> String {
        let (mut source, mut scope) = self.filtered_source(outer, depth);
        let shallow = depth.min(1);
        let mut grouped_input = None;
        if self.chance(28) {
            let (clause, keys) = self.grouping(&scope);
            source += &clause;
            grouped_input = Some(std::mem::replace(&mut scope, Scope { columns: keys, outer: outer.clone() }));
        }
        if let Some(input) = grouped_input.as_ref().filter(|_| self.random.u8(..4) == 0) {
            let (ty, operator) = (self.type_in(input), self.comparison());
            let aggregate = self.aggregate(ty, input, shallow, false);
            source += &format!(" HAVING {aggregate} {operator} {}", ty.literal(&mut self.random));
        }
        let mut may_number_rows = grouped_input.is_none();
        let windowed = grouped_input.is_none() && self.chance(20);
        let mut items = Vec::new();
        for (index, &ty) in types.iter().enumerate() {
            let item = match &grouped_input {
                Some(input) if self.chance(60) => settled(self.aggregate(ty, input, shallow, false), ty),
                None if windowed && self.chance(70) => settled(self.window(ty, &scope, &mut may_number_rows), ty),
                _ => self.settled_expression(ty, &scope, depth),
            };
            items.push(format!("{item} AS c{index}"));
        }
        format!("SELECT {}{} FROM {source}", if self.chance(12) { "DISTINCT " } else { "" }, items.join(", "))
    }

    /// A query that yields one row.
    pub fn one_aggregate(&mut self, ty: Type, outer: &Columns, depth: usize) -> String {
        let (source, scope) = self.filtered_source(outer, depth);
        format!("SELECT {} FROM {source}", settled(self.aggregate(ty, &scope, depth.min(1), false), ty))
    }

    fn some_columns(&mut self, scope: &Scope, most: usize) -> Columns {
        let count = self.random.usize(..=most);
        self.random.choose_multiple(scope.columns.iter().cloned(), count)
    }

    fn grouping(&mut self, scope: &Scope) -> (String, Columns) {
        let mut keys = self.some_columns(scope, 3);
        let Some((first, _)) = keys.first() else { return (" GROUP BY ()".to_owned(), keys) };
        let list = names(&keys).join(", ");
        let sets = match self.random.u8(..12) {
            0 => format!("ROLLUP ({list})"),
            1 => format!("CUBE ({list})"),
            2 => format!("GROUPING SETS (({list}), ({first}), (), ({first}))"),
            _ => return (format!(" GROUP BY {list}"), keys),
        };
        keys.push((format!("GROUPING({list})"), Int));
        (format!(" GROUP BY {sets}"), keys)
    }

    /// Only one call in a query may tell equal rows apart, since two could pair them differently.
    fn window(&mut self, ty: Type, scope: &Scope, may_number_rows: &mut bool) -> String {
        let numbered = self.chance(45) && std::mem::take(may_number_rows);
        let partition = self.some_columns(scope, 1);
        let mut order = self.some_columns(scope, 2);
        let ranged = match &order[..] {
            [(_, Int | BigInt | Numeric | Float)] if !numbered => Some(["1", "3"]),
            [(_, Date | Timestamp | Interval)] if !numbered => Some(["interval '1 day'", "interval '30 days'"]),
            _ => None,
        };
        if numbered {
            order.extend(scope.columns.iter().cloned());
        }
        let local = Scope { columns: scope.columns.clone(), outer: Vec::new() };
        let call = match (ty, self.chance(50)) {
            (BigInt, true) if numbered => "row_number()".to_owned(),
            (Int, true) if numbered && self.chance(30) => "ntile(3)".to_owned(),
            (BigInt, true) => self.pick(&["rank()", "dense_rank()"]).to_owned(),
            (_, true) if numbered => {
                let forms = [
                    "lag($T)",
                    "lead($T, 2)",
                    "lag($T, $i, $T)",
                    "first_value($T)",
                    "last_value($T)",
                    "nth_value($T, 2)",
                ];
                let form = self.pick(&forms);
                self.fill(form, ty, &local, 0)
            }
            _ => self.aggregate(ty, scope, 1, true),
        };
        let mut clauses = Vec::new();
        if !partition.is_empty() {
            clauses.push(format!("PARTITION BY {}", names(&partition).join(", ")));
        }
        if !order.is_empty() {
            let keys: Vec<String> = order.iter().map(|column| format!("{}{}", column.0, self.direction())).collect();
            clauses.push(format!("ORDER BY {}", keys.join(", ")));
            match ranged {
                _ if self.chance(30) => {}
                Some(offsets) if self.chance(60) => clauses.push(self.frame("RANGE", offsets)),
                _ => clauses.push(self.frame(if numbered { "ROWS" } else { "GROUPS" }, ["1", "2"])),
            }
        }
        // PostgreSQL loses these functions' row when a frame starts among the current row's later ties.
        if call.contains("_value(") {
            clauses
                .iter_mut()
                .filter(|frame| frame.contains("FOLLOWING AND"))
                .for_each(|frame| *frame = frame.replace(" EXCLUDE TIES", ""));
        }
        format!("{call} OVER ({})", clauses.join(" "))
    }

    fn frame(&mut self, unit: &str, offsets: [&str; 2]) -> String {
        let start = self.random.usize(..4);
        let end = self.random.usize(start.max(1)..5);
        let mut bound = |kind: usize| match kind {
            0 => "UNBOUNDED PRECEDING".to_owned(),
            1 => format!("{} PRECEDING", self.pick(&offsets)),
            2 => "CURRENT ROW".to_owned(),
            3 => format!("{} FOLLOWING", self.pick(&offsets)),
            _ => "UNBOUNDED FOLLOWING".to_owned(),
        };
        let bounds = format!("{unit} BETWEEN {} AND {}", bound(start), bound(end));
        bounds + self.pick(&["", "", "", " EXCLUDE CURRENT ROW", " EXCLUDE GROUP", " EXCLUDE TIES"])
    }

    fn filtered_source(&mut self, outer: &Columns, depth: usize) -> (String, Scope) {
        let (mut text, columns) = self.joined(outer, depth);
        let scope = Scope { columns, outer: outer.clone() };
        let mut conditions = Vec::new();
        if !outer.is_empty() && self.chance(60) {
            conditions.push(self.equality(&scope.columns, outer));
        }
        if self.chance(55) {
            conditions.push(self.expression(Bool, &scope, depth.max(1)));
        }
        if !conditions.is_empty() {
            text += &format!(" WHERE {}", conditions.join(" AND "));
        }
        (text, scope)
    }

    fn equality(&mut self, left: &Columns, right: &Columns) -> String {
        let comparable = |a: Type, b: Type| a == b || [a, b].iter().all(|ty| matches!(ty, Int | BigInt));
        let pairs = left.iter().flat_map(|a| right.iter().filter(move |b| comparable(a.1, b.1)).map(move |b| (a, b)));
        match self.random.choice(pairs.collect::<Vec<_>>()) {
            Some((a, b)) => format!("{} = {}", a.0, b.0),
            None => "true".to_owned(),
        }
    }

    fn joined(&mut self, outer: &Columns, depth: usize) -> (String, Columns) {
        let (mut text, mut columns) = self.table(outer, depth);
        while self.chance(50) && self.spend() {
            let kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
            let (right, right_columns) = if matches!(kind, "JOIN" | "LEFT JOIN") && self.chance(15) {
                let (right, right_columns) = self.derived_table(&[&outer[..], &columns].concat(), depth);
                (format!("LATERAL {right}"), right_columns)
            } else {
                self.joined(outer, depth)
            };
            let mut conditions = Vec::new();
            if kind == "FULL JOIN" || self.chance(80) {
                conditions.push(self.equality(&columns, &right_columns));
            }
            columns.extend(right_columns);
            if conditions.is_empty() || (conditions[0] != "true" && self.chance(35)) {
                let scope = Scope { columns: columns.clone(), outer: outer.clone() };
                conditions.push(self.expression(Bool, &scope, depth.clamp(1, 2)));
            }
            text = format!("({text} {kind} {right} ON {})", conditions.join(" AND "));
        }
        (text, columns)
    }

    fn derived_table(&mut self, outer: &Columns, depth: usize) -> (String, Columns) {
        let (alias, types) = (self.alias(), [vec![Int], self.types()].concat());
        let query = self.query(&types, outer, depth.saturating_sub(1));
        (format!("({query}) AS {alias}"), qualified(&alias, outputs(&types)))
    }

    fn table(&mut self, outer: &Columns, depth: usize) -> (String, Columns) {
        if self.chance(18) && self.spend() {
            return self.derived_table(outer, depth);
        }
        let alias = self.alias();
        let (text, columns) = match self.random.u8(..100) {
            0..50 if !self.common_tables.is_empty() => {
                let (name, columns) = self.common_tables[0].clone();
                (format!("{name} AS {alias}"), columns)
            }
            50..54 => (format!("generate_series(0, {}) AS {alias}(c0)", self.random.u8(..6)), outputs(&[Int])),
            54..58 => {
                let ty = self.pick(&TYPES);
                let rows: Vec<String> =
                    (0..3).map(|key| format!("({key}, {})", ty.literal(&mut self.random))).collect();
                (format!("(VALUES {}) AS {alias}(c0, c1)", rows.join(", ")), outputs(&[Int, ty]))
            }
            _ => {
                let small = &SMALL_TABLES[self.pick(&[0, 0, 0, 1, 1, 1, 2, 2, 3])];
                let table = if std::mem::take(&mut self.wants_large_table) { &LARGE_TABLE } else { small };
                let columns = [("id", Int)].iter().chain(table.columns).map(|&(name, ty)| (name.to_owned(), ty));
                (format!("{} AS {alias}", table.name), columns.collect())
            }
        };
        (text, qualified(&alias, columns))
    }
}

fn outputs(types: &[Type]) -> Columns {
    types.iter().enumerate().map(|(index, &ty)| (format!("c{index}"), ty)).collect()
}

fn qualified(alias: &str, columns: Columns) -> Columns {
    columns.into_iter().map(|(name, ty)| (format!("{alias}.{name}"), ty)).collect()
}

fn names(columns: &Columns) -> Vec<&str> {
    columns.iter().map(|column| column.0.as_str()).collect()
}
