//! Who may do what with an object.

use std::ops::{BitAnd, BitOr, Not};

use cottle_types::Oid;

/// `postgres`, which owns what is built in.
pub const BOOTSTRAP_ROLE: Oid = Oid(10);

/// As a grantee: everyone.
pub const PUBLIC_ROLE: Oid = Oid(0);

/// `None` stands for the default privileges of the object's kind.
pub type Acl = Option<Vec<AclItem>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AclItem {
    pub grantee: Oid,
    pub grantor: Oid,
    pub privileges: Privileges,
    /// Those among `privileges` that the grantee may pass on.
    pub grantable: Privileges,
}

/// A set of privileges, in PostgreSQL's bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Privileges(pub u32);

impl Privileges {
    pub const NONE: Self = Self(0);
    pub const INSERT: Self = Self(1 << 0);
    pub const SELECT: Self = Self(1 << 1);
    pub const UPDATE: Self = Self(1 << 2);
    pub const DELETE: Self = Self(1 << 3);
    pub const TRUNCATE: Self = Self(1 << 4);
    pub const REFERENCES: Self = Self(1 << 5);
    pub const TRIGGER: Self = Self(1 << 6);
    pub const EXECUTE: Self = Self(1 << 7);
    pub const USAGE: Self = Self(1 << 8);
    pub const CREATE: Self = Self(1 << 9);
    pub const TEMPORARY: Self = Self(1 << 10);
    pub const CONNECT: Self = Self(1 << 11);
    pub const MAINTAIN: Self = Self(1 << 14);

    /// The letter for each bit in the text of an `aclitem`, from the lowest.
    pub const LETTERS: &str = "arwdDxtXUCTcsAm";

    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Privileges {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}
