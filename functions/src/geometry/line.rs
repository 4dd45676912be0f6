//! `line`, which has no ends.

use cottle_types::{Builder, Error, Result};

use super::point::{Nearest, Point};
use super::real::{Fuzzy, identical, magnitude, real, unsigned_zero};

/// The points at which `a * x + b * y + c` is zero.
#[derive(Clone, Copy, Debug)]
pub(super) struct Line {
    pub a: f64,
    pub b: f64,
    pub c: f64,
}

impl Line {
    pub fn with_slope(point: Point, slope: f64) -> Result<Line> {
        Ok(if slope.is_infinite() {
            Line { a: -1.0, b: 0.0, c: point.x }
        } else if slope == 0.0 {
            Line { a: 0.0, b: -1.0, c: point.y }
        } else {
            Line { a: slope, b: -1.0, c: unsigned_zero((real(point.y) - real(slope) * point.x).get()?) }
        })
    }

    /// The line through two points, which is vertical if they are the same.
    pub fn through(p: Point, q: Point) -> Result<Line> {
        Line::with_slope(p, p.slope(q)?)
    }

    pub fn is_horizontal(self) -> bool {
        self.a.near_zero()
    }

    pub fn is_vertical(self) -> bool {
        self.b.near_zero()
    }

    pub fn slope(self) -> Result<f64> {
        match (self.is_horizontal(), self.is_vertical()) {
            (true, _) => Ok(0.0),
            (_, true) => Ok(f64::INFINITY),
            _ => (real(self.a) / -self.b).get(),
        }
    }

    fn normal_slope(self) -> Result<f64> {
        match (self.is_horizontal(), self.is_vertical()) {
            (true, _) => Ok(f64::INFINITY),
            (_, true) => Ok(0.0),
            _ => (real(self.b) / self.a).get(),
        }
    }

    pub fn contains(self, point: Point) -> Result<bool> {
        Ok((real(self.a) * point.x + real(self.b) * point.y + self.c).get()?.near_zero())
    }

    /// Where they cross. Parallel lines do not, even if they coincide.
    pub fn crossing(self, other: Line) -> Result<Option<Point>> {
        let (first, second) = if self.is_vertical() { (other, self) } else { (self, other) };
        if first.is_vertical() || second.a.near((real(first.a) * (real(second.b) / first.b)).get()?) {
            return Ok(None);
        }
        let x = (real(first.b) * second.c - real(second.b) * first.c)
            / (real(first.a) * second.b - real(second.a) * first.b);
        let point = Point::computed(x, -(x * first.a + first.c) / first.b)?;
        Ok(Some(Point { x: unsigned_zero(point.x), y: unsigned_zero(point.y) }))
    }

    /// The foot of the perpendicular from a point. Its distance is NaN if rounding or a NaN leaves none.
    pub fn nearest_to(self, point: Point) -> Result<Nearest> {
        Ok(match Line::with_slope(point, self.normal_slope()?)?.crossing(self)? {
            Some(foot) => Nearest { point: foot, distance: foot.distance(point)? },
            None => Nearest { point, distance: f64::NAN },
        })
    }

    fn is_perpendicular(self, other: Line) -> Result<bool> {
        Ok(if self.is_horizontal() {
            other.is_vertical()
        } else if other.is_horizontal() {
            self.is_vertical()
        } else if self.is_vertical() || other.is_vertical() {
            false
        } else {
            (real(self.a) * other.a / (real(self.b) * other.b)).get()?.near(-1.0)
        })
    }

    /// Whether their coefficients are in proportion. With a NaN among them, they must be identical.
    fn same(self, other: Line) -> Result<bool> {
        let pairs = [(self.a, other.a), (self.b, other.b), (self.c, other.c)];
        if pairs.iter().any(|(own, others)| own.is_nan() || others.is_nan()) {
            return Ok(pairs.iter().all(|&(own, others)| identical(own, others)));
        }
        let ratio = pairs.iter().find(|pair| !pair.1.near_zero()).map_or(real(1.0), |pair| real(pair.0) / pair.1);
        for (own, others) in pairs {
            if !own.near((ratio * others).get()?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn distance(self, other: Line) -> Result<f64> {
        if self.crossing(other)?.is_some() {
            return Ok(0.0);
        }
        let is_telling = |pair: &[f64; 2]| pair.iter().all(|coefficient| coefficient.apart(0.0));
        let pair = [[self.a, other.a], [self.b, other.b]].into_iter().find(is_telling);
        let ratio = pair.map_or(real(1.0), |[own, others]| real(own) / others);
        ((real(self.c) - ratio * other.c).abs() / magnitude(self.a, self.b)?).get()
    }
}

fn through_distinct(p: Point, q: Point) -> Result<Line> {
    if p.same(q) { Err(Error::invalid_parameter("a line needs two distinct points")) } else { Line::through(p, q) }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "line"(p: Point, q: Point) -> Line = through_distinct(p, q)?;
        "=" "line_eq"(l: Line, m: Line) -> bool = l.same(m)?;
        "?#" "line_intersect"(l: Line, m: Line) -> bool = l.crossing(m)?.is_some();
        "?||" "line_parallel isparallel"(l: Line, m: Line) -> bool = l.crossing(m)?.is_none();
        "?-|" "line_perp isperp"(l: Line, m: Line) -> bool = l.is_perpendicular(m)?;
        "?|" "line_vertical isvertical"(l: Line) -> bool = l.is_vertical();
        "?-" "line_horizontal ishorizontal"(l: Line) -> bool = l.is_horizontal();
        "#" "line_interpt"(l: Line, m: Line) -> Point = l.crossing(m)?;
        "<->" "line_distance"(l: Line, m: Line) -> f64 = l.distance(m)?;
        "<->" "dist_pl"(p: Point, l: Line) -> f64 = l.nearest_to(p)?.distance;
        "<->" "dist_lp"(l: Line, p: Point) -> f64 = l.nearest_to(p)?.distance;
        "##" "close_pl"(p: Point, l: Line) -> Point = l.nearest_to(p)?.defined();
        "<@" "on_pl"(p: Point, l: Line) -> bool = l.contains(p)?;
    }
}
