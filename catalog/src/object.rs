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

/// Whether the object with this OID is part of the server, and so cannot be changed, dropped or depended on.
pub fn is_built_in(oid: Oid) -> bool {
    oid < Oid::FIRST_USER && oid != PUBLIC && !upgrade::is_format_1_type(oid)
}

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
    Operator(Arc<Operator>),
    Cast(Arc<Cast>),
    OperatorClass(Arc<OperatorClass>),
    Collation(Arc<CollationDefinition>),
}

/// Evaluates an expression on the definition of an object of any kind. In the second form, the kinds in the first list
/// give the first expression and those in the second list the other, and no kind may be left out.
macro_rules! on_kinds {
    ($object:expr, $it:ident => $value:expr) => {
        on_kinds!(
            $object,
            [Schema Table Index Sequence Type Routine ForeignKey Trigger Extension Operator Cast OperatorClass Collation] $it => $value,
            [] => ()
        )
    };
    ($object:expr, [$($kind:ident)*] $it:ident => $value:expr, [$($other:ident)*] => $otherwise:expr) => {
        match $object {
            $(Object::$kind($it) => $value,)*
            $(Object::$other(_) => $otherwise,)*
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

    /// The schema that holds it. That is [`NO_SCHEMA`] for a schema, and for a foreign key, a trigger or a cast.
    pub fn schema(&self) -> Oid {
        on_kinds!(
            self,
            [Table Index Sequence Type Routine Extension Operator OperatorClass Collation] it => it.schema,
            [Schema ForeignKey Trigger Cast] => NO_SCHEMA
        )
    }

    pub fn schema_mut(&mut self) -> Option<&mut Oid> {
        on_kinds!(
            self,
            [Table Index Sequence Type Routine Extension Operator OperatorClass Collation] it => Some(&mut Arc::make_mut(it).schema),
            [Schema ForeignKey Trigger Cast] => None
        )
    }

    /// The table of which an index, a foreign key or a trigger is a part, and whose owner it shares.
    pub fn table(&self) -> Option<Oid> {
        on_kinds!(
            self,
            [Index ForeignKey Trigger] it => Some(it.table),
            [Schema Table Sequence Type Routine Extension Operator Cast OperatorClass Collation] => None
        )
    }

    pub fn owner(&self) -> Option<Oid> {
        on_kinds!(
            self,
            [Schema Table Sequence Type Routine Extension Operator OperatorClass Collation] it => Some(it.owner),
            [Index ForeignKey Trigger Cast] => None
        )
    }

    pub fn owner_mut(&mut self) -> Option<&mut Oid> {
        on_kinds!(
            self,
            [Schema Table Sequence Type Routine Extension Operator OperatorClass Collation] it => Some(&mut Arc::make_mut(it).owner),
            [Index ForeignKey Trigger Cast] => None
        )
    }

    /// The extension of which it is a member.
    pub fn extension(&self) -> Option<Oid> {
        on_kinds!(
            self,
            [Type Routine Operator Cast OperatorClass] it => it.extension,
            [Schema Table Index Sequence ForeignKey Trigger Extension Collation] => None
        )
    }

    /// `None` for a kind of object that has no privileges.
    pub fn acl(&self) -> Option<&Acl> {
        on_kinds!(
            self,
            [Schema Table Sequence Type Routine] it => Some(&it.acl),
            [Index ForeignKey Trigger Extension Operator Cast OperatorClass Collation] => None
        )
    }

    pub fn acl_mut(&mut self) -> Option<&mut Acl> {
        on_kinds!(
            self,
            [Schema Table Sequence Type Routine] it => Some(&mut Arc::make_mut(it).acl),
            [Index ForeignKey Trigger Extension Operator Cast OperatorClass Collation] => None
        )
    }

    /// The columns of a relation or a composite type, dropped ones included.
    pub fn columns(&self) -> Option<&[TableColumn]> {
        on_kinds!(
            self,
            [Table Type] it => it.own_columns(),
            [Schema Index Sequence Routine ForeignKey Trigger Extension Operator Cast OperatorClass Collation] => None
        )
    }

    pub fn columns_mut(&mut self) -> Option<&mut Vec<TableColumn>> {
        on_kinds!(
            self,
            [Table Type] it => Arc::make_mut(it).own_columns_mut(),
            [Schema Index Sequence Routine ForeignKey Trigger Extension Operator Cast OperatorClass Collation] => None
        )
    }

    /// The name space in which no other object has its name, if there is one.
    pub fn name_space(&self) -> Option<Oid> {
        match self {
            Self::Schema(_) | Self::Table(_) | Self::Index(_) | Self::Sequence(_) | Self::Type(_) => {
                Some(self.schema())
            }
            Self::Extension(_) => Some(EXTENSIONS),
            Self::Collation(collation) => Some(CollationDefinition::name_space(collation.schema)),
            // An index knows its classes by their names alone.
            Self::OperatorClass(class) => Some(class.method.oid),
            Self::Routine(_) | Self::ForeignKey(_) | Self::Trigger(_) | Self::Operator(_) | Self::Cast(_) => None,
        }
    }

    /// The expressions and queries in its definition that were bound when it was made.
    pub fn stored_text_mut(&mut self) -> Vec<&mut Sql> {
        fn of_checks(checks: &mut [Check]) -> impl Iterator<Item = &mut Sql> {
            checks.iter_mut().map(|check| &mut check.expression)
        }
        match self {
            Self::Table(table) => {
                let Table { columns, checks, kind, .. } = Arc::make_mut(table);
                let query = match kind {
                    TableKind::View { query, .. } | TableKind::Materialized { query, .. } => Some(query),
                    TableKind::Stored { .. } | TableKind::Virtual => None,
                };
                columns
                    .iter_mut()
                    .flat_map(|column| &mut column.default)
                    .chain(of_checks(checks))
                    .chain(query)
                    .collect()
            }
            Self::Index(index) => {
                let Index { keys, predicate, .. } = Arc::make_mut(index);
                let keys = keys
                    .iter_mut()
                    .filter_map(|key| if let KeySource::Expression(sql) = &mut key.source { Some(sql) } else { None });
                keys.chain(predicate).collect()
            }
            Self::Type(ty) => match &mut Arc::make_mut(ty).shape {
                TypeShape::Domain(domain) => of_checks(&mut domain.checks).chain(&mut domain.default).collect(),
                TypeShape::Enum(_) | TypeShape::Composite(_) | TypeShape::Base(_) => Vec::new(),
                TypeShape::Range(_) | TypeShape::Multirange(_) => Vec::new(),
            },
            Self::Routine(routine) => {
                let Routine { parameters, body, .. } = Arc::make_mut(routine);
                parameters
                    .iter_mut()
                    .flat_map(|parameter| &mut parameter.default)
                    .chain(body.statements_mut())
                    .collect()
            }
            Self::Trigger(trigger) => Arc::make_mut(trigger).condition.iter_mut().collect(),
            Self::Schema(_)
            | Self::Sequence(_)
            | Self::ForeignKey(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::OperatorClass(_)
            | Self::Collation(_) => Vec::new(),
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
                    TypeShape::Base(_) | TypeShape::Range(_) | TypeShape::Multirange(_) => Vec::new(),
                };
                aliases.extend(ty.domain().and_then(|domain| Some(domain.not_null.as_ref()?.oid)));
                aliases.push(ty.array_oid);
                aliases
            }
            Self::Index(index) => index.constraint.iter().map(|constraint| constraint.oid).collect(),
            Self::Trigger(trigger) => trigger.constraint.into_iter().collect(),
            Self::Schema(_)
            | Self::Sequence(_)
            | Self::Routine(_)
            | Self::ForeignKey(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::OperatorClass(_)
            | Self::Collation(_) => Vec::new(),
        }
    }
}

impl Table {
    fn own_columns(&self) -> Option<&[TableColumn]> {
        Some(&self.columns)
    }

    fn own_columns_mut(&mut self) -> Option<&mut Vec<TableColumn>> {
        Some(&mut self.columns)
    }
}

impl UserType {
    fn own_columns(&self) -> Option<&[TableColumn]> {
        if let TypeShape::Composite(columns) = &self.shape { Some(columns) } else { None }
    }

    fn own_columns_mut(&mut self) -> Option<&mut Vec<TableColumn>> {
        if let TypeShape::Composite(columns) = &mut self.shape { Some(columns) } else { None }
    }
}
