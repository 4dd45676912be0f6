//! Access lists: what they allow, and how grants and revocations change them.
//!
//! As in System R, a privilege lasts only while a chain of grant options leads to it from the owner.

use cottle_types::{Oid, Result, bail, error};

use super::{Link, predefined};
use crate::{Acl, AclItem, BOOTSTRAP_ROLE, Catalog, Object, PUBLIC_ROLE, Privileges, Table, TableKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclKind {
    Table,
    Column,
    Sequence,
    Routine,
    Type,
    Schema,
    Database,
    Language,
}

impl AclKind {
    /// Its word in messages, its privileges, and those of them that everyone starts with, in an `aclitem`'s letters.
    fn facts(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Table => ("table", "arwdDxtm", ""),
            Self::Column => ("column", "arwx", ""),
            Self::Sequence => ("sequence", "rwU", ""),
            Self::Routine => ("function", "X", "X"),
            Self::Type => ("type", "U", "U"),
            Self::Schema => ("schema", "UC", ""),
            Self::Database => ("database", "CTc", "Tc"),
            Self::Language => ("language", "U", "U"),
        }
    }

    pub fn word(self) -> &'static str {
        self.facts().0
    }

    pub fn all(self) -> Privileges {
        Privileges::from_letters(self.facts().1)
    }

    /// What an object has until it is first granted or revoked on.
    pub fn initial(self, owner: Oid) -> Vec<AclItem> {
        let own = if self == Self::Column { Privileges::NONE } else { self.all() };
        let shares = [(PUBLIC_ROLE, Privileges::from_letters(self.facts().2)), (owner, own)];
        let item = |(grantee, privileges)| AclItem { grantee, grantor: owner, privileges, grantable: Privileges::NONE };
        shares.into_iter().filter(|(_, privileges)| !privileges.is_empty()).map(item).collect()
    }
}

impl Privileges {
    /// With the word for each, in the order of their bits.
    pub const WORDS: [(Self, &str); 13] = [
        (Self::INSERT, "INSERT"),
        (Self::SELECT, "SELECT"),
        (Self::UPDATE, "UPDATE"),
        (Self::DELETE, "DELETE"),
        (Self::TRUNCATE, "TRUNCATE"),
        (Self::REFERENCES, "REFERENCES"),
        (Self::TRIGGER, "TRIGGER"),
        (Self::EXECUTE, "EXECUTE"),
        (Self::USAGE, "USAGE"),
        (Self::CREATE, "CREATE"),
        (Self::TEMPORARY, "TEMPORARY"),
        (Self::CONNECT, "CONNECT"),
        (Self::MAINTAIN, "MAINTAIN"),
    ];

    pub fn from_word(word: &str) -> Option<Self> {
        let mut words = Self::WORDS.into_iter().chain([(Self::TEMPORARY, "TEMP")]);
        words.find(|(_, known)| known.eq_ignore_ascii_case(word)).map(|(privilege, _)| privilege)
    }

    #[inline]
    pub fn from_letters(letters: &str) -> Self {
        let bit = |letter: u8| Self::LETTERS.bytes().position(|known| known == letter);
        Self(letters.bytes().filter_map(bit).fold(0, |bits, bit| bits | 1 << bit))
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

/// Something that has an access list.
#[derive(Clone, Copy)]
pub struct Guarded<'a> {
    pub kind: AclKind,
    pub owner: Oid,
    pub acl: &'a Acl,
}

impl<'a> Guarded<'a> {
    pub fn column(table: &'a Table, position: usize) -> Self {
        Self { kind: AclKind::Column, owner: table.owner, acl: &table.columns[position].acl }
    }

    pub fn items(self) -> Vec<AclItem> {
        self.acl.clone().unwrap_or_else(|| self.kind.initial(self.owner))
    }

    /// What is granted to any of `roles`, and what they may pass on. An owner may pass on everything.
    pub fn granted(self, roles: &[Oid]) -> (Privileges, Privileges) {
        let own = if roles.contains(&self.owner) { self.kind.all() } else { Privileges::NONE };
        let items =
            self.items().into_iter().filter(|item| item.grantee == PUBLIC_ROLE || roles.contains(&item.grantee));
        items.fold((Privileges::NONE, own), |(held, grantable), item| {
            (held | item.privileges, grantable | item.grantable)
        })
    }
}

impl Object {
    pub fn guarded(&self) -> Option<Guarded<'_>> {
        let kind = match self {
            Self::Table(_) => AclKind::Table,
            Self::Sequence(_) => AclKind::Sequence,
            Self::Routine(_) => AclKind::Routine,
            Self::Type(_) => AclKind::Type,
            Self::Schema(_) => AclKind::Schema,
            Self::Index(_)
            | Self::ForeignKey(_)
            | Self::Trigger(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::OperatorClass(_)
            | Self::Collation(_) => return None,
        };
        Some(Guarded { kind, owner: self.owner()?, acl: self.acl()? })
    }

