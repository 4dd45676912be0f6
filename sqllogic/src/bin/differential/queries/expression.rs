//! Random expressions of a wanted type. None can overflow or divide by zero.

use super::query::{Generator, Scope};
use super::schema::Type::{self, *};

/// Forms for each type. A letter after `$` asks for an operand: see [`operand_type`]. `$T` is one random type
/// throughout a form, `$=` a comparison operator, and `$L` a literal of type `$T`.
fn forms(ty: Type) -> &'static [&'static str] {
    match ty {
        Bool => &[
            "($T $= $T)",
            "($T $= $T)",
            "($T $= $L)",
            "($T $= $L)",
            "($i = $i)",
            "($i $= $l)",
            "($n $= $i)",
            "($f $= $i)",
            "($d $= $w)",
            "($b AND $b)",
            "($b AND $b)",
            "($b OR $b)",
            "($b OR $b)",
            "(NOT $b)",
            "($T IS NULL)",
            "($T IS NOT NULL)",
            "($T IS DISTINCT FROM $T)",
            "($T IS NOT DISTINCT FROM $T)",
            "($b IS TRUE)",
            "($b IS NOT FALSE)",
            "($b IS UNKNOWN)",
            "($T BETWEEN $L AND $L)",
            "($T NOT BETWEEN $T AND $T)",
            "($T IN ($L, $L, $L))",
            "($T NOT IN ($L, $T))",
            "($i IN (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, NULL))",
            "($s LIKE 'a%')",
            "($s NOT LIKE '%b_')",
            "($s ILIKE 'b%')",
            "($s ~ '^[ab]+$')",
            "(($i, $T) $= ($i, $T))",
            "(($i, $T) IN ((1, $L), (2, $L)))",
            "($i $= ANY ($r))",
            "($i $= ALL ($r))",
            "($r && $r)",
            "($r @> $r)",
        ],
        Int => &[
            "($i + $i)",
            "($i - $i)",
            "($i % 100 * ($i % 100))",
            "($i / nullif($i, 0))",
            "($i % nullif($i, 0))",
            "(- $i)",
            "abs($i)",
            "length($s)",
            "($d - $d)",
            "$b::integer",
            "($n % 1000)::integer",
            "($l % 1000)::integer",
            "($i & $i)",
            "strpos($s, $s)",
            "($r)[$i]",
            "cardinality($r)",
            "(($i % 100)::smallint + 1)",
        ],
        BigInt => &["($l + $i)", "($l - $l)", "($l % 1000 * $i)", "($l / nullif($i, 0))", "$i::bigint", "abs($l)"],
        Numeric => &[
            "($n + $n)",
            "($n - $i)",
            "($n % 1000 * ($n % 1000))",
            "($n / nullif(round($n, 1), 0))",
            "round($n, 1)",
            "trunc($n)",
            "ceil($n)",
            "abs($n)",
            "$l::numeric",
            "extract(day FROM $d)",
            "extract(hour FROM $w)",
        ],
        Float => &["($f + $f)", "($f - $i)", "($f * 2)", "abs($f)", "$i::float8", "floor($f)"],
        Text => &[
            "($s || $s)",
            "($s || $i)",
            "upper($s)",
            "lower($s)",
            "btrim($s)",
            "left($s, $i)",
            "substr($s, $i % 4, 2)",
            "replace($s, 'a', $s)",
            "concat($s, $i)",
            "$T::text",
            "$s::varchar(2)::text",
            "$s::char(3)::text",
            "reverse($s)",
        ],
        Date => &["($d + $i % 100)", "($d - $i % 100)", "$w::date"],
        Timestamp => {
            &["($w + $v)", "($d + $v)", "$d::timestamp", "date_trunc('month', $w)", "($w - interval '1 month')"]
        }
        Interval => &["($v + $v)", "($w - $w)", "($v * ($i % 5))", "(- $v)"],
        IntArray => &["ARRAY[$i, $i]", "($r || $r)", "array_append($r, $i)", "($r)[1:2]"],
    }
}

/// Forms whose result has type `$T`.
const GENERAL_FORMS: [&str; 7] = [
    "CASE WHEN $b THEN $T ELSE $T END",
    "CASE WHEN $b THEN $T WHEN $b THEN $T END",
    "CASE $i WHEN 1 THEN $T WHEN $i THEN $T ELSE $L END",
    "coalesce($T, $T)",
    "nullif($T, $T)",
    "greatest($S, $S)",
    "least($S, $S, $S)",
];

fn operand_type(letter: char) -> Option<Type> {
    let types = [Bool, Int, BigInt, Numeric, Float, Text, Date, Timestamp, Interval, IntArray];
    "bilnfsdwvr".find(letter).map(|index| types[index])
}

/// Makes equal values identical, as 1.0 and 1.00 are not, so that it cannot matter which of them a group, a
/// maximum or a sort puts first.
pub fn settled(text: String, ty: Type) -> String {
    match ty {
        Numeric => format!("({text})::numeric(30,2)"),
        Float => format!("({text} + 0)"),
        Interval => format!("justify_hours({text})"),
        _ => text,
    }
}

