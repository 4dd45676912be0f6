//! `circle`. Circles compare by their areas.

use std::f64::consts::{PI, SQRT_2, TAU};

use cottle_types::{Builder, Error, Result, check_room, check_size, spend};

use super::STEP_COST;
use super::point::Point;
use super::polygon::Polygon;
use super::real::{Fuzzy, real};
use super::rectangle::Rectangle;

#[derive(Clone, Copy, Debug)]
pub(super) struct Circle {
    pub center: Point,
    pub radius: f64,
}

/// What is left of a distance after `reach` is taken from it, which is never less than nothing.
fn gap(distance: f64, reach: f64) -> Result<f64> {
    let gap = (real(distance) - reach).get()?;
    Ok(if gap < 0.0 { 0.0 } else { gap })
}

impl Circle {
    /// The circle through a box's corners.
    fn around(rectangle: Rectangle) -> Result<Circle> {
        let center = rectangle.center()?;
        Ok(Circle { center, radius: center.distance(rectangle.high)? })
    }

    /// The circle whose centre is the mean of a polygon's corners, and whose radius is their mean distance from that.
    fn resembling(polygon: &Polygon) -> Result<Circle> {
        let corners = polygon.corners();
        let count = corners.len() as f64;
        let sum = corners.iter().try_fold(Point { x: 0.0, y: 0.0 }, |sum, &corner| sum.plus(corner))?;
        let center = Point::computed(real(sum.x) / count, real(sum.y) / count)?;
        let distances = corners.iter().try_fold(0.0, |sum, corner| (real(sum) + corner.distance(center)?).get())?;
        Ok(Circle { center, radius: (real(distances) / count).get()? })
    }

    fn inscribed_square(self) -> Result<Rectangle> {
        let half_side = (real(self.radius) / SQRT_2).get()?;
        let offset = Point { x: half_side, y: half_side };
        Ok(Rectangle { high: self.center.plus(offset)?, low: self.center.minus(offset)? })
    }

    /// A regular polygon, clockwise from the leftmost point.
    fn inscribed_polygon(self, corners: i32) -> Result<Polygon> {
        if self.radius.near_zero() {
            return Err(Error::unsupported("making a polygon of a circle whose radius is zero"));
        }
        if corners < 2 {
            return Err(Error::invalid_parameter("a circle's polygon needs at least 2 points"));
        }
        let size = size_of::<Point>() * corners as usize;
        check_size(size)?;
        check_room(2 * size)?;
        let corner = |index: i32| {
            spend(STEP_COST)?;
            let angle = TAU / f64::from(corners) * f64::from(index);
            self.center.plus(Point::computed(-(real(self.radius) * angle.cos()), real(self.radius) * angle.sin())?)
        };
        Ok(Polygon::new((0..corners).map(corner).collect::<Result<_>>()?))
    }

    fn area(self) -> Result<f64> {
        (real(self.radius) * self.radius * PI).get()
    }

    fn left(self) -> Result<f64> {
        (real(self.center.x) - self.radius).get()
    }

    fn right(self) -> Result<f64> {
        (real(self.center.x) + self.radius).get()
    }

    fn bottom(self) -> Result<f64> {
        (real(self.center.y) - self.radius).get()
    }

    fn top(self) -> Result<f64> {
        (real(self.center.y) + self.radius).get()
    }

    fn same(self, other: Circle) -> bool {
        let both_nan = self.radius.is_nan() && other.radius.is_nan();
        (both_nan || self.radius.near(other.radius)) && self.center.same(other.center)
    }

    fn overlaps(self, other: Circle) -> Result<bool> {
        Ok(self.center.distance(other.center)?.at_most((real(self.radius) + other.radius).get()?))
    }

    fn contains(self, other: Circle) -> Result<bool> {
        Ok(self.center.distance(other.center)?.at_most((real(self.radius) - other.radius).get()?))
    }

    /// This test has no tolerance.
    fn holds(self, point: Point) -> Result<bool> {
        Ok(self.center.distance(point)? <= self.radius)
    }
}

