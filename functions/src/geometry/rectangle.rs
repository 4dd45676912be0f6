//! `box`: a rectangle whose sides are parallel to the axes. Boxes compare by their areas.

use cottle_types::{Builder, Result};

use super::any;
use super::line::Line;
use super::point::{Nearest, Point};
use super::real::{Fuzzy, greatest, least, precedes, real};
use super::segment::Segment;

#[derive(Clone, Copy, Debug)]
pub(super) struct Rectangle {
    /// The upper right corner.
    pub high: Point,
    /// The lower left corner.
    pub low: Point,
}

/// The point that has what `choose` picks of each coordinate.
fn corner(p: Point, q: Point, choose: fn(f64, f64) -> f64) -> Point {
    Point { x: choose(p.x, q.x), y: choose(p.y, q.y) }
}

impl Rectangle {
    /// The box that has these opposite corners. Where their coordinates tie, the upper corner has those of `p`.
    pub fn between(p: Point, q: Point) -> Rectangle {
        let sorted = |a: f64, b: f64| if precedes(a, b) { (b, a) } else { (a, b) };
        let (right, left) = sorted(p.x, q.x);
        let (top, bottom) = sorted(p.y, q.y);
        Rectangle { high: Point { x: right, y: top }, low: Point { x: left, y: bottom } }
    }

    /// The box that holds only this point.
    pub fn at(point: Point) -> Rectangle {
        Rectangle { high: point, low: point }
    }

    /// The smallest box that holds both.
    pub fn union(self, other: Rectangle) -> Rectangle {
        Rectangle { high: corner(self.high, other.high, greatest), low: corner(self.low, other.low, least) }
    }

    fn intersection(self, other: Rectangle) -> Option<Rectangle> {
        let common =
            Rectangle { high: corner(self.high, other.high, least), low: corner(self.low, other.low, greatest) };
        self.overlaps(other).then_some(common)
    }

    pub fn upper_left(self) -> Point {
        Point { x: self.low.x, y: self.high.y }
    }

    pub fn lower_right(self) -> Point {
        Point { x: self.high.x, y: self.low.y }
    }

    pub fn center(self) -> Result<Point> {
        self.high.midpoint(self.low)
    }

    fn width(self) -> Result<f64> {
        (real(self.high.x) - self.low.x).get()
    }

    fn height(self) -> Result<f64> {
        (real(self.high.y) - self.low.y).get()
    }

    fn area(self) -> Result<f64> {
        (real(self.width()?) * self.height()?).get()
    }

    pub fn overlaps(self, other: Rectangle) -> bool {
        let reaches = |high: Point, low: Point| low.x.at_most(high.x) && low.y.at_most(high.y);
        reaches(self.high, other.low) && reaches(other.high, self.low)
    }

    pub fn contains(self, other: Rectangle) -> bool {
        let is_within = |low: Point, high: Point| low.x.at_most(high.x) && low.y.at_most(high.y);
        is_within(other.high, self.high) && is_within(self.low, other.low)
    }

    /// This test has no tolerance.
    fn holds(self, point: Point) -> bool {
        (self.low.x..=self.high.x).contains(&point.x) && (self.low.y..=self.high.y).contains(&point.y)
    }

    /// The left, top, bottom and right sides. Of two that are equally near to something, the earlier counts.
    fn sides(self) -> [Segment; 4] {
        [
            Segment::new(self.low, self.upper_left()),
            Segment::new(self.high, self.upper_left()),
            Segment::new(self.low, self.lower_right()),
            Segment::new(self.high, self.lower_right()),
        ]
    }

    fn nearest_on_sides(self, on_side: impl Fn(Segment) -> Result<Nearest>) -> Result<Nearest> {
        let [first, others @ ..] = self.sides();
        others.into_iter().try_fold(on_side(first)?, |nearest, side| Ok(nearest.or(on_side(side)?)))
    }

    fn nearest_to(self, point: Point) -> Result<Nearest> {
        if self.holds(point) {
            Ok(Nearest::meeting(point))
        } else {
            self.nearest_on_sides(|side| side.nearest_to(point))
        }
    }

    fn meets_segment(self, segment: Segment) -> Result<bool> {
        Ok(Rectangle::between(segment.start, segment.end).overlaps(self)
            && (self.holds(segment.start)
                || self.holds(segment.end)
                || any(self.sides(), |side| Ok(side.crossing(segment)?.is_some()))?))
    }

    fn meets_line(self, line: Line) -> Result<bool> {
        let [left, top, bottom, right] = self.sides();
        any([left, top, right, bottom], |side| Ok(side.crossing_line(line)?.is_some()))
    }

    fn distance_to_segment(self, segment: Segment) -> Result<f64> {
        match self.meets_segment(segment)? {
            true => Ok(0.0),
            false => Ok(self.nearest_on_sides(|side| side.nearest_to_segment(segment))?.distance),
        }
    }

