//! The statement that a routine's EXECUTE last ran, kept so that the same text is not read and looked up again.

use std::ops::Range;
use std::sync::Arc;

use cottle_parser::Fingerprint;
use cottle_types::{Field, Result, Type, Value, bail, input_is_immutable};

use super::rows::shape_of;
use super::{Nested, Parsed, Passed, Rows, SessionState, Source};
use crate::plan_cache::Compiled;

/// A longer text is not kept.
const LONGEST_KEPT: usize = 64 << 10;

/// A query or a write, whose plan is shared with the statements that differ from it only in their literals.
pub(crate) struct DynamicMemo {
    /// All that EXECUTE was given, and the part of it that is this statement.
    text: Box<str>,
    range: Range<usize>,
    fingerprint: Fingerprint,
    types: Vec<Option<Type>>,
    compiled: Arc<Compiled>,
    nested: Nested,
    shape: Option<Arc<[Field]>>,
    /// The values of its literals, once they are read, if nothing could give them others.
    literals: std::cell::OnceCell<Vec<Value>>,
}

impl DynamicMemo {
    /// Plans a part of `text`, and locks its tables. It gives `None` for what is no query or write.
    pub fn new(
        state: &SessionState,
        text: &str,
        range: Range<usize>,
        parameters: &[(Type, Value)],
    ) -> Result<Option<Self>> {
        let (statement, mut fingerprint) = (&text[range.clone()], Fingerprint::default());
        cottle_parser::fingerprint(statement, &mut fingerprint);
        let types: Vec<_> = parameters.iter().map(|(ty, _)| Some(*ty)).collect();
        let source = Source { text: statement, fingerprint: &fingerprint, parameter_types: Some(&types) };
        let check_count = |count: usize| {
            if count > types.len() {
                bail!(UNDEFINED_PARAMETER, "there is no parameter ${}", types.len() + 1);
            }
            Ok(())
        };
        let compiled = loop {
            match state.look_up(source, &mut Vec::with_capacity(fingerprint.key.len() + 128))? {
                Parsed::Empty => return Ok(None),
                Parsed::Command(command) => {
                    let inferred = state.utility(&command).parameter_types(state, statement, &types)?;
                    return check_count(inferred.map_or(0, |inferred| inferred.len())).map(|()| None);
                }
                Parsed::Query(compiled) => {
                    check_count(compiled.plan().client_parameters)?;
                    if state.lock_plan(&compiled)? {
                        break compiled;
                    }
                }
            }
        };
        // A statement of a script keeps only its own text.
        let is_alone =
            text[..range.start].trim().is_empty() && cottle_parser::split(&text[range.end..]).next().is_none();
        let (text, range) = if is_alone { (text, range) } else { (statement, 0..statement.len()) };
        Ok(Some(Self {
            text: text.into(),
            range,
            fingerprint,
            types,
            shape: compiled.plan().result.as_deref().map(shape_of),
            nested: Nested::query(state, compiled.clone()),
            compiled,
            literals: Default::default(),
        }))
    }

    /// Whether it is small enough to keep, and plans may be kept at all.
    pub fn may_be_kept(&self, state: &SessionState) -> bool {
        self.text.len() <= LONGEST_KEPT && state.effective().plan_cache && state.cluster.plans.count(&self.compiled)
    }

    /// Whether it is this very statement, and its plan is still right. If so, its tables are locked.
    #[inline]
    pub fn serves(&self, state: &SessionState, text: &str, parameters: &[(Type, Value)]) -> Result<bool> {
        let is_same = *self.text == *text && self.types.iter().copied().eq(parameters.iter().map(|(ty, _)| Some(*ty)));
        Ok(is_same && state.effective().plan_cache && state.still_serves(&self.nested)?)
    }

    /// Starts it, by the plan that suits these values best.
    pub fn start(&self, state: &SessionState, parameters: Vec<(Type, Value)>, read_only: bool) -> Result<Rows> {
        let plan = self.compiled.plan();
        let mut values = Vec::with_capacity(plan.parameters.len());
        values.extend(parameters.into_iter().map(|(_, value)| value));
        if let Some(literals) = self.literals.get() {
            values.extend_from_slice(literals);
        } else if plan.parameters.len() > values.len() {
            let (given, text) = (values.len(), &self.text[self.range.clone()]);
            let source = Source { text, fingerprint: &self.fingerprint, parameter_types: None };
            state.add_literals(plan, source, None, &mut values)?;
            if plan.parameters[given..].iter().all(|ty| input_is_immutable(*ty) && !ty.may_be_domain()) {
                self.literals.get_or_init(|| values[given..].to_vec());
            }
        }
        Rows::of_plan(state, &self.compiled, self.shape.clone(), Passed { values, read_only })
    }
}