    /// Its owner, and everyone who gave or has a privilege on it, with repeats.
    pub fn roles(&self) -> impl Iterator<Item = Oid> {
        let lists = self.acl().into_iter().chain(self.columns().unwrap_or_default().iter().map(|column| &column.acl));
        lists.flatten().flatten().flat_map(|item| [item.grantee, item.grantor]).chain(self.owner())
    }
}

impl Catalog {
    /// What a role holds, and what it may pass on.
    pub fn rights(&self, role: Oid, guarded: Guarded<'_>) -> (Privileges, Privileges) {
        if self.is_superuser(role) {
            return (guarded.kind.all(), guarded.kind.all());
        }
        guarded.granted(&self.roles_of(role, Link::Inherit))
    }

    /// What a role holds on an object as a whole, by its access list or through a predefined role.
    pub fn privileges(&self, role: Oid, object: &Object) -> Privileges {
        let object = object.range_of_multirange().and_then(|range| self.object(range)).unwrap_or(object);
        let Some(guarded) = object.guarded() else { return Privileges::NONE };
        if self.is_superuser(role) {
            return guarded.kind.all();
        }
        let letters = match object {
            // It holds the password verifiers, and other databases' statistics.
            Object::Table(table) if matches!(table.kind, TableKind::Stored { system: true, .. }) => ["", "", ""],
            Object::Table(table) if table.oid.0 < crate::FIRST_USER_OID => ["r", "", ""],
            Object::Table(_) | Object::Sequence(_) => ["r", "awd", "m"],
            Object::Schema(_) => ["U", "U", ""],
            Object::Index(_)
            | Object::Type(_)
            | Object::Routine(_)
            | Object::ForeignKey(_)
            | Object::Trigger(_)
            | Object::Extension(_)
            | Object::Operator(_)
            | Object::Cast(_)
            | Object::OperatorClass(_)
            | Object::Collation(_) => ["", "", ""],
        };
        let roles = self.roles_of(role, Link::Inherit);
        let wholesale =
            [predefined::READ_ALL_DATA, predefined::WRITE_ALL_DATA, predefined::MAINTAIN].into_iter().zip(letters);
        let held =
            wholesale.filter(|(role, _)| roles.contains(role)).map(|(_, letters)| Privileges::from_letters(letters));
        held.fold(guarded.granted(&roles).0, |all, more| all | more) & guarded.kind.all()
    }

    /// What a role holds on a column, by a grant on that column alone.
    pub fn column_privileges(&self, role: Oid, table: &Table, position: usize) -> Privileges {
        self.rights(role, Guarded::column(table, position)).0
    }

    /// The access list of a language that users may write routines in.
    pub fn language(&self, name: &str) -> Option<Guarded<'_>> {
        let lists = [("sql", &self.grants().sql), ("plpgsql", &self.grants().plpgsql)];
        let (_, acl) = lists.into_iter().find(|(known, _)| *known == name)?;
        Some(Guarded { kind: AclKind::Language, owner: BOOTSTRAP_ROLE, acl })
    }

    /// The access list for a new object, by its owner's default privileges.
    pub fn initial_acl(&self, kind: AclKind, owner: Oid, schema: Oid) -> Acl {
        let set =
            |schema| self.grants().defaults.iter().find(|it| (it.role, it.schema, it.kind) == (owner, schema, kind));
        let mut items = set(None).map_or_else(|| kind.initial(owner), |defaults| defaults.items.clone());
        set(Some(schema)).into_iter().flat_map(|defaults| &defaults.items).for_each(|item| add(&mut items, *item));
        items.sort_by_key(|item| (item.grantee, item.grantor));
        Some(items).filter(|items| *items != kind.initial(owner))
    }
}

fn add(items: &mut Vec<AclItem>, new: AclItem) {
    match items.iter_mut().find(|item| (item.grantee, item.grantor) == (new.grantee, new.grantor)) {
        Some(item) => {
            (item.privileges, item.grantable) = (item.privileges | new.privileges, item.grantable | new.grantable)
        }
        None => items.extend(Some(new).filter(|new| !new.privileges.is_empty())),
    }
}

