//! The session as types, functions and the executor see it.

use std::any::Any;
use std::sync::Arc;

use cottle_catalog::{Object, TableColumn, TypeShape};
use cottle_executor::{ColumnCache, Host, MemoryPool, Parallelism};
use cottle_types::{
    Batch, ByteaOutput, DateStyle, EnumLabel, Environment, Error, Field, IntervalStyle, Kind, Notice, Oid, Result,
    Severity, TimeZone, Type, bail, error,
};

use super::State;
use crate::system;

/// The time zones that the current statement has used. The setting may change while a function still holds the last.
pub(super) struct Zones {
    first: Arc<TimeZone>,
    later: elsa::FrozenMap<String, Arc<TimeZone>>,
}

impl Zones {
    pub fn new(first: &Arc<TimeZone>) -> Self {
        Self { first: first.clone(), later: elsa::FrozenMap::new() }
    }

    /// Lets go of all but the zone in which a new statement starts.
    pub fn restart(&mut self, zone: &Arc<TimeZone>) {
        if !Arc::ptr_eq(&self.first, zone) || !self.later.is_empty() {
            *self = Self::new(zone);
        }
    }

    fn lend(&self, zone: &Arc<TimeZone>) -> &TimeZone {
        if Arc::ptr_eq(&self.first, zone) {
            return &self.first;
        }
        self.later.get(zone.name()).unwrap_or_else(|| self.later.insert(zone.name().into(), zone.clone()))
    }
}

impl Environment for State {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn time_zone(&self) -> &TimeZone {
        self.zones.lend(&self.effective().zone)
    }

    fn date_style(&self) -> DateStyle {
        self.effective().date_style
    }

    fn interval_style(&self) -> IntervalStyle {
        self.effective().interval_style
    }

    fn extra_float_digits(&self) -> i32 {
        self.effective().extra_float_digits
    }

    fn bytea_output(&self) -> ByteaOutput {
        self.effective().bytea_output
    }

    fn transaction_time(&self) -> i64 {
        self.characteristics.get().started
    }

    fn statement_time(&self) -> i64 {
        self.statement_time
    }

    fn check_interrupt(&self) -> Result<()> {
        cottle_types::check_memory()?;
        self.scale.aside(cottle_fiber::cooperate);
        self.backend.signals.check()
    }

    fn notice(&self, notice: Notice) {
        let wanted = self.effective().client_min_messages.is_some_and(|least| notice.severity >= least);
        if wanted || notice.severity == Severity::Info {
            self.send_notice(notice);
        }
    }

    fn random(&self) -> u64 {
        self.random.borrow_mut().next_bits()
    }

    fn seed_random(&self, seed: u64) -> Result<()> {
        self.random.replace(cottle_functions::Generator::seeded(seed));
        Ok(())
    }

    fn is_random_seeded(&self) -> bool {
        self.random.borrow().is_seeded()
    }

    fn call_routine(
        &self,
        routine: Oid,
        arguments: &cottle_types::Row<'_>,
        out: &mut cottle_types::Column,
    ) -> Result<()> {
        crate::routine::call(self, routine, arguments, out)
    }

    fn start_routine(
        &self,
        routine: Oid,
        arguments: &cottle_types::Row<'_>,
    ) -> Result<Box<dyn cottle_types::RowSource>> {
        crate::routine::start(self, routine, arguments)
    }

    fn find_cast(&self, from: Type, to: Type) -> Option<cottle_types::Cast> {
        self.catalog().find_cast(from, to)
    }

    fn check_domain(&self, ty: Type, value: &cottle_types::Datum<'_>) -> Result<()> {
        crate::routine::check_domain(self, ty, value)
    }

    fn enum_labels(&self, ty: Oid) -> Result<Arc<[EnumLabel]>> {
        match self.current_catalog().type_owner(ty) {
            Some(Object::Type(found)) if let Some(domain) = found.domain() => self.enum_labels(domain.base.oid),
            Some(Object::Type(found)) if let TypeShape::Enum(labels) = &found.shape => Ok(labels.clone()),
            _ => bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist"),
        }
    }

    fn enum_label(&self, label: Oid) -> Result<EnumLabel> {
        let found =
            self.enum_labels(label).ok().and_then(|labels| labels.iter().find(|known| known.oid == label).cloned());
        found.ok_or_else(|| error!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {label}"))
    }

    fn is_uncommitted_label(&self, label: Oid) -> bool {
        let ty = self.current_catalog().type_owner(label).map(Object::oid);
        let committed = self.backend.database.catalog().0;
        committed.type_owner(label).is_none() && ty.is_some_and(|ty| committed.object(ty).is_some())
    }

    fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>> {
        let fields = |columns: &[TableColumn]| {
            let live = columns.iter().filter(|column| !column.dropped);
            Ok(live.map(|column| Field { name: column.name.clone(), ty: column.ty, typmod: column.typmod }).collect())
        };
        match self.current_catalog().type_owner(ty) {
            Some(Object::Type(found)) if let Some(domain) = found.domain() => self.composite_fields(domain.base.oid),
            Some(Object::Table(table)) => fields(&table.columns),
            Some(Object::Type(found)) if let TypeShape::Composite(columns) = &found.shape => fields(columns),
            _ => bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist"),
        }
    }

    fn type_name(&self, ty: Type, modifier: i32) -> String {
        system::type_name(self, ty, modifier)
    }

    fn resolve_type(&self, oid: Oid) -> Result<Type> {
        let found = self.with_resolver(|resolver, _| cottle_optimizer::type_from_oid(oid, resolver));
        found.ok_or_else(|| error!(UNDEFINED_OBJECT, "type with OID {oid} does not exist"))
    }

    fn parse_type_name(&self, text: &str) -> Result<(Type, i32)> {
        let parsed = cottle_parser::parse_type_name(text);
        let resolved =
            parsed.and_then(|name| self.resolve_names(|resolver, _| cottle_optimizer::resolve_type(&name, resolver)));
        resolved.map_err(without_position)
    }

    fn object_name(&self, kind: Kind, oid: Oid) -> Option<String> {
        system::object_name(self, kind, oid)
    }

    fn object_oid(&self, kind: Kind, name: &str) -> Result<Oid> {
        system::object_oid(self, kind, name)
    }
}

/// For an error about some other text than the client's statement.
pub(crate) fn without_position(mut error: Error) -> Error {
    error.position = None;
    error
}

impl Host for State {
    fn virtual_rows(&self, read: &cottle_executor::VirtualRead<'_>) -> Result<Option<Batch>> {
        system::view_rows(self, read)
    }

    fn may_read(&self, table: &cottle_catalog::Table, columns: &[usize]) -> bool {
        self.may_select(table, columns)
    }

    fn memory_pool(&self) -> Option<&Arc<MemoryPool>> {
        Some(&self.cluster.query_memory)
    }

    fn column_cache(&self) -> Option<&Arc<ColumnCache>> {
        self.effective().column_cache.then_some(&self.cluster.column_cache)
    }

    fn parallelism(&self) -> Parallelism {
        self.effective().parallelism
    }

    fn reactions(&self) -> Result<&dyn cottle_executor::Reactions> {
        Ok(self)
    }

    fn external_rows(&self, _: &mut Batch) -> Result<bool> {
        Err(Error::internal("a plan asked for external rows outside COPY"))
    }
}
