//! The stored and binary forms of shapes.
//!
//! A shape is stored as its coordinates, each a big-endian `f64`, in the order in which its text gives them. A path has
//! one byte before them, which is 1 if it is closed. The binary forms are the same, except that a path's and a
//! polygon's have the number of points before the points.

use cottle_types::forms::Reader;
use cottle_types::{Column, Kind, Oid, Output, Result, Row, Type, bail};

use super::circle::Circle;
use super::line::Line;
use super::path::Path;
use super::point::Point;
use super::polygon::Polygon;
use super::rectangle::Rectangle;
use super::segment::Segment;

/// A Rust type that stands for an SQL type in the signatures of geometric functions.
pub(super) trait Typed {
    const TYPE: Type;
}

/// One that can be an argument.
pub(super) trait Argument: Typed {
    fn of(row: &Row<'_>, index: usize) -> Self;
}

impl Typed for bool {
    const TYPE: Type = Type::BOOL;
}

impl Typed for i32 {
    const TYPE: Type = Type::INT4;
}

impl Argument for i32 {
    fn of(row: &Row<'_>, index: usize) -> i32 {
        row.int(index) as i32
    }
}

impl Typed for f64 {
    const TYPE: Type = Type::FLOAT8;
}

impl Argument for f64 {
    fn of(row: &Row<'_>, index: usize) -> f64 {
        row.float(index)
    }
}

/// A value of one of the geometric types.
pub(super) trait Shape: Argument + Output + Sized {
    /// Reads the stored form, which is trusted to be valid.
    fn load(bytes: &[u8]) -> Self;

    fn store(&self, out: &mut Vec<u8>);

    /// Reads and checks the binary form that a client sent.
    fn receive(reader: &mut Reader<'_>) -> Result<Self>;

    fn send(&self, out: &mut Vec<u8>) {
        self.store(out);
    }
}

macro_rules! shapes {
    ($($shape:ident = $ty:expr;)*) => {$(
        impl Typed for $shape {
            const TYPE: Type = $ty;
        }

        impl Argument for $shape {
            fn of(row: &Row<'_>, index: usize) -> Self {
                Self::load(row.bytes(index))
            }
        }

        impl Output for $shape {
            fn push_to(self, out: &mut Column) -> Result<()> {
                out.push_with(|bytes| {
                    self.store(bytes);
                    Ok(())
                })
            }
        }
    )*};
}

shapes! {
    Point = Type::POINT;
    Segment = Type::LSEG;
    Rectangle = Type::BOX;
    Line = Type::LINE;
    Path = Type::new(Oid(602), Kind::DeclaredBytes(68));
    Polygon = Type::new(Oid(604), Kind::DeclaredBytes(69));
    Circle = Type::new(Oid(718), Kind::DeclaredBytes(70));
}

/// The bytes that a stored coordinate takes.
pub(super) const NUMBER_SIZE: usize = 8;
/// The bytes that a stored point takes.
pub(super) const POINT_SIZE: usize = 2 * NUMBER_SIZE;

/// The first `N` coordinates.
pub(super) fn load_numbers<const N: usize>(bytes: &[u8]) -> [f64; N] {
    std::array::from_fn(|index| f64::from_be_bytes(bytes.as_chunks().0[index]))
}

fn store_numbers(numbers: &[f64], out: &mut Vec<u8>) {
    numbers.iter().for_each(|number| out.extend(number.to_be_bytes()));
}

fn load_points(bytes: &[u8]) -> Vec<Point> {
    bytes.as_chunks::<POINT_SIZE>().0.iter().map(|point| Point::load(point)).collect()
}

fn store_points(points: &[Point], out: &mut Vec<u8>) {
    points.iter().for_each(|point| point.store(out));
}

fn receive_points(reader: &mut Reader<'_>) -> Result<Vec<Point>> {
    match reader.int32()? {
        count @ 1..0x07ff_fffe => Ok(load_points(reader.take(count as usize * POINT_SIZE)?)),
        count => bail!(INVALID_BINARY_REPRESENTATION, "a shape cannot have {count} points"),
    }
}

fn send_points(points: &[Point], out: &mut Vec<u8>) {
    out.extend((points.len() as u32).to_be_bytes());
    store_points(points, out);
}

impl Shape for Point {
    fn load(bytes: &[u8]) -> Point {
        let [x, y] = load_numbers(bytes);
        Point { x, y }
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_numbers(&[self.x, self.y], out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Point> {
        reader.take(POINT_SIZE).map(Point::load)
    }
}

impl Shape for Segment {
    fn load(bytes: &[u8]) -> Segment {
        Segment::new(Point::load(bytes), Point::load(&bytes[POINT_SIZE..]))
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_points(&[self.start, self.end], out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Segment> {
        reader.take(2 * POINT_SIZE).map(Segment::load)
    }
}

impl Shape for Rectangle {
    fn load(bytes: &[u8]) -> Rectangle {
        Rectangle { high: Point::load(bytes), low: Point::load(&bytes[POINT_SIZE..]) }
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_points(&[self.high, self.low], out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Rectangle> {
        Ok(Rectangle::between(Point::receive(reader)?, Point::receive(reader)?))
    }
}

impl Shape for Line {
    fn load(bytes: &[u8]) -> Line {
        let [a, b, c] = load_numbers(bytes);
        Line { a, b, c }
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_numbers(&[self.a, self.b, self.c], out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Line> {
        let line = Line::load(reader.take(3 * NUMBER_SIZE)?);
        if line.is_horizontal() && line.is_vertical() {
            bail!(INVALID_BINARY_REPRESENTATION, "a line's first two coefficients cannot both be zero");
        }
        Ok(line)
    }
}

impl Shape for Path {
    fn load(bytes: &[u8]) -> Path {
        Path { is_closed: bytes[0] != 0, points: load_points(&bytes[1..]) }
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.push(self.is_closed.into());
        store_points(&self.points, out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Path> {
        Ok(Path { is_closed: reader.array()? != [0], points: receive_points(reader)? })
    }

    fn send(&self, out: &mut Vec<u8>) {
        out.push(self.is_closed.into());
        send_points(&self.points, out);
    }
}

impl Shape for Polygon {
    fn load(bytes: &[u8]) -> Polygon {
        Polygon::new(load_points(bytes))
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_points(self.corners(), out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Polygon> {
        receive_points(reader).map(Polygon::new)
    }

    fn send(&self, out: &mut Vec<u8>) {
        send_points(self.corners(), out);
    }
}

impl Shape for Circle {
    fn load(bytes: &[u8]) -> Circle {
        let [x, y, radius] = load_numbers(bytes);
        Circle { center: Point { x, y }, radius }
    }

    fn store(&self, out: &mut Vec<u8>) {
        store_numbers(&[self.center.x, self.center.y, self.radius], out);
    }

    fn receive(reader: &mut Reader<'_>) -> Result<Circle> {
        let circle = Circle::load(reader.take(3 * NUMBER_SIZE)?);
        if circle.radius < 0.0 {
            bail!(INVALID_BINARY_REPRESENTATION, "a circle's radius cannot be negative");
        }
        Ok(circle)
    }
}
