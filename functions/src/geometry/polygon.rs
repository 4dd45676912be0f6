//! `polygon`: a closed path with all that it surrounds.

use cottle_types::{Builder, Error, Result, check_stack, spend};

use super::path::{Path, least_distance};
use super::point::Point;
use super::rectangle::Rectangle;
use super::segment::Segment;
use super::{STEP_COST, any};

#[derive(Clone, Debug)]
pub(super) struct Polygon {
    /// It is closed.
    pub outline: Path,
}

impl Polygon {
    /// There must be at least one corner.
    pub fn new(corners: Vec<Point>) -> Polygon {
        Polygon { outline: Path { is_closed: true, points: corners } }
    }

    pub fn corners(&self) -> &[Point] {
        &self.outline.points
    }

    fn bounds(&self) -> Rectangle {
        self.outline.bounds()
    }

    /// Whether they have the same corners, from any start and in either direction.
    fn same(&self, other: &Polygon) -> Result<bool> {
        let (own, others) = (self.corners(), other.corners());
        let count = own.len();
        let agree = |start: usize, step: usize| {
            Ok(!any(0..count, |index| Ok(!own[index].same(others[(start + index * step) % count])))?)
        };
        Ok(count == others.len() && any(0..count, |start| any([1, count - 1], |step| agree(start, step)))?)
    }

    fn overlaps(&self, other: &Polygon) -> Result<bool> {
        Ok(self.bounds().overlaps(other.bounds())
            && (self.outline.crosses(&other.outline)?
                || other.outline.surrounds(self.corners()[0])?
                || self.outline.surrounds(other.corners()[0])?))
    }

    fn contains(&self, other: &Polygon) -> Result<bool> {
        Ok(self.bounds().contains(other.bounds()) && !any(other.outline.edges(), |edge| Ok(!self.covers(edge, 0)?))?)
    }

    /// Whether all of a segment is inside, given that the edges before `first_edge` do not cut it.
    ///
    /// Each edge that cuts the segment splits it, and a piece that none cuts is inside if its middle is.
    fn covers(&self, segment: Segment, first_edge: usize) -> Result<bool> {
        check_stack()?;
        let Segment { start, end } = segment;
        let mut is_split = false;
        for index in first_edge..self.corners().len() {
            spend(STEP_COST)?;
            let edge = self.outline.edge_to(index);
            let may_be_inside = match (edge.contains(start)?, edge.contains(end)?) {
                (true, true) => return Ok(true),
                (true, false) => self.covers_beyond(segment, index)?,
                (false, true) => self.covers_beyond(Segment::new(end, start), index)?,
                (false, false) => match segment.crossing(edge)? {
                    Some(cut) => {
                        is_split = true;
                        self.covers(Segment::new(start, cut), index + 1)?
                            && self.covers(Segment::new(end, cut), index + 1)?
                    }
                    None => true,
                },
            };
            if !may_be_inside {
                return Ok(false);
            }
        }
        Ok(is_split || self.outline.surrounds(start.midpoint(end)?)?)
    }

    /// For a segment that starts on an edge: if it runs along that and past a corner, whether the rest is inside.
    fn covers_beyond(&self, segment: Segment, index: usize) -> Result<bool> {
        let edge = self.outline.edge_to(index);
        let corners: &[Point] = match (segment.start.same(edge.start), segment.start.same(edge.end)) {
            (true, _) => &[edge.end],
            (_, true) => &[edge.start],
            _ => &[edge.start, edge.end],
        };
        for &corner in corners {
            if segment.contains(corner)? {
                return self.covers(Segment::new(segment.end, corner), index + 1);
            }
        }
        Ok(true)
    }

    fn distance(&self, other: &Polygon) -> Result<Option<f64>> {
        if self.overlaps(other)? { Ok(Some(0.0)) } else { self.outline.distance(&other.outline) }
    }

    pub fn distance_to(&self, point: Point) -> Result<f64> {
        if self.outline.surrounds(point)? {
            return Ok(0.0);
        }
        // The closing edge is measured from the first corner, so that it rounds as in PostgreSQL.
        let closing = self.outline.edge_to(0);
        let edges = [Segment::new(closing.end, closing.start)].into_iter().chain(self.outline.edges().skip(1));
        Ok(least_distance(edges, |edge| Ok(edge.nearest_to(point)?.distance))?.unwrap_or(0.0))
    }
}

fn of_path(outline: Path) -> Result<Polygon> {
    match outline.is_closed {
        true => Ok(Polygon { outline }),
        false => Err(Error::invalid_parameter("only a closed path can become a polygon")),
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        Assignment "polygon"(path: Path) -> Polygon = of_path(path)?;
        Assignment "polygon"(r: Rectangle) -> Polygon =
            Polygon::new(vec![r.low, r.upper_left(), r.high, r.lower_right()]);
        Assignment "path"(g: Polygon) -> Path = g.outline;
        Explicit "box"(g: Polygon) -> Rectangle = g.bounds();
        "#" "poly_npoints npoints"(g: Polygon) -> i32 = g.corners().len();
        "~=" "poly_same"(g: Polygon, h: Polygon) -> bool = g.same(&h)?;
        "&&" "poly_overlap"(g: Polygon, h: Polygon) -> bool = g.overlaps(&h)?;
        "@>" "poly_contain"(g: Polygon, h: Polygon) -> bool = g.contains(&h)?;
        "<@" "poly_contained"(g: Polygon, h: Polygon) -> bool = h.contains(&g)?;
        "@>" "poly_contain_pt"(g: Polygon, p: Point) -> bool = g.outline.surrounds(p)?;
        "<@" "pt_contained_poly"(p: Point, g: Polygon) -> bool = g.outline.surrounds(p)?;
        "<->" "poly_distance"(g: Polygon, h: Polygon) -> f64 = g.distance(&h)?;
        "<->" "dist_ppoly"(p: Point, g: Polygon) -> f64 = g.distance_to(p)?;
        "<->" "dist_polyp"(g: Polygon, p: Point) -> f64 = g.distance_to(p)?;

        // Unlike those of boxes, these have no tolerance.
        "<<" "poly_left"(g: Polygon, h: Polygon) -> bool = g.bounds().high.x < h.bounds().low.x;
        "&<" "poly_overleft"(g: Polygon, h: Polygon) -> bool = g.bounds().high.x <= h.bounds().high.x;
        ">>" "poly_right"(g: Polygon, h: Polygon) -> bool = g.bounds().low.x > h.bounds().high.x;
        "&>" "poly_overright"(g: Polygon, h: Polygon) -> bool = g.bounds().low.x >= h.bounds().low.x;
        "<<|" "poly_below"(g: Polygon, h: Polygon) -> bool = g.bounds().high.y < h.bounds().low.y;
        "&<|" "poly_overbelow"(g: Polygon, h: Polygon) -> bool = g.bounds().high.y <= h.bounds().high.y;
        "|>>" "poly_above"(g: Polygon, h: Polygon) -> bool = g.bounds().low.y > h.bounds().high.y;
        "|&>" "poly_overabove"(g: Polygon, h: Polygon) -> bool = g.bounds().low.y >= h.bounds().low.y;
    }
}
