//! `path`: points joined by segments. Paths compare by how many points they have.

use cottle_types::{Builder, Result, check_size, spend};

use super::point::Point;
use super::real::{Fuzzy, least, real};
use super::rectangle::Rectangle;
use super::segment::Segment;
use super::{STEP_COST, any};

#[derive(Clone, Debug)]
pub(super) struct Path {
    /// Whether the last point is joined to the first.
    pub is_closed: bool,
    /// There is at least one.
    pub points: Vec<Point>,
}

/// The least of the distances that `measure` gives, if there are any items.
pub(super) fn least_distance<T>(
    items: impl IntoIterator<Item = T>,
    measure: impl Fn(T) -> Result<f64>,
) -> Result<Option<f64>> {
    items.into_iter().try_fold(None, |shortest: Option<f64>, item| {
        spend(STEP_COST)?;
        Ok(Some(least(measure(item)?, shortest.unwrap_or(f64::NAN))))
    })
}

/// How an edge passes the origin: the half turns that it adds by crossing the positive x axis, or `None` if the origin
/// lies on it. An end on the axis counts for half a crossing.
fn winding(from: Point, to: Point) -> Result<Option<i64>> {
    if to.y.near_zero() {
        let stays_on_one_side = if to.x.above(0.0) { from.x.above(0.0) } else { from.x.below(0.0) };
        return Ok(match (to.x.near_zero(), from.y.near_zero()) {
            (true, _) => None,
            (_, true) => stays_on_one_side.then_some(0),
            _ if !to.x.above(0.0) => Some(0),
            _ => Some(if from.y.below(0.0) { 1 } else { -1 }),
        });
    }
    let direction = if to.y.above(0.0) { 1 } else { -1 };
    let is_onward = |value: f64| if direction > 0 { value.above(0.0) } else { value.below(0.0) };
    Ok(if from.y.near_zero() {
        Some(if from.x.below(0.0) { 0 } else { direction })
    } else if is_onward(from.y) || (to.x.below(0.0) && from.x.at_most(0.0)) {
        Some(0)
    } else if to.x.at_least(0.0) && from.x.above(0.0) {
        Some(2 * direction)
    } else {
        let side = ((real(to.x) - from.x) * to.y - (real(to.y) - from.y) * to.x).get()?;
        (!side.near_zero()).then_some(if is_onward(side) { 0 } else { 2 * direction })
    })
}

impl Path {
    /// The segment that ends at a point. That of the first starts at the last.
    pub fn edge_to(&self, index: usize) -> Segment {
        Segment::new(self.points[index.checked_sub(1).unwrap_or(self.points.len() - 1)], self.points[index])
    }

    /// Its segments, starting with the one that closes it, if it is closed.
    pub fn edges(&self) -> impl Iterator<Item = Segment> + Clone {
        (usize::from(!self.is_closed)..self.points.len()).map(|index| self.edge_to(index))
    }

    /// Each point with the next, and lastly with the first.
    fn circuit(&self) -> impl Iterator<Item = Segment> {
        (1..self.points.len()).chain([0]).map(|index| self.edge_to(index))
    }

    fn edge_pairs(&self, other: &Path) -> impl Iterator<Item = (Segment, Segment)> {
        self.edges().flat_map(move |own| other.edges().map(move |others| (own, others)))
    }

    /// The smallest box that holds it.
    pub fn bounds(&self) -> Rectangle {
        self.points.iter().fold(Rectangle::at(self.points[0]), |bounds, &point| Rectangle::at(point).union(bounds))
    }

    /// Whether a point lies on its circuit, or that winds round the point.
    pub fn surrounds(&self, point: Point) -> Result<bool> {
        let mut total = 0;
        for edge in self.circuit() {
            spend(STEP_COST)?;
            match winding(edge.start.minus(point)?, edge.end.minus(point)?)? {
                Some(turns) => total += turns,
                None => return Ok(true),
            }
        }
        Ok(total != 0)
    }

    /// A closed path holds the points inside it too.
    fn holds(&self, point: Point) -> Result<bool> {
        if self.is_closed {
            return self.surrounds(point);
        }
        any(self.edges(), |edge| {
            let detour = (real(point.distance(edge.start)?) + point.distance(edge.end)?).get()?;
            Ok(detour.near(edge.length()?))
        })
    }

