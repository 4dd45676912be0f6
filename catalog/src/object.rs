//! What all definitions have in common.

use std::sync::Arc;

use cottle_types::Oid;

use crate::*;

/// The name space of schemas themselves.
pub const NO_SCHEMA: Oid = Oid(0);
/// The name space of extensions.
pub const EXTENSIONS: Oid = Oid(1);
pub const PG_CATALOG: Oid = Oid(11);
pub const PUBLIC: Oid = Oid(2200);

/// A unit of change and of storage in the catalog.
#[derive(Clone, Debug)]
pub enum Object {
    Schema(Arc<Schema>),
    Table(Arc<Table>),
    Index(Arc<Index>),
    Sequence(Arc<Sequence>),
    Type(Arc<UserType>),
    Routine(Arc<Routine>),
    ForeignKey(Arc<ForeignKey>),
    Trigger(Arc<Trigger>),
    Extension(Arc<Extension>),
}

/// Evaluates an expression on the definition of an object of any of the kinds listed, or else of any kind at all.
macro_rules! on_kinds {
    ($object:expr, $it:ident => $value:expr) => {
        on_kinds!($object, [Schema Table Index Sequence Type Routine ForeignKey Trigger Extension] $it => $value)
    };
    ($object:expr, [$($kind:ident)*] $it:ident => $value:expr $(, $otherwise:expr)?) => {
        match $object {
            $(Object::$kind($it) => $value,)*
            $(_ => $otherwise,)?
        }
    };
}

impl Object {
    pub fn oid(&self) -> Oid {
        on_kinds!(self, it => it.oid)
    }

    /// Whether both are the very same definition, and not just alike.
    pub(crate) fn is(&self, other: &Object) -> bool {
        let address = |object: &Object| on_kinds!(object, it => Arc::as_ptr(it).addr());
        address(self) == address(other)
    }

    pub fn name(&self) -> &str {
        on_kinds!(self, it => &it.name)
    }

    pub fn name_mut(&mut self) -> &mut String {
        on_kinds!(self, it => &mut Arc::make_mut(it).name)
    }

    pub fn comment(&self) -> Option<&str> {
        on_kinds!(self, it => it.comment.as_deref())
    }

    pub fn comment_mut(&mut self) -> &mut Option<String> {
        on_kinds!(self, it => &mut Arc::make_mut(it).comment)
    }

    /// The schema that holds it. That is [`NO_SCHEMA`] for a schema, and for a foreign key or a trigger.
    pub fn schema(&self) -> Oid {
        on_kinds!(self, [Table Index Sequence Type Routine Extension] it => it.schema, NO_SCHEMA)
    }

    pub fn schema_mut(&mut self) -> Option<&mut Oid> {
        on_kinds!(self, [Table Index Sequence Type Routine Extension] it => Some(&mut Arc::make_mut(it).schema), None)
    }

    /// The table of which an index, a foreign key or a trigger is a part, and whose owner it shares.
    pub fn table(&self) -> Option<Oid> {
        on_kinds!(self, [Index ForeignKey Trigger] it => Some(it.table), None)
    }

    pub fn owner(&self) -> Option<Oid> {
        on_kinds!(self, [Schema Table Sequence Type Routine Extension] it => Some(it.owner), None)
    }

    pub fn owner_mut(&mut self) -> Option<&mut Oid> {
        on_kinds!(self, [Schema Table Sequence Type Routine Extension] it => Some(&mut Arc::make_mut(it).owner), None)
    }

    /// `None` for a kind of object that has no privileges.
    pub fn acl(&self) -> Option<&Acl> {
        on_kinds!(self, [Schema Table Sequence Type Routine] it => Some(&it.acl), None)
    }

    pub fn acl_mut(&mut self) -> Option<&mut Acl> {
        on_kinds!(self, [Schema Table Sequence Type Routine] it => Some(&mut Arc::make_mut(it).acl), None)
    }

    /// The columns of a relation or a composite type, dropped ones included.
    pub fn columns(&self) -> Option<&[TableColumn]> {
        match self {
            Self::Table(table) => Some(&table.columns),
            Self::Type(ty) if let TypeShape::Composite(columns) = &ty.shape => Some(columns),
            _ => None,
        }
    }

    pub fn columns_mut(&mut self) -> Option<&mut Vec<TableColumn>> {
        match self {
            Self::Table(table) => Some(&mut Arc::make_mut(table).columns),
            Self::Type(ty) => match &mut Arc::make_mut(ty).shape {
                TypeShape::Composite(columns) => Some(columns),
                _ => None,
            },
            _ => None,
        }
    }

    /// The name space in which no other object has its name, if there is one.
    pub fn name_space(&self) -> Option<Oid> {
        match self {
            Self::Routine(_) | Self::ForeignKey(_) | Self::Trigger(_) => None,
            Self::Extension(_) => Some(EXTENSIONS),
            _ => Some(self.schema()),
        }
    }

    /// The other OIDs by which it is found: its row type, array type, enum labels, constraints and rule.
    pub(crate) fn aliases(&self) -> Vec<Oid> {
        let checks = |checks: &[Check]| checks.iter().map(|check| check.oid).collect::<Vec<_>>();
        match self {
            Self::Table(table) => {
                let not_null = table.columns.iter().filter_map(|column| Some(column.not_null_constraint.as_ref()?.oid));
                [table.row_type, table.row_array_type]
                    .into_iter()
                    .chain(not_null)
                    .chain(table.rule())
                    .chain(checks(&table.checks))
                    .collect()
            }
            Self::Type(ty) => {
                let mut aliases = match &ty.shape {
                    TypeShape::Enum(labels) => labels.iter().map(|label| label.oid).collect(),
                    TypeShape::Composite(_) => ty.relation_oid.into_iter().collect(),
                    TypeShape::Domain(domain) => checks(&domain.checks),
                };
                aliases.extend(ty.domain().and_then(|domain| Some(domain.not_null.as_ref()?.oid)));
                aliases.push(ty.array_oid);
                aliases
            }
            Self::Index(index) => index.constraint.iter().map(|constraint| constraint.oid).collect(),
            Self::Trigger(trigger) => trigger.constraint.into_iter().collect(),
            _ => Vec::new(),
        }
    }
}
