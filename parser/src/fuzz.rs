//! Statements damaged a character at a time. `COTTLE_FUZZ_CASES` asks for more.

use fastrand::Rng;

use crate::plpgsql::{self, Heading};
use crate::{Fingerprint, fingerprint, parse, split};

/// What opens, closes or changes a lexeme, between bars.
const FRAGMENTS: &str = "| |\n|\r|'|''|\"|$|$$|$x$|$1|\\|\\u|\\ud800|\\x|E'|U&'|U&\"|uescape '|b'|x'|/*|*/|--|;|(|)|[|]|,|.|..\
    |:|::|:=|<<|>>|%|-|e|e+|0|0x|_|é|😀|2147483648|99999999999999999999|begin |atomic |end |case ";

fn for_each_damaged(samples: &[&str], mut check: impl FnMut(&str)) {
    let fragments: Vec<&str> = FRAGMENTS.split('|').collect();
    for seed in 0..std::env::var("COTTLE_FUZZ_CASES").map_or(3000, |count| count.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let mut text = samples[random.usize(..samples.len())].to_owned();
        for _ in 0..random.u8(1..4) {
            let start = text.floor_char_boundary(random.usize(..=text.len()));
            let end = if random.u8(..10) == 0 { text.len() } else { start + random.usize(..3) };
            text.replace_range(start..text.floor_char_boundary(end), fragments[random.usize(..fragments.len())]);
        }
        let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&text)));
        assert!(checked.is_ok(), "seed {seed}: {text:?}");
    }
}

fn statements() -> Vec<&'static str> {
    include_str!("../../tests/server/fuzz_seeds.sql").lines().collect()
}

fn assert_is_no_bug<T>(outcome: cottle_types::Result<T>) {
    assert_ne!(outcome.err().as_ref().map(|error| error.state.class()), Some("XX"));
}

#[test]
fn the_fingerprint_finds_the_statements_that_the_parser_is_given() {
    let mut print = Fingerprint::default();
    for_each_damaged(&statements(), |text| {
        let mut rest = Some(0);
        for statement in split(text).map(|range| &text[range]) {
            let start = rest.expect("another statement");
            let text = &text[start..];
            fingerprint(text, &mut print);
            assert_eq!(&text[print.statement.clone()], statement);
            print.literals.iter().for_each(|literal| assert_is_no_bug(literal.text(text)));
            assert_is_no_bug(parse(statement));
            rest = print.next.map(|next| start + next);
        }
        assert!(rest.is_none() || rest == Some(0));
    });
}

#[test]
fn a_routines_body_is_parsed_or_refused() {
    let bodies: Vec<&str> = statements().into_iter().filter_map(|sql| sql.split("$$").nth(1)).collect();
    for_each_damaged(&bodies, |body| assert_is_no_bug(plpgsql::parse(body, &Heading::default(), true)));
}
