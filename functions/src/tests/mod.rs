//! Seeded tests of what holds for every type: key order, record round trips, and input that never panics.

mod declared;
mod fuzz;
mod keys;
mod records;
mod samples;

use cottle_types::{PlainEnvironment, Type, Value, input_text};
use fastrand::Rng;

/// The built-ins, with the types that only these tests have.
pub(crate) fn install() {
    let declare = |builder: &mut cottle_types::Builder| {
        crate::declare(builder);
        declared::declare(builder);
    };
    cottle_types::install(declare, &[]);
}

/// Runs `case` as often as `COTTLE_FUZZ_CASES` says, each time with the generator of another seed.
fn for_each_seed(mut case: impl FnMut(&mut Rng)) {
    install();
    let count = std::env::var("COTTLE_FUZZ_CASES").map_or(200, |count| count.parse().expect("a number of cases"));
    (0..count).for_each(|seed| case(&mut Rng::with_seed(seed)));
}

fn pick<'a, T>(random: &mut Rng, items: &'a [T]) -> &'a T {
    &items[random.usize(..items.len())]
}

fn parse(ty: Type, text: &str) -> Value {
    input_text(ty, -1, text, &PlainEnvironment).unwrap_or_else(|error| panic!("{text:?} as {ty}: {error}"))
}
