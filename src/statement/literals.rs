//! The values of a statement's literals, which its plan takes as parameters.

use cottle_plan::{LiteralUse, Plan};
use cottle_types::{Result, Type, Value, input_is_immutable, input_text};

use super::{SessionState, Source};

/// What the literals of a prepared statement meant when they were first read, by text, type and modifier. Only those
/// are kept that other settings or another time could give another value.
#[derive(Default)]
pub(super) struct KeptLiterals(hashbrown::HashMap<(Box<str>, Type, i32), Value>);

/// An object's name is looked up anew each time, since a shared plan does not notice when that object is replaced.
fn is_kept(ty: Type) -> bool {
    !input_is_immutable(ty) && !ty.element().unwrap_or(ty).kind.is_object_name()
}

impl KeptLiterals {
    /// Reads a plan's literals now, for all its executions.
    pub fn of(state: &SessionState, plan: &Plan, source: Source<'_>) -> Result<Self> {
        let mut kept = Self::default();
        if plan.parameters[plan.client_parameters..].iter().copied().any(is_kept) {
            state.add_literals(plan, source, Some(&mut kept), &mut Vec::new())?;
        }
        Ok(kept)
    }

    fn read(&mut self, state: &SessionState, text: &str, ty: Type, typmod: i32) -> Result<Value> {
        use hashbrown::hash_map::Entry;
        Ok(match self.0.entry((text.into(), ty, typmod)) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(input_text(ty, typmod, text, state)?).clone(),
        })
    }
}

impl SessionState {
    /// The parameters of a plan whose statement takes none from the client: the values of its literals.
    #[inline]
    pub fn literal_values(&self, plan: &Plan, source: Source<'_>) -> Result<Vec<Value>> {
        let mut parameters = Vec::new();
        self.add_literals(plan, source, None, &mut parameters).map(|()| parameters)
    }

    /// Adds the values of the literals to the client's parameters.
    pub(super) fn add_literals(
        &self,
        plan: &Plan,
        source: Source<'_>,
        mut kept: Option<&mut KeptLiterals>,
        parameters: &mut Vec<Value>,
    ) -> Result<()> {
        let mut read = |text: &str, ty: Type, typmod: i32| match &mut kept {
            Some(kept) if is_kept(ty) => kept.read(self, text, ty, typmod),
            _ => input_text(ty, typmod, text, self),
        };
        parameters.resize(plan.parameters.len(), Value::Null);
        for (usage, literal) in plan.literals.iter().zip(&source.fingerprint.literals) {
            if let LiteralUse::Parameter { slot, ty, typmod } = *usage {
                parameters[slot] =
                    read(&literal.text(source.text)?, ty, typmod).map_err(|error| error.at(literal.span.start))?;
            }
        }
        for input in &plan.inputs {
            parameters[input.slot] = read(&input.text, input.ty, input.typmod)?;
        }
        Ok(())
    }
}
