//! `point`. Points multiply and divide as complex numbers do.

use cottle_types::{Builder, Result};

use super::real::{Fuzzy, Real, identical, magnitude, precedes, real};

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub x: f64,
    pub y: f64,
}

/// The point of one shape that lies nearest to another, and how far from that it is.
#[derive(Clone, Copy)]
pub(super) struct Nearest {
    pub point: Point,
    pub distance: f64,
}

impl Nearest {
    /// For shapes that meet at `point`.
    pub fn meeting(point: Point) -> Nearest {
        Nearest { point, distance: 0.0 }
    }

    /// This one, unless the other is nearer.
    pub fn or(self, other: Nearest) -> Nearest {
        if precedes(other.distance, self.distance) { other } else { self }
    }

    /// The point, unless the distance is undefined.
    pub fn defined(self) -> Option<Point> {
        (!self.distance.is_nan()).then_some(self.point)
    }
}

impl Point {
    /// The point whose coordinates two formulas give.
    pub fn computed(x: Real, y: Real) -> Result<Point> {
        Ok(Point { x: x.get()?, y: y.get()? })
    }

    /// Whether they are in the same place. If a coordinate is NaN, there is no tolerance.
    pub fn same(self, other: Point) -> bool {
        let has_nan = [self.x, self.y, other.x, other.y].into_iter().any(f64::is_nan);
        let equal = if has_nan { identical } else { f64::near };
        equal(self.x, other.x) && equal(self.y, other.y)
    }

    pub fn distance(self, other: Point) -> Result<f64> {
        self.minus(other)?.magnitude()
    }

    /// Its distance from the origin.
    pub fn magnitude(self) -> Result<f64> {
        magnitude(self.x, self.y)
    }

    pub fn midpoint(self, other: Point) -> Result<Point> {
        Point::computed((real(self.x) + other.x) / 2.0, (real(self.y) + other.y) / 2.0)
    }

    /// The slope of the line through both, which is infinite if that is vertical.
    pub fn slope(self, other: Point) -> Result<f64> {
        match (self.x.near(other.x), self.y.near(other.y)) {
            (true, _) => Ok(f64::INFINITY),
            (_, true) => Ok(0.0),
            _ => ((real(self.y) - other.y) / (real(self.x) - other.x)).get(),
        }
    }

    /// The slope at right angles to that.
    pub fn normal_slope(self, other: Point) -> Result<f64> {
        match (self.x.near(other.x), self.y.near(other.y)) {
            (true, _) => Ok(0.0),
            (_, true) => Ok(f64::INFINITY),
            _ => ((real(self.x) - other.x) / (real(other.y) - self.y)).get(),
        }
    }

    pub fn plus(self, other: Point) -> Result<Point> {
        Point::computed(real(self.x) + other.x, real(self.y) + other.y)
    }

    pub fn minus(self, other: Point) -> Result<Point> {
        Point::computed(real(self.x) - other.x, real(self.y) - other.y)
    }

    pub fn times(self, other: Point) -> Result<Point> {
        let (x, y) = (real(self.x), real(self.y));
        Point::computed(x * other.x - y * other.y, x * other.y + y * other.x)
    }

    pub fn over(self, other: Point) -> Result<Point> {
        let (x, y) = (real(self.x), real(self.y));
        let square = (real(other.x) * other.x + real(other.y) * other.y).get()?;
        Point::computed((x * other.x + y * other.y) / square, (y * other.x - x * other.y) / square)
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "point"(x: f64, y: f64) -> Point = Point { x, y };
        "<<" "point_left"(p: Point, q: Point) -> bool = p.x.below(q.x);
        ">>" "point_right"(p: Point, q: Point) -> bool = p.x.above(q.x);
        "<<| <^" "point_below"(p: Point, q: Point) -> bool = p.y.below(q.y);
        "|>> >^" "point_above"(p: Point, q: Point) -> bool = p.y.above(q.y);
        "?|" "point_vert isvertical"(p: Point, q: Point) -> bool = p.x.near(q.x);
        "?-" "point_horiz ishorizontal"(p: Point, q: Point) -> bool = p.y.near(q.y);
        "~=" "point_eq"(p: Point, q: Point) -> bool = p.same(q);
        "<>" "point_ne"(p: Point, q: Point) -> bool = !p.same(q);
        "<->" "point_distance"(p: Point, q: Point) -> f64 = p.distance(q)?;
        "slope"(p: Point, q: Point) -> f64 = p.slope(q)?;
        "+" "point_add"(p: Point, q: Point) -> Point = p.plus(q)?;
        "-" "point_sub"(p: Point, q: Point) -> Point = p.minus(q)?;
        "*" "point_mul"(p: Point, q: Point) -> Point = p.times(q)?;
        "/" "point_div"(p: Point, q: Point) -> Point = p.over(q)?;
    }
}
