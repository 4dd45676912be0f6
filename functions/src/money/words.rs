//! `cash_words`: an amount as it is written on a cheque.

const UNITS: [&str; 20] = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
];

/// From twenty on.
const TENS: [&str; 8] = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"];

/// What follows each group of three digits, from the lowest.
const GROUPS: [&str; 6] = ["", " thousand ", " million ", " billion ", " trillion ", " quadrillion "];

/// A number below a thousand.
fn spell_group(number: usize) -> String {
    match (number / 100, number % 100) {
        (0, small @ 0..20) => UNITS[small].into(),
        (0, round) if round % 10 == 0 => TENS[round / 10 - 2].into(),
        (0, rest) => format!("{} {}", TENS[rest / 10 - 2], UNITS[rest % 10]),
        (hundreds, 0) => format!("{} hundred", UNITS[hundreds]),
        (hundreds, small @ 1..20) => format!("{} hundred and {}", UNITS[hundreds], UNITS[small]),
        (hundreds, rest) => format!("{} hundred {}", UNITS[hundreds], spell_group(rest)),
    }
}

/// A whole number of thousands has two spaces before `dollars`, as in PostgreSQL.
pub(super) fn spell(amount: i64) -> String {
    let dollars = (amount / super::CENTS_IN_DOLLAR).unsigned_abs();
    let cents = (amount % super::CENTS_IN_DOLLAR).unsigned_abs();
    let mut text = String::from(if amount < 0 { "minus " } else { "" });
    for (power, name) in GROUPS.into_iter().enumerate().rev() {
        let group = dollars / 1000u64.pow(power as u32) % 1000;
        if group != 0 || (power == 0 && dollars == 0) {
            text += &spell_group(group as usize);
            text += name;
        }
    }
    let plural = |count: u64| if count == 1 { "" } else { "s" };
    text += &format!(" dollar{} and {} cent{}", plural(dollars), spell_group(cents as usize), plural(cents));
    text[..1].make_ascii_uppercase();
    text
}
