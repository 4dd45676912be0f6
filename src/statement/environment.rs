//! The session as types, functions and the executor see it.

use std::sync::Arc;

use cottle_catalog::{Object, Relation, Timing, TriggerEvent, TypeShape};
use cottle_executor::{
    ColumnCache, Host, KeyEvent, MemoryPool, Parallelism, Reactions, RowEvent, TriggerRow, WrittenRow,
};
use cottle_types::range::RangeFamily;
use cottle_types::{
    Batch, ByteaOutput, DateStyle, EnumLabel, Environment, Error, Field, IntervalStyle, Kind, Notice, Oid, Result,
    ServerFunctions, TimeZone, Type, XmlSettings, bail, error,
};

use super::SessionState;

impl Environment for SessionState {
    fn server_functions(&self) -> Result<&dyn ServerFunctions> {
        Ok(self)
    }

    fn time_zone(&self) -> &TimeZone {
        self.zone()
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

    fn default_collation(&self) -> cottle_types::Collation {
        self.backend.database.collation
    }

    fn xml_settings(&self) -> XmlSettings {
        self.effective().xml
    }

    fn bytea_output(&self) -> ByteaOutput {
        self.effective().bytea_output
    }

    fn transaction_time(&self) -> i64 {
        self.characteristics().started
    }

    fn statement_time(&self) -> i64 {
        self.statement_start()
    }

    fn check_interrupt(&self) -> Result<()> {
        cottle_types::check_memory()?;
        self.scale.aside(cottle_fiber::cooperate);
        self.backend.signals.check()
    }

    fn notice(&self, notice: Notice) {
        self.raise(notice);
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
        self.routines().call(self, routine, arguments, out)
    }

    fn start_routine(
        &self,
        routine: Oid,
        arguments: &cottle_types::Row<'_>,
    ) -> Result<Box<dyn cottle_types::RowSource>> {
        self.routines().start(self, routine, arguments)
    }

    fn find_cast(&self, from: Type, to: Type) -> Option<cottle_types::Cast> {
        self.catalog().find_cast(from, to)
    }

    fn check_domain(&self, ty: Type, value: &cottle_types::Datum<'_>) -> Result<()> {
        self.routines().check_domain(self, ty, value)
    }

    fn enum_labels(&self, ty: Oid) -> Result<Arc<[EnumLabel]>> {
        match self.current_catalog().type_owner(ty) {
            Some(Object::Type(found)) if let Some(domain) = found.domain() => self.enum_labels(domain.base.oid),
            Some(Object::Type(found)) if let TypeShape::Enum(labels) = &found.shape => Ok(labels.clone()),
            _ => bail!(UNDEFINED_OBJECT, "type with OID {ty} does not exist"),
        }
    }

    fn enum_label(&self, label: Oid) -> Result<EnumLabel> {
        self.label_of(label)
    }

    fn is_uncommitted_label(&self, label: Oid) -> bool {
        self.has_added_label(label)
    }

    fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>> {
        self.fields_of(ty)
    }

    fn range_family(&self, ty: Type) -> Result<RangeFamily> {
        let found = RangeFamily::built_in(ty).or_else(|| self.current_catalog().range_family(ty));
        found.ok_or_else(|| error!(UNDEFINED_OBJECT, "type with OID {} does not exist", ty.oid))
    }

    fn type_name(&self, ty: Type, modifier: i32) -> String {
        self.callbacks.catalogs.type_name(self, ty, modifier)
    }

    fn resolve_type(&self, oid: Oid) -> Result<Type> {
        let found = self.with_resolver(|resolver, _| cottle_optimizer::type_from_oid(oid, resolver));
        found.ok_or_else(|| error!(UNDEFINED_OBJECT, "type with OID {oid} does not exist"))
    }

    fn parse_type_name(&self, text: &str) -> Result<(Type, i32)> {
        self.type_named(text)
    }

    fn object_name(&self, kind: Kind, oid: Oid) -> Option<String> {
        self.callbacks.catalogs.object_name(self, kind, oid)
    }

    fn object_oid(&self, kind: Kind, name: &str) -> Result<Oid> {
        self.callbacks.catalogs.object_oid(self, kind, name)
    }
}

impl Host for SessionState {
    fn virtual_rows(&self, read: &cottle_executor::VirtualRead<'_>) -> Result<Option<Batch>> {
        self.callbacks.catalogs.rows(self, read)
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

    fn reactions(&self) -> Result<&dyn Reactions> {
        Ok(self)
    }

    fn external_rows(&self, _: &mut Batch) -> Result<bool> {
        Err(Error::internal("a plan asked for external rows outside COPY"))
    }
}

impl Reactions for SessionState {
    fn statement(
        &self,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()> {
        self.callbacks.triggers.statement(self, timing, relation, event, assigned)
    }

    fn before_row(&self, row: RowEvent<'_>) -> Result<Option<TriggerRow>> {
        self.callbacks.triggers.before_row(self, row)
    }

    fn after_row(&self, row: WrittenRow<'_>) -> Result<()> {
        self.callbacks.triggers.after_row(self, row)
    }

    fn key_event(&self, event: KeyEvent) -> Result<()> {
        self.callbacks.triggers.key_event(self, event)
    }
}