impl Generator {
    pub fn comparison(&mut self) -> &'static str {
        self.pick(&["=", "=", "=", "<>", "<", "<=", ">", ">="])
    }

    /// `$S` is a [`settled`] operand of type `$T`.
    pub fn fill(&mut self, form: &str, general: Type, scope: &Scope, depth: usize) -> String {
        let mut text = String::new();
        let mut characters = form.chars();
        while let Some(character) = characters.next() {
            if character != '$' {
                text.push(character);
                continue;
            }
            let letter = characters.next().expect("a form does not end in $");
            text += &match (letter, operand_type(letter)) {
                (_, Some(ty)) => self.expression(ty, scope, depth),
                ('T', _) => self.expression(general, scope, depth),
                ('S', _) => self.settled_expression(general, scope, depth),
                ('L', _) => general.literal(&mut self.random),
                ('=', _) => self.comparison().to_owned(),
                _ => format!("${letter}"),
            };
        }
        text
    }

    pub fn settled_expression(&mut self, ty: Type, scope: &Scope, depth: usize) -> String {
        let text = self.expression(ty, scope, depth);
        if scope.has(&text) { text } else { settled(text, ty) }
    }

    pub fn expression(&mut self, ty: Type, scope: &Scope, depth: usize) -> String {
        if depth == 0 || (ty != Bool && self.chance(45)) {
            return self.leaf(ty, scope);
        }
        if self.chance(if ty == Bool { 25 } else { 10 }) && self.spend() {
            return self.subquery_expression(ty, scope, depth - 1);
        }
        let (form, general) = match self.chance(if ty == Bool { 5 } else { 25 }) {
            true => (self.pick(&GENERAL_FORMS), ty),
            false => (self.pick(forms(ty)), self.type_in(scope)),
        };
        self.fill(form, general, scope, depth - 1)
    }

    fn leaf(&mut self, ty: Type, scope: &Scope) -> String {
        let columns = if self.chance(20) && !scope.outer.is_empty() { &scope.outer } else { &scope.columns };
        let fitting: Vec<&String> = columns.iter().filter(|column| column.1 == ty).map(|column| &column.0).collect();
        match self.random.u8(..100) {
            0..3 => format!("NULL::{}", ty.name()),
            20.. if !fitting.is_empty() => self.pick(&fitting).clone(),
            _ => ty.literal(&mut self.random),
        }
    }

    fn subquery_expression(&mut self, ty: Type, scope: &Scope, depth: usize) -> String {
        let outer = scope.visible();
        let (operand, negation) = (self.type_in(scope), self.pick(&["", "NOT "]));
        let form = match (ty, self.random.u8(..8)) {
            (Bool, 0..3) => return format!("({negation}EXISTS ({}))", self.query(&[operand], &outer, depth)),
            (Bool, 3..6) => format!("($T {negation}IN"),
            (Bool, 6) => format!("($T $= {}", self.pick(&["ANY", "ALL"])),
            (Bool, _) => {
                let row = self.fill("($i, $T)", operand, scope, depth);
                return format!("({row} {negation}IN ({}))", self.query(&[Int, operand], &outer, depth));
            }
            (IntArray, 0..4) => return format!("ARRAY({} ORDER BY 1 LIMIT 4)", self.select(&[Int], &outer, depth)),
            (_, 0..3) => return format!("({} ORDER BY 1 LIMIT 1)", self.select(&[ty], &outer, depth)),
            _ => return format!("({})", self.one_aggregate(ty, &outer, depth)),
        };
        format!("{} ({}))", self.fill(&form, operand, scope, depth), self.query(&[operand], &outer, depth))
    }

    /// An aggregate call whose result does not depend on the order of its input.
    pub fn aggregate(&mut self, ty: Type, scope: &Scope, depth: usize, windowed: bool) -> String {
        // An aggregate over outer columns alone would belong to the outer query.
        let scope = Scope { columns: scope.columns.clone(), outer: Vec::new() };
        let own: &[&str] = match ty {
            Bool => &["bool_and($b)", "bool_or($b)"],
            BigInt => {
                &["count(*)", "count(*)", "count($T)", "sum($i)", "sum($i)", "count(DISTINCT $T)", "sum(DISTINCT $i)"]
            }
            Numeric => &["sum($n)", "avg($i)", "avg($n)", "sum($l)", "var_pop($i)"],
            Float => &["sum($f)", "percentile_cont(0.5) WITHIN GROUP (ORDER BY $i)"],
            Int => {
                &["bit_or($i)", "mode() WITHIN GROUP (ORDER BY $i)", "percentile_disc(0.3) WITHIN GROUP (ORDER BY $i)"]
            }
            Text => &["string_agg(DISTINCT $s, ',')"],
            Interval => &["sum($v)"],
            _ => &[],
        };
        let mut forms: Vec<&str> = own.iter().copied().filter(|form| !windowed || !form.contains(['D', 'W'])).collect();
        let general = if forms.is_empty() || (ty != Bool && self.chance(30)) {
            forms = vec!["min($S)", "max($S)"];
            ty
        } else {
            self.type_in(&scope)
        };
        let mut form = self.pick(&forms).to_owned();
        if ty == IntArray && !windowed && self.chance(60) {
            let value = self.expression(Int, &scope, depth);
            return format!("(array_agg({value} ORDER BY {value} + 0 DESC))[1:5]");
        }
        if self.chance(15) {
            form += " FILTER (WHERE $b)";
        }
        self.fill(&form, general, &scope, depth)
    }
}