    /// For a segment that meets the box, this is the segment's point that is nearest to the centre.
    fn nearest_to_segment(self, segment: Segment) -> Result<Nearest> {
        match self.meets_segment(segment)? {
            true => Ok(Nearest::meeting(segment.nearest_to(self.center()?)?.point)),
            false => self.nearest_on_sides(|side| side.nearest_to_segment(segment)),
        }
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "box"(p: Point, q: Point) -> Rectangle = Rectangle::between(q, p);
        Assignment "box"(p: Point) -> Rectangle = Rectangle::at(p);
        "bound_box"(r: Rectangle, s: Rectangle) -> Rectangle = r.union(s);
        "#" "box_intersect"(r: Rectangle, s: Rectangle) -> Rectangle = r.intersection(s);
        "@@" "box_center center"(r: Rectangle) -> Point = r.center()?;
        Explicit "point"(r: Rectangle) -> Point = r.center()?;
        Explicit "lseg diagonal"(r: Rectangle) -> Segment = Segment::new(r.high, r.low);
        "area"(r: Rectangle) -> f64 = r.area()?;
        "width"(r: Rectangle) -> f64 = r.width()?;
        "height"(r: Rectangle) -> f64 = r.height()?;
        "+" "box_add"(r: Rectangle, p: Point) -> Rectangle = Rectangle { high: r.high.plus(p)?, low: r.low.plus(p)? };
        "-" "box_sub"(r: Rectangle, p: Point) -> Rectangle = Rectangle { high: r.high.minus(p)?, low: r.low.minus(p)? };
        "*" "box_mul"(r: Rectangle, p: Point) -> Rectangle = Rectangle::between(r.low.times(p)?, r.high.times(p)?);
        "/" "box_div"(r: Rectangle, p: Point) -> Rectangle = Rectangle::between(r.low.over(p)?, r.high.over(p)?);

        "=" "box_eq"(r: Rectangle, s: Rectangle) -> bool = r.area()?.near(s.area()?);
        "<" "box_lt"(r: Rectangle, s: Rectangle) -> bool = r.area()?.below(s.area()?);
        "<=" "box_le"(r: Rectangle, s: Rectangle) -> bool = r.area()?.at_most(s.area()?);
        ">" "box_gt"(r: Rectangle, s: Rectangle) -> bool = r.area()?.above(s.area()?);
        ">=" "box_ge"(r: Rectangle, s: Rectangle) -> bool = r.area()?.at_least(s.area()?);
        "~=" "box_same"(r: Rectangle, s: Rectangle) -> bool = r.high.same(s.high) && r.low.same(s.low);
        "&& ?#" "box_overlap"(r: Rectangle, s: Rectangle) -> bool = r.overlaps(s);
        "@>" "box_contain"(r: Rectangle, s: Rectangle) -> bool = r.contains(s);
        "<@" "box_contained"(r: Rectangle, s: Rectangle) -> bool = s.contains(r);
        "<<" "box_left"(r: Rectangle, s: Rectangle) -> bool = r.high.x.below(s.low.x);
        "&<" "box_overleft"(r: Rectangle, s: Rectangle) -> bool = r.high.x.at_most(s.high.x);
        ">>" "box_right"(r: Rectangle, s: Rectangle) -> bool = r.low.x.above(s.high.x);
        "&>" "box_overright"(r: Rectangle, s: Rectangle) -> bool = r.low.x.at_least(s.low.x);
        "<<|" "box_below"(r: Rectangle, s: Rectangle) -> bool = r.high.y.below(s.low.y);
        "&<|" "box_overbelow"(r: Rectangle, s: Rectangle) -> bool = r.high.y.at_most(s.high.y);
        "|>>" "box_above"(r: Rectangle, s: Rectangle) -> bool = r.low.y.above(s.high.y);
        "|&>" "box_overabove"(r: Rectangle, s: Rectangle) -> bool = r.low.y.at_least(s.low.y);
        "<^" "box_below_eq"(r: Rectangle, s: Rectangle) -> bool = r.high.y.at_most(s.low.y);
        ">^" "box_above_eq"(r: Rectangle, s: Rectangle) -> bool = r.low.y.at_least(s.high.y);

        "@>" "box_contain_pt"(r: Rectangle, p: Point) -> bool = r.holds(p);
        "<@" "on_pb"(p: Point, r: Rectangle) -> bool = r.holds(p);
        "<@" "on_sb"(s: Segment, r: Rectangle) -> bool = r.holds(s.start) && r.holds(s.end);
        "?#" "inter_sb"(s: Segment, r: Rectangle) -> bool = r.meets_segment(s)?;
        "?#" "inter_lb"(l: Line, r: Rectangle) -> bool = r.meets_line(l)?;
        "<->" "box_distance"(r: Rectangle, s: Rectangle) -> f64 = r.center()?.distance(s.center()?)?;
        "<->" "dist_pb"(p: Point, r: Rectangle) -> f64 = r.nearest_to(p)?.distance;
        "<->" "dist_bp"(r: Rectangle, p: Point) -> f64 = r.nearest_to(p)?.distance;
        "<->" "dist_sb"(s: Segment, r: Rectangle) -> f64 = r.distance_to_segment(s)?;
        "<->" "dist_bs"(r: Rectangle, s: Segment) -> f64 = r.distance_to_segment(s)?;
        "##" "close_pb"(p: Point, r: Rectangle) -> Point = r.nearest_to(p)?.defined();
        "##" "close_sb"(s: Segment, r: Rectangle) -> Point = r.nearest_to_segment(s)?.defined();
    }
}
