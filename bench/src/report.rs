//! The table, in Markdown, and the chart.

use std::fmt::{self, Write};

use crate::measure::{Series, median, quantile};

pub struct Comparison {
    pub title: String,
    pub target: f64,
    /// Whether a run is shown by how long it takes, not by its rate.
    pub is_timed: bool,
    /// Cottle's, then PostgreSQL's.
    pub series: [Series; 2],
}

#[derive(Default)]
pub struct Report {
    pub comparisons: Vec<Comparison>,
    /// Lines of text, for what is no ratio of speeds.
    pub notes: Vec<String>,
}

impl Comparison {
    /// Round by round, since the machine's speed drifts.
    fn ratios(&self) -> Vec<f64> {
        self.series[0].rates.iter().zip(&self.series[1].rates).map(|(ours, theirs)| ours / theirs).collect()
    }

    fn both(&self, show: impl Fn(&Series) -> String) -> String {
        format!("{} / {}", show(&self.series[0]), show(&self.series[1]))
    }
}

/// To about three digits.
pub fn rounded(value: f64) -> String {
    if value.is_nan() {
        "-".into()
    } else {
        format!("{value:.*}", [10.0, 100.0].iter().filter(|it| value < **it).count())
    }
}

impl Report {
    pub fn note(&mut self, line: String) {
        eprintln!("{line}");
        self.notes.push(line);
    }

    pub fn chart(&self) -> String {
        const LEFT: f64 = 330.0;
        let most = self.comparisons.iter().map(|it| median(&it.ratios()).max(it.target)).fold(2.0, f64::max);
        // Logarithmic, so that twice as fast is as far from PostgreSQL's line as twice as slow.
        let x = |ratio: f64| LEFT + 400.0 * (ratio.max(0.5) / 0.5).ln() / (most / 0.5).ln();
        let (one, height) = (x(1.0), 60 + 26 * self.comparisons.len());
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='800' height='{height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='{one:.0}' y='22'>Times PostgreSQL 18's speed (log scale; a tick marks the target)</text>\n"
        );
        for (comparison, y) in self.comparisons.iter().zip((40..).step_by(26)) {
            let ratio = median(&comparison.ratios());
            let (end, target) = (x(ratio), x(comparison.target));
            let colour = if ratio >= comparison.target { "#2a7f62" } else { "#d9a441" };
            _ = writeln!(
                svg,
                "<text x='{:.0}' y='{}' text-anchor='end'>{}</text>\
                 <rect x='{:.0}' y='{y}' width='{:.0}' height='18' fill='{colour}'/>\
                 <rect x='{target:.0}' y='{}' width='2' height='22'/><text x='{:.0}' y='{}'>{ratio:.1}</text>",
                LEFT - 8.0,
                y + 14,
                comparison.title,
                end.min(one),
                (end - one).abs(),
                y - 2,
                end.max(target) + 8.0,
                y + 14,
            );
        }
        svg + &format!("<rect x='{one:.0}' y='32' width='1' height='{}' fill='#555'/>\n</svg>\n", height - 44)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.comparisons.is_empty() {
            writeln!(out, "| Workload | Ratio | Spread | Target | Per second | CPU, µs | p99, ms | Memory, MB |")?;
            writeln!(out, "| --- | --- | --- | --- | --- | --- | --- | --- |")?;
        }
        for it in &self.comparisons {
            let ratios = it.ratios();
            let [least, ratio, most] = [0.0, 0.5, 1.0].map(|share| quantile(&ratios, share).unwrap_or(f64::NAN));
            let (speed, cost) = match it.is_timed {
                true => (
                    it.both(|s| rounded(1.0 / median(&s.rates))) + " s",
                    it.both(|s| rounded(median(&s.costs) / 1e6)) + " s",
                ),
                false => (it.both(|s| rounded(median(&s.rates))), it.both(|s| rounded(median(&s.costs)))),
            };
            let (p99, memory) = (it.both(|s| rounded(median(&s.p99s))), it.both(|s| (s.memory >> 20).to_string()));
            let (title, target) = (&it.title, it.target);
            writeln!(
                out,
                "| {title} | **{ratio:.2}** | {least:.1}-{most:.1} | {target:.1} | {speed} | {cost} | {p99} | {memory} |"
            )?;
        }
        self.notes.iter().try_for_each(|line| writeln!(out, "\n{line}"))
    }
}
