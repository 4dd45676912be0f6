//! An SQL statement takes copies of its variables. Of a long one it is given only what it takes from that, such as an
//! array's element or a document's field, which steps compute where the variable is.

use std::sync::Arc;

use cottle_parser::plpgsql::Fragment;
use cottle_types::{Layout, Result, Value};

use super::Frame;
use super::lower::{Lowering, Operand};
use super::register::{Register, Registers};
use super::step::{self, Step};
use crate::plan_cache::Compiled;

/// A value of fewer bytes than this is copied whole.
const LONG: usize = 1024;

/// Whether a register's value costs much to copy.
pub(super) fn is_long(registers: &Registers, register: Register) -> bool {
    registers.layout(register) == Layout::Bytes
        && !registers.is_null(register)
        && (registers.expanded(register).is_some() || registers.bytes(register).len() >= LONG)
}

/// The steps for the extracts of one plan, from one set of registers.
pub(super) struct Extraction {
    compiled: Arc<Compiled>,
    operands: Vec<Operand>,
    steps: Vec<Step>,
    /// Where they leave the values, or `None` if one cannot be computed by steps.
    results: Option<Vec<Register>>,
    owned: Vec<Register>,
}

impl Frame<'_> {
    /// Adds the values of a plan's extracts to those of its variables. False if the statement must take its variables
    /// whole, as when an extract fails that no row may need.
    pub(super) fn extract(
        &mut self,
        fragment: &Fragment,
        compiled: &Arc<Compiled>,
        values: &mut Vec<Value>,
    ) -> Result<bool> {
        let own = &mut *self.own;
        let (kept, variables) = (&mut own.sites[fragment.number].extraction, &mut own.variables);
        let operands: Vec<_> = fragment.references.iter().map(|it| variables.locate(&it.place).0).collect();
        if let Some(stale) = kept.take_if(|it| !Arc::ptr_eq(&it.compiled, compiled) || it.operands != operands) {
            variables.registers.release(&stale.owned);
        }
        let extraction = kept.get_or_insert_with(|| {
            let mut lowering = Lowering::new(&mut variables.registers, operands);
            let results = lowering.lower_all(&compiled.plan().extracts.values);
            let Lowering { operands, steps, owned, .. } = lowering;
            Box::new(Extraction { compiled: compiled.clone(), operands, steps, results, owned })
        });
        let Some(results) = &extraction.results else { return Ok(false) };
        match step::run(&extraction.steps, variables, self.state) {
            Err(error) if error.state.is_about_a_value() => return Ok(false),
            outcome => outcome?,
        }
        values.extend(results.iter().map(|result| variables.registers.datum(*result).to_value()));
        Ok(true)
    }
}