    /// Whether an edge of one crosses an edge of the other.
    pub fn crosses(&self, other: &Path) -> Result<bool> {
        any(self.edge_pairs(other), |(own, others)| Ok(own.crossing(others)?.is_some()))
    }

    /// The distance between their edges. An open path of one point has none.
    pub fn distance(&self, other: &Path) -> Result<Option<f64>> {
        least_distance(self.edge_pairs(other), |(own, others)| Ok(own.nearest_to_segment(others)?.distance))
    }

    fn distance_to(&self, point: Point) -> Result<f64> {
        Ok(least_distance(self.edges(), |edge| Ok(edge.nearest_to(point)?.distance))?.unwrap_or(0.0))
    }

    fn length(&self) -> Result<f64> {
        self.edges().try_fold(0.0, |length, edge| (real(length) + edge.length()?).get())
    }

    /// By the shoelace formula.
    fn area(&self) -> Result<f64> {
        let add = |sum, Segment { start, end }| sum + real(start.x) * end.y - real(start.y) * end.x;
        (self.circuit().fold(real(0.0), add).abs() / 2.0).get()
    }

    /// Only open paths can be joined.
    fn followed_by(mut self, other: Path) -> Result<Option<Path>> {
        if self.is_closed || other.is_closed {
            return Ok(None);
        }
        check_size(size_of::<Point>() * (self.points.len() + other.points.len()))?;
        self.points.extend(other.points);
        Ok(Some(self))
    }

    fn transformed(mut self, operation: fn(Point, Point) -> Result<Point>, operand: Point) -> Result<Path> {
        for point in &mut self.points {
            spend(STEP_COST)?;
            *point = operation(*point, operand)?;
        }
        Ok(self)
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "isclosed"(path: Path) -> bool = path.is_closed;
        "isopen"(path: Path) -> bool = !path.is_closed;
        "pclose"(path: Path) -> Path = Path { is_closed: true, ..path };
        "popen"(path: Path) -> Path = Path { is_closed: false, ..path };
        "#" "path_npoints npoints"(path: Path) -> i32 = path.points.len();
        "@-@" "path_length length"(path: Path) -> f64 = path.length()?;
        "area"(path: Path) -> f64 = if path.is_closed { Some(path.area()?) } else { None };
        "=" "path_n_eq"(path: Path, other: Path) -> bool = path.points.len() == other.points.len();
        "<" "path_n_lt"(path: Path, other: Path) -> bool = path.points.len() < other.points.len();
        "<=" "path_n_le"(path: Path, other: Path) -> bool = path.points.len() <= other.points.len();
        ">" "path_n_gt"(path: Path, other: Path) -> bool = path.points.len() > other.points.len();
        ">=" "path_n_ge"(path: Path, other: Path) -> bool = path.points.len() >= other.points.len();
        "?#" "path_inter"(path: Path, other: Path) -> bool =
            path.bounds().overlaps(other.bounds()) && path.crosses(&other)?;
        "<@" "on_ppath"(p: Point, path: Path) -> bool = path.holds(p)?;
        "@>" "path_contain_pt"(path: Path, p: Point) -> bool = path.holds(p)?;
        "<->" "path_distance"(path: Path, other: Path) -> f64 = path.distance(&other)?;
        "<->" "dist_ppath"(p: Point, path: Path) -> f64 = path.distance_to(p)?;
        "<->" "dist_pathp"(path: Path, p: Point) -> f64 = path.distance_to(p)?;
        "+" "path_add"(path: Path, other: Path) -> Path = path.followed_by(other)?;
        "+" "path_add_pt"(path: Path, p: Point) -> Path = path.transformed(Point::plus, p)?;
        "-" "path_sub_pt"(path: Path, p: Point) -> Path = path.transformed(Point::minus, p)?;
        "*" "path_mul_pt"(path: Path, p: Point) -> Path = path.transformed(Point::times, p)?;
        "/" "path_div_pt"(path: Path, p: Point) -> Path = path.transformed(Point::over, p)?;
    }
}