/// Takes away the grants to which no chain of grant options leads from the owner. `above` holds the options that a
/// column's grantors have on its table. Says whether there were any.
fn prune(catalog: &Catalog, items: &mut Vec<AclItem>, owner: Oid, above: &[AclItem]) -> bool {
    let mut sound: Vec<_> = items.iter().map(|item| AclItem { grantable: Privileges::NONE, ..*item }).collect();
    let holders: Vec<_> = items.iter().map(|item| catalog.roles_of(item.grantor, Link::Inherit)).collect();
    let options = |sound: &[AclItem], at: usize| match holders[at].contains(&owner) {
        true => !Privileges::NONE,
        false => {
            let held = sound.iter().chain(above).filter(|item| holders[at].contains(&item.grantee));
            held.fold(Privileges::NONE, |all, item| all | item.grantable)
        }
    };
    let mut has_grown = true;
    while std::mem::take(&mut has_grown) {
        for at in 0..items.len() {
            let options = options(&sound, at);
            has_grown |= sound[at].grantable != items[at].grantable & options;
            (sound[at].privileges, sound[at].grantable) =
                (items[at].privileges & options, items[at].grantable & options);
        }
    }
    sound.retain(|item| !item.privileges.is_empty());
    std::mem::replace(items, sound) != *items
}

/// The grantor holds the grant options for it.
pub fn grant(catalog: &Catalog, items: &mut Vec<AclItem>, owner: Oid, above: &[AclItem], new: AclItem) -> Result<()> {
    if !new.grantable.is_empty() && new.grantee == PUBLIC_ROLE {
        bail!(INVALID_GRANT_OPERATION, "grant options can only be granted to roles");
    }
    if !new.grantable.is_empty() && new.grantor != owner {
        let mut without: Vec<_> =
            items.iter().copied().filter(|item| item.grantee != new.grantee).chain([new]).collect();
        prune(catalog, &mut without, owner, above);
        if !without.contains(&new) {
            bail!(INVALID_GRANT_OPERATION, "grant options cannot be granted back to your own grantor");
        }
    }
    add(items, new);
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Revocation {
    /// With `privileges` empty, only the grant options go.
    pub item: AclItem,
    pub cascade: bool,
}

pub fn revoke(
    catalog: &Catalog,
    items: &mut Vec<AclItem>,
    owner: Oid,
    above: &[AclItem],
    what: Revocation,
) -> Result<()> {
    let Revocation { item: gone, cascade } = what;
    let mut lost = Privileges::NONE;
    for item in items.iter_mut().filter(|item| (item.grantee, item.grantor) == (gone.grantee, gone.grantor)) {
        lost = item.grantable & gone.grantable;
        (item.privileges, item.grantable) = (item.privileges & !gone.privileges, item.grantable & !gone.grantable);
    }
    items.retain(|item| !item.privileges.is_empty());
    // What was passed on goes with a column's grant option, even if the grantee has the table's too.
    let mut above = above.to_vec();
    for item in above.iter_mut().filter(|item| item.grantee == gone.grantee) {
        item.grantable = item.grantable & !lost;
    }
    if prune(catalog, items, owner, &above) && !cascade {
        let error = error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist");
        return Err(error.with_hint("Use CASCADE to revoke them too."));
    }
    Ok(())
}

/// Gives a new owner the old one's place in an access list.
pub fn transfer(acl: &mut Acl, from: Oid, to: Oid) {
    let Some(items) = acl else { return };
    let replaced = |role: Oid| if role == from { to } else { role };
    for item in std::mem::take(items) {
        add(items, AclItem { grantee: replaced(item.grantee), grantor: replaced(item.grantor), ..item });
    }
}

/// One thing that a plan needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Demand {
    /// The owner of the view through which it is reached, or else whoever runs the plan.
    pub role: Option<Oid>,
    pub object: Oid,
    pub privilege: Privileges,
    /// With none, the privilege on any one column will do.
    pub column: Option<usize>,
}

impl Demand {
    /// In the place of a position, a system column. Only a privilege on the whole table covers those.
    pub const SYSTEM_COLUMN: usize = usize::MAX;

    pub fn is_met(&self, catalog: &Catalog, user: Oid) -> bool {
        let role = self.role.unwrap_or(user);
        // A table that DDL is still making is not in the catalog, and is the user's own.
        let Some(object) = catalog.object(self.object) else { return true };
        catalog.privileges(role, object).contains(self.privilege)
            || matches!(object, Object::Table(table) if table.live_columns().any(|(position, _)| {
                self.column.is_none_or(|column| column == position)
                    && catalog.column_privileges(role, table, position).contains(self.privilege)
            }))
    }
}
