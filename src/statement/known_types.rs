//! What a session has looked up about types, so that the next row does not ask the catalog again.

use std::cell::RefMut;
use std::sync::Arc;

use cottle_catalog::{Object, TableColumn, TypeShape, Version};
use cottle_types::{EnumLabel, Environment, Field, Oid, Result, Type, bail, error};
use hashbrown::{HashMap, HashSet};

use super::{SessionState, without_position};

/// All of it is as of one catalog.
#[derive(Default)]
pub(super) struct KnownTypes {
    version: Version,
    shapes: HashMap<Oid, Arc<[Field]>>,
    labels: HashMap<Oid, EnumLabel>,
    committed_labels: HashSet<Oid>,
    last_name: Option<TypeName>,
}

/// What some text has meant within a planning scope.
struct TypeName {
    scope: Arc<[u8]>,
    text: Box<str>,
    meaning: (Type, i32),
}

impl SessionState {
    fn known_types(&self) -> RefMut<'_, KnownTypes> {
        let (version, mut known) = (self.current_catalog().version(), self.known_types.borrow_mut());
        if known.version != version {
            *known = KnownTypes { version, ..KnownTypes::default() };
        }
        known
    }

    /// The fields of a composite type, or of a domain over one. It is the same `Arc` until the catalog changes, so
    /// comparing what two memos assume is cheap.
    pub fn shape_of(&self, ty: Type) -> Result<Arc<[Field]>> {
        self.fields_of(ty.base().oid)
    }

    /// The same, by the type's OID.
    pub(super) fn fields_of(&self, ty: Oid) -> Result<Arc<[Field]>> {
        if let Some(shape) = self.known_types().shapes.get(&ty) {
            return Ok(shape.clone());
        }
        let fields = |columns: &[TableColumn]| {
            let live = columns.iter().filter(|column| !column.dropped);
            live.map(|column| column.field()).collect()
        };
        let catalog = self.catalog();
        let shape: Arc<[Field]> = match catalog.type_owner(ty) {
            Some(Object::Type(found)) if let Some(domain) = found.domain() => self.fields_of(domain.base.oid)?,
            Some(Object::Table(table)) => fields(&table.columns),
            Some(Object::Type(found)) if let TypeShape::Composite(columns) = &found.shape => fields(columns),
            _ => bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist"),
        };
        self.remember(catalog.version(), |known| _ = known.shapes.insert(ty, shape.clone()));
        Ok(shape)
    }

    /// Keeps an answer, unless the catalog has moved on from the `version` in which the search for it began.
    fn remember(&self, version: Version, keep: impl FnOnce(&mut KnownTypes)) {
        let mut known = self.known_types();
        if known.version == version {
            keep(&mut known);
        }
    }

    /// An enum's label, by its OID.
    pub(super) fn label_of(&self, label: Oid) -> Result<EnumLabel> {
        if let Some(found) = self.known_types().labels.get(&label) {
            return Ok(found.clone());
        }
        let version = self.current_catalog().version();
        let found = self.enum_labels(label).ok().and_then(|all| all.iter().find(|it| it.oid == label).cloned());
        found
            .inspect(|found| self.remember(version, |known| _ = known.labels.insert(label, found.clone())))
            .ok_or_else(|| error!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {label}"))
    }

    /// Whether this transaction has added the label to an enum that it has not made itself.
    pub(super) fn has_added_label(&self, label: Oid) -> bool {
        if self.known_types().committed_labels.contains(&label) {
            return false;
        }
        let committed = self.backend.database.catalog().0;
        if committed.type_owner(label).is_some() {
            self.known_types().committed_labels.insert(label);
            return false;
        }
        self.current_catalog().type_owner(label).is_some_and(|ty| committed.object(ty.oid()).is_some())
    }

    /// The type and the modifier that some text names.
    pub(super) fn type_named(&self, text: &str) -> Result<(Type, i32)> {
        let scope = self.planning_scope().key().clone();
        if let Some(last) = self.known_types().last_name.as_ref().filter(|it| &*it.text == text && it.scope == scope) {
            return Ok(last.meaning);
        }
        let version = self.current_catalog().version();
        let meaning = cottle_parser::parse_type_name(text)
            .and_then(|name| self.resolve_names(|resolver, _| cottle_optimizer::resolve_type(&name, resolver)))
            .map_err(without_position)?;
        self.remember(version, |known| known.last_name = Some(TypeName { scope, text: text.into(), meaning }));
        Ok(meaning)
    }
}
