//! `lseg`: the part of a line between two points.

use cottle_types::{Builder, Result};

use super::line::Line;
use super::point::{Nearest, Point};
use super::real::Fuzzy;

#[derive(Clone, Copy, Debug)]
pub(super) struct Segment {
    pub start: Point,
    pub end: Point,
}

impl Segment {
    pub fn new(start: Point, end: Point) -> Segment {
        Segment { start, end }
    }

    pub fn length(self) -> Result<f64> {
        self.start.distance(self.end)
    }

    fn slope(self) -> Result<f64> {
        self.start.slope(self.end)
    }

    fn line(self) -> Result<Line> {
        Line::through(self.start, self.end)
    }

    fn same(self, other: Segment) -> bool {
        self.start.same(other.start) && self.end.same(other.end)
    }

    /// Whether going by way of the point is no detour.
    pub fn contains(self, point: Point) -> Result<bool> {
        Ok((point.distance(self.start)? + point.distance(self.end)?).near(self.length()?))
    }

    /// Where a line crosses it. Within the tolerance of an end, that is exactly the end.
    pub fn crossing_line(self, line: Line) -> Result<Option<Point>> {
        Ok(match self.line()?.crossing(line)? {
            Some(point) if self.contains(point)? => {
                [self.start, self.end].into_iter().find(|end| end.same(point)).or(Some(point))
            }
            _ => None,
        })
    }

    /// Where they cross. Parallel segments do not, even if they overlap.
    pub fn crossing(self, other: Segment) -> Result<Option<Point>> {
        Ok(match self.crossing_line(other.line()?)? {
            Some(point) if other.contains(point)? => Some(point),
            _ => None,
        })
    }

    fn nearest_to_line(self, line: Line) -> Result<Nearest> {
        if let Some(point) = self.crossing_line(line)? {
            return Ok(Nearest::meeting(point));
        }
        let start = Nearest { point: self.start, ..line.nearest_to(self.start)? };
        let end = Nearest { point: self.end, ..line.nearest_to(self.end)? };
        Ok(if start.distance < end.distance { start } else { end })
    }

    pub fn nearest_to(self, point: Point) -> Result<Nearest> {
        let perpendicular = Line::with_slope(point, self.start.normal_slope(self.end)?)?;
        let foot = self.nearest_to_line(perpendicular)?.point;
        Ok(Nearest { point: foot, distance: foot.distance(point)? })
    }

    /// Segments that do not cross come closest at an end of one of them.
    pub fn nearest_to_segment(self, other: Segment) -> Result<Nearest> {
        if let Some(point) = self.crossing(other)? {
            return Ok(Nearest::meeting(point));
        }
        Ok(self
            .nearest_to(other.start)?
            .or(self.nearest_to(other.end)?)
            .or(Nearest { point: self.start, ..other.nearest_to(self.start)? })
            .or(Nearest { point: self.end, ..other.nearest_to(self.end)? }))
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "lseg"(p: Point, q: Point) -> Segment = Segment::new(p, q);
        "@-@" "lseg_length length"(s: Segment) -> f64 = s.length()?;
        "@@" "lseg_center"(s: Segment) -> Point = s.start.midpoint(s.end)?;
        Explicit "point"(s: Segment) -> Point = s.start.midpoint(s.end)?;
        "=" "lseg_eq"(s: Segment, t: Segment) -> bool = s.same(t);
        "<>" "lseg_ne"(s: Segment, t: Segment) -> bool = !s.same(t);
        "<" "lseg_lt"(s: Segment, t: Segment) -> bool = s.length()?.below(t.length()?);
        "<=" "lseg_le"(s: Segment, t: Segment) -> bool = s.length()?.at_most(t.length()?);
        ">" "lseg_gt"(s: Segment, t: Segment) -> bool = s.length()?.above(t.length()?);
        ">=" "lseg_ge"(s: Segment, t: Segment) -> bool = s.length()?.at_least(t.length()?);
        "?|" "lseg_vertical isvertical"(s: Segment) -> bool = s.start.x.near(s.end.x);
        "?-" "lseg_horizontal ishorizontal"(s: Segment) -> bool = s.start.y.near(s.end.y);
        "?||" "lseg_parallel isparallel"(s: Segment, t: Segment) -> bool = s.slope()?.near(t.slope()?);
        "?-|" "lseg_perp isperp"(s: Segment, t: Segment) -> bool = s.slope()?.near(t.start.normal_slope(t.end)?);
        "?#" "lseg_intersect"(s: Segment, t: Segment) -> bool = s.crossing(t)?.is_some();
        "?#" "inter_sl"(s: Segment, l: Line) -> bool = s.crossing_line(l)?.is_some();
        "#" "lseg_interpt"(s: Segment, t: Segment) -> Point = s.crossing(t)?;
        "<@" "on_ps"(p: Point, s: Segment) -> bool = s.contains(p)?;
        "<@" "on_sl"(s: Segment, l: Line) -> bool = l.contains(s.start)? && l.contains(s.end)?;
        "<->" "lseg_distance"(s: Segment, t: Segment) -> f64 = s.nearest_to_segment(t)?.distance;
        "<->" "dist_ps"(p: Point, s: Segment) -> f64 = s.nearest_to(p)?.distance;
        "<->" "dist_sp"(s: Segment, p: Point) -> f64 = s.nearest_to(p)?.distance;
        "<->" "dist_sl"(s: Segment, l: Line) -> f64 = s.nearest_to_line(l)?.distance;
        "<->" "dist_ls"(l: Line, s: Segment) -> f64 = s.nearest_to_line(l)?.distance;
        "##" "close_ps"(p: Point, s: Segment) -> Point = s.nearest_to(p)?.defined();
        // Parallel shapes have no one nearest point.
        "##" "close_lseg"(s: Segment, t: Segment) -> Point =
            if s.slope()? == t.slope()? { None } else { t.nearest_to_segment(s)?.defined() };
        "##" "close_ls"(l: Line, s: Segment) -> Point =
            if s.slope()? == l.slope()? { None } else { s.nearest_to_line(l)?.defined() };
    }
}