pub(super) fn declare(b: &mut Builder) {
    functions! { b:
        "circle"(center: Point, radius: f64) -> Circle = Circle { center, radius };
        Explicit "circle"(r: Rectangle) -> Circle = Circle::around(r)?;
        Explicit "circle"(g: Polygon) -> Circle = Circle::resembling(&g)?;
        Explicit "point"(g: Polygon) -> Point = Circle::resembling(&g)?.center;
        "@@" "poly_center"(g: Polygon) -> Point = Circle::resembling(&g)?.center;
        Explicit "box"(c: Circle) -> Rectangle = c.inscribed_square()?;
        Explicit "polygon"(c: Circle) -> Polygon = c.inscribed_polygon(12)?;
        "polygon"(corners: i32, c: Circle) -> Polygon = c.inscribed_polygon(corners)?;
        Explicit "point"(c: Circle) -> Point = c.center;
        "@@" "circle_center center"(c: Circle) -> Point = c.center;
        "area"(c: Circle) -> f64 = c.area()?;
        "radius"(c: Circle) -> f64 = c.radius;
        "diameter"(c: Circle) -> f64 = (real(c.radius) * 2.0).get()?;
        "+" "circle_add_pt"(c: Circle, p: Point) -> Circle = Circle { center: c.center.plus(p)?, ..c };
        "-" "circle_sub_pt"(c: Circle, p: Point) -> Circle = Circle { center: c.center.minus(p)?, ..c };
        "*" "circle_mul_pt"(c: Circle, p: Point) -> Circle =
            Circle { center: c.center.times(p)?, radius: (real(c.radius) * p.magnitude()?).get()? };
        "/" "circle_div_pt"(c: Circle, p: Point) -> Circle =
            Circle { center: c.center.over(p)?, radius: (real(c.radius) / p.magnitude()?).get()? };

        "=" "circle_eq"(c: Circle, d: Circle) -> bool = c.area()?.near(d.area()?);
        "<>" "circle_ne"(c: Circle, d: Circle) -> bool = c.area()?.apart(d.area()?);
        "<" "circle_lt"(c: Circle, d: Circle) -> bool = c.area()?.below(d.area()?);
        "<=" "circle_le"(c: Circle, d: Circle) -> bool = c.area()?.at_most(d.area()?);
        ">" "circle_gt"(c: Circle, d: Circle) -> bool = c.area()?.above(d.area()?);
        ">=" "circle_ge"(c: Circle, d: Circle) -> bool = c.area()?.at_least(d.area()?);
        "~=" "circle_same"(c: Circle, d: Circle) -> bool = c.same(d);
        "&&" "circle_overlap"(c: Circle, d: Circle) -> bool = c.overlaps(d)?;
        "@>" "circle_contain"(c: Circle, d: Circle) -> bool = c.contains(d)?;
        "<@" "circle_contained"(c: Circle, d: Circle) -> bool = d.contains(c)?;
        "<<" "circle_left"(c: Circle, d: Circle) -> bool = c.right()?.below(d.left()?);
        "&<" "circle_overleft"(c: Circle, d: Circle) -> bool = c.right()?.at_most(d.right()?);
        ">>" "circle_right"(c: Circle, d: Circle) -> bool = c.left()?.above(d.right()?);
        "&>" "circle_overright"(c: Circle, d: Circle) -> bool = c.left()?.at_least(d.left()?);
        "<<|" "circle_below"(c: Circle, d: Circle) -> bool = c.top()?.below(d.bottom()?);
        "&<|" "circle_overbelow"(c: Circle, d: Circle) -> bool = c.top()?.at_most(d.top()?);
        "|>>" "circle_above"(c: Circle, d: Circle) -> bool = c.bottom()?.above(d.top()?);
        "|&>" "circle_overabove"(c: Circle, d: Circle) -> bool = c.bottom()?.at_least(d.bottom()?);

        "@>" "circle_contain_pt"(c: Circle, p: Point) -> bool = c.holds(p)?;
        "<@" "pt_contained_circle"(p: Point, c: Circle) -> bool = c.holds(p)?;
        "<->" "circle_distance"(c: Circle, d: Circle) -> f64 =
            gap(c.center.distance(d.center)?, (real(c.radius) + d.radius).get()?)?;
        "<->" "dist_pc"(p: Point, c: Circle) -> f64 = gap(p.distance(c.center)?, c.radius)?;
        "<->" "dist_cpoint"(c: Circle, p: Point) -> f64 = gap(p.distance(c.center)?, c.radius)?;
        "<->" "dist_cpoly"(c: Circle, g: Polygon) -> f64 = gap(g.distance_to(c.center)?, c.radius)?;
        "<->" "dist_polyc"(g: Polygon, c: Circle) -> f64 = gap(g.distance_to(c.center)?, c.radius)?;
    }
}
