//! Reads the templates of dates and times.

use std::sync::LazyLock;

use cottle_types::{Prepare, Result, as_text, check_size, spend};

use super::{keyword_case, take_literal};

/// The part of a date or time that a keyword stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Era,
    Meridiem,
    Century,
    DayName,
    MonthName,
    RomanMonth,
    DayOfYear,
    IsoDayOfYear,
    DayOfMonth,
    Weekday,
    IsoWeekday,
    /// That many digits of a second.
    Fraction(u32),
    Hour24,
    Hour12,
    Minute,
    Second,
    SecondOfDay,
    Month,
    Quarter,
    WeekOfYear,
    WeekOfMonth,
    IsoWeek,
    /// The last digits of the year, or all of it for four.
    Year(u32),
    IsoYear(u32),
    YearWithComma,
    Julian,
    Offset,
    OffsetHours,
    OffsetMinutes,
    ZoneName,
    /// `FX`, after which input must match the template's spacing.
    Exact,
}

/// Each keyword comes before those that are a beginning of it.
const KEYWORDS: &[(&str, Part)] = {
    use Part::*;
    &[
        ("A.D.", Era),
        ("B.C.", Era),
        ("AD", Era),
        ("BC", Era),
        ("A.M.", Meridiem),
        ("P.M.", Meridiem),
        ("AM", Meridiem),
        ("PM", Meridiem),
        ("CC", Century),
        ("DAY", DayName),
        ("Day", DayName),
        ("DY", DayName),
        ("Dy", DayName),
        ("DDD", DayOfYear),
        ("DD", DayOfMonth),
        ("D", Weekday),
        ("FF1", Fraction(1)),
        ("FF2", Fraction(2)),
        ("FF3", Fraction(3)),
        ("FF4", Fraction(4)),
        ("FF5", Fraction(5)),
        ("FF6", Fraction(6)),
        ("FX", Exact),
        ("HH24", Hour24),
        ("HH12", Hour12),
        ("HH", Hour12),
        ("IDDD", IsoDayOfYear),
        ("ID", IsoWeekday),
        ("IW", IsoWeek),
        ("IYYY", IsoYear(4)),
        ("IYY", IsoYear(3)),
        ("IY", IsoYear(2)),
        ("I", IsoYear(1)),
        ("J", Julian),
        ("MI", Minute),
        ("MM", Month),
        ("MONTH", MonthName),
        ("Month", MonthName),
        ("MON", MonthName),
        ("Mon", MonthName),
        ("MS", Fraction(3)),
        ("OF", Offset),
        ("Q", Quarter),
        ("RM", RomanMonth),
        ("SSSSS", SecondOfDay),
        ("SSSS", SecondOfDay),
        ("SS", Second),
        ("TZH", OffsetHours),
        ("TZM", OffsetMinutes),
        ("TZ", ZoneName),
        ("US", Fraction(6)),
        ("WW", WeekOfYear),
        ("W", WeekOfMonth),
        ("Y,YYY", YearWithComma),
        ("YYYY", Year(4)),
        ("YYY", Year(3)),
        ("YY", Year(2)),
        ("Y", Year(1)),
    ]
};

/// One keyword of a template, with its prefix and suffix.
#[derive(Clone, Copy, Debug)]
pub(super) struct Keyword {
    pub part: Part,
    /// As the template spells it, which gives a name its case and length.
    pub spelling: &'static str,
    /// `FM`: no padding.
    pub fill: bool,
    /// `TM`: no padding of names.
    pub translated: bool,
    /// `TH` or `th`: whether the suffix is in capitals.
    pub ordinal: Option<bool>,
}

/// One piece of a date template.
#[derive(Clone, Copy, Debug)]
pub(super) enum Item {
    Keyword(Keyword),
    /// White space or punctuation outside quotes.
    Separator(char),
    Literal(char),
}

/// Whether a character is white space or ASCII punctuation.
pub(super) fn is_separator(c: char) -> bool {
    c.is_ascii_punctuation() || cottle_types::forms::is_space(c)
}

/// About how many nanoseconds it takes to read or write an item.
pub(super) const ITEM_COST: usize = 32;

/// A template of a date or time, cut into items.
pub(super) struct Template {
    pub items: Vec<Item>,
}

impl Prepare for Template {
    type Options = ();

    fn prepare(source: &[u8], _: &()) -> Result<Template> {
        let mut items = Vec::new();
        for item in parse(as_text(source)) {
            spend(8 * ITEM_COST)?;
            check_size(size_of_val(&*items))?;
            items.push(item);
        }
        Ok(Template { items })
    }
}

/// Cuts a template into items. This cannot fail, since whatever is no keyword stands for itself.
fn parse(mut template: &str) -> impl Iterator<Item = Item> {
    static LOWER_CASE: LazyLock<Vec<String>> =
        LazyLock::new(|| KEYWORDS.iter().map(|(keyword, _)| keyword.to_ascii_lowercase()).collect());
    fn accept(template: &mut &str, word: &str) -> Option<bool> {
        keyword_case(template, word).inspect(|_| *template = &template[word.len()..])
    }
    let mut literal = Vec::new();
    std::iter::from_fn(move || {
        while literal.is_empty() && !template.is_empty() {
            let fill = accept(&mut template, "FM").is_some();
            let translated = !fill && accept(&mut template, "TM").is_some();
            let mut cases = KEYWORDS.iter().map(|(keyword, _)| keyword_case(template, keyword)).enumerate();
            if let Some((index, is_as_listed)) = cases.find_map(|(index, case)| Some((index, case?))) {
                let (listed, part) = KEYWORDS[index];
                let spelling = if is_as_listed { listed } else { &LOWER_CASE[index] };
                template = &template[spelling.len()..];
                let ordinal = accept(&mut template, "TH");
                template = template.strip_prefix("SP").filter(|_| ordinal.is_none()).unwrap_or(template);
                return Some(Item::Keyword(Keyword { part, spelling, fill, translated, ordinal }));
            }
            let is_quoted = template.starts_with('"');
            let item = |c| if !is_quoted && is_separator(c) { Item::Separator(c) } else { Item::Literal(c) };
            literal.extend(take_literal(&mut template).chars().rev().map(item));
        }
        literal.pop()
    })
}
