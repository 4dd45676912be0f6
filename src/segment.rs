//! Which heap or tree holds an object's data.

use cottle_catalog::Object;
use cottle_storage::SegmentId;

/// An object's own segment. A heap has a second for its large values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Segment {
    Heap(SegmentId),
    Tree(SegmentId),
}

impl Segment {
    /// `None` for an object that is only a definition.
    pub fn of(object: &Object) -> Option<Self> {
        match object {
            Object::Table(table) => table.heap().map(Self::Heap),
            Object::Sequence(sequence) => Some(Self::Heap(sequence.heap)),
            Object::Index(index) => Some(Self::Tree(index.tree)),
            Object::Schema(_)
            | Object::Type(_)
            | Object::Routine(_)
            | Object::ForeignKey(_)
            | Object::Trigger(_)
            | Object::Extension(_)
            | Object::Operator(_)
            | Object::Cast(_)
            | Object::OperatorClass(_)
            | Object::Collation(_) => None,
        }
    }
}
