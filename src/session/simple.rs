//! The simple protocol: a text of any number of statements, each run whole.

use cottle_parser::Fingerprint;
use cottle_types::{Result, current_timestamp};

use super::{Session, ends_a_failure, is_syntax_error};
use crate::statement::{Arguments, Block, Execution, Parsed, Reply, Source, Tag, shifted};

impl Session {
    /// Runs each statement in turn, until one fails. `fingerprint` is scratch space.
    pub(super) fn run_all(&mut self, text: &str, fingerprint: &mut Fingerprint) -> Result<()> {
        cottle_parser::fingerprint(text, fingerprint);
        let is_compound = fingerprint.next.is_some();
        self.state.blocks.set_compound(is_compound);
        if is_compound {
            let now = current_timestamp;
            self.check_syntax(text).inspect_err(|_| self.state.backend.note_statement(text, now(), now()))?;
        }
        let mut offset = 0;
        loop {
            self.begin_statement(text)?;
            let source = Source { text: &text[offset..], fingerprint, parameter_types: None };
            let tag = self.run_one(source).map_err(|error| shifted(error, offset))?;
            // The last tag follows the commit, which may yet fail.
            if fingerprint.next.is_none() && self.state.blocks.current() == Block::Implicit {
                self.state.commit_after_statement()?;
            }
            self.end_statement(tag);
            let Some(next) = fingerprint.next else { return Ok(()) };
            offset += next;
            cottle_parser::fingerprint(&text[offset..], fingerprint);
        }
    }

    /// No statement of a query runs if any is malformed. One that has a plan is known to be well formed.
    fn check_syntax(&mut self, text: &str) -> Result<()> {
        let mut fingerprint = Fingerprint::default();
        for range in cottle_parser::split(text) {
            let text = &text[range.clone()];
            cottle_parser::fingerprint(text, &mut fingerprint);
            self.state.cache_key(Source { text, fingerprint: &fingerprint, parameter_types: None }, &mut self.key);
            if self.state.cluster.plans.find(&self.key, text, &fingerprint.literals).is_none()
                && let Some(error) = cottle_parser::parse(text).err().filter(is_syntax_error)
            {
                return Err(shifted(error, range.start));
            }
            cottle_fiber::cooperate();
        }
        Ok(())
    }

    fn run_one(&mut self, source: Source<'_>) -> Result<Option<Tag>> {
        let mut reply = Reply { client: Some(&self.state.client), formats: &[], describes: true, spool: None };
        if source.fingerprint.is_query {
            self.check_query_usable(&source.text[..source.fingerprint.statement.end])?;
            self.state.reading();
        }
        loop {
            match self.state.look_up(source, &mut self.key)? {
                Parsed::Empty => {
                    self.state.client.borrow_mut().empty_query();
                    return Ok(None);
                }
                Parsed::Command(command) => {
                    if !ends_a_failure(&command) {
                        self.check_usable()?;
                    }
                    return self.state.run_command(&command, Arguments::None, &mut reply).map(Some);
                }
                Parsed::Query(compiled) if self.state.lock_plan(&compiled)? => {
                    let parameters = self.state.literal_values(compiled.plan(), source)?;
                    return Execution::start(&self.state, compiled, parameters)?.run(&self.state, &mut reply).map(Some);
                }
                Parsed::Query(_) => {}
            }
        }
    }
}
