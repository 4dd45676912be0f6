//! EXPLAIN.

use std::time::Instant;

use cottle_optimizer::{ExplainFormat, ExplainOptions, Measurements};
use cottle_parser::command::{Explain, OptionValue, Origin};
use cottle_plan::{Node, ResultColumn};
use cottle_types::{Error, Result, Type, bail};

use crate::settings::{DEFINITIONS, boolean};
use crate::statement::{Arguments, Effect, Execution, Reply, SessionState, Tag, Utility, text_column};

impl Utility for Explain {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, arguments: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        explain(state, self, arguments, reply)
    }

    fn may_return_rows(&self) -> bool {
        true
    }

    fn columns(&self, _: &SessionState, _: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        Ok(Some(vec![column(self)?]))
    }

    fn parameter_types(
        &self,
        state: &SessionState,
        text: &str,
        declared: &[Option<Type>],
    ) -> Result<Option<Vec<Type>>> {
        let Origin::Query(query) = &self.subject else { return Ok(None) };
        state.inner_parameter_types(query, text, declared)
    }
}

/// What is asked for. The options that are not given follow ANALYZE.
#[derive(Default)]
struct Request {
    layout: ExplainOptions,
    analyze: bool,
    generic_plan: bool,
    settings: bool,
    timing: Option<bool>,
    buffers: Option<bool>,
    summary: Option<bool>,
}

fn request(explain: &Explain) -> Result<Request> {
    let mut request = Request::default();
    for (name, value) in &explain.options {
        let text = if let OptionValue::Text(text) = value { text } else { "on" };
        let flag = || boolean(text).ok_or_else(|| Error::syntax(format!("{name} requires a Boolean value")));
        match (&**name, text) {
            ("analyze" | "analyse", _) => request.analyze = flag()?,
            ("verbose", _) => request.layout.verbose = flag()?,
            ("costs", _) => request.layout.costs = flag()?,
            ("timing", _) => request.timing = Some(flag()?),
            ("buffers", _) => request.buffers = Some(flag()?),
            ("summary", _) => request.summary = Some(flag()?),
            ("settings", _) => request.settings = flag()?,
            ("generic_plan", _) => request.generic_plan = flag()?,
            ("format", "text") => request.layout.format = ExplainFormat::Text,
            ("format", "json") => request.layout.format = ExplainFormat::Json,
            ("format", "yaml") => request.layout.format = ExplainFormat::Yaml,
            ("format", "xml") => request.layout.format = ExplainFormat::Xml,
            ("format", _) => {
                bail!(INVALID_PARAMETER_VALUE, "unrecognized value for EXPLAIN option \"format\": \"{text}\"")
            }
            ("serialize", "none") => {}
            ("wal" | "memory" | "serialize", _) => {
                if boolean(text) != Some(false) {
                    return Err(Error::unsupported(format!("EXPLAIN ({})", name.to_uppercase())));
                }
            }
            _ => bail!(SYNTAX_ERROR, "unrecognized EXPLAIN option \"{name}\""),
        }
    }
    if request.timing == Some(true) && !request.analyze {
        bail!(INVALID_PARAMETER_VALUE, "EXPLAIN option TIMING requires ANALYZE");
    }
    if request.generic_plan && request.analyze {
        bail!(INVALID_PARAMETER_VALUE, "EXPLAIN options ANALYZE and GENERIC_PLAN cannot be used together");
    }
    Ok(request)
}

/// The settings that bear on a plan and do not have their built-in values.
fn changed_settings(state: &SessionState) -> Vec<(&'static str, String)> {
    const OTHERS: [&str; 5] =
        ["auto_analyze", "max_parallel_workers_per_gather", "min_parallel_table_scan_size", "search_path", "work_mem"];
    let settings = state.settings();
    let relevant =
        DEFINITIONS.iter().filter(|setting| setting.name.starts_with("enable_") || OTHERS.contains(&setting.name));
    relevant
        .filter_map(|setting| {
            Some((setting.name, settings.text(setting.name).filter(|text| *text != setting.default)?.into()))
        })
        .collect()
}

fn column(explain: &Explain) -> Result<ResultColumn> {
    let ty = if request(explain)?.layout.format == ExplainFormat::Json { Type::JSON } else { Type::TEXT };
    Ok(ResultColumn { ty, base: ty, ..text_column("QUERY PLAN") })
}

fn explain(state: &SessionState, explain: &Explain, arguments: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
    let (request, start) = (request(explain)?, Instant::now());
    let (compiled, parameters) = match &explain.subject {
        Origin::Query(query) if request.generic_plan => {
            let compiled = state.compile_once(|resolver, options| {
                cottle_optimizer::compile(
                    query,
                    resolver,
                    &cottle_optimizer::Options { allow_parameters: true, ..*options },
                )
            });
            (compiled?, Vec::new())
        }
        subject => state.plan_origin(subject, arguments)?,
    };
    let mut compiled = state.plan_for_values(compiled, &parameters)?;
    let summary = request.summary.unwrap_or(request.analyze);
    let (planning_time, mut execution_time, mut execution) = (summary.then(|| start.elapsed()), None, None);
    if request.analyze {
        // Pages are counted by thread.
        cottle_fiber::leave_worker();
        let start = Instant::now();
        let running = execution.insert(Execution::start(state, compiled, parameters.clone())?.profiled()?);
        while running.next(state, state)?.is_some() {}
        (compiled, execution_time) = (running.compiled.clone(), summary.then(|| start.elapsed()));
    }
    let counts = execution.as_ref().and_then(Execution::profile).map(|profile| |node: &Node| profile.counts(node));
    let measurements = Measurements {
        counts: counts.as_ref().map(|counts| counts as _),
        timing: request.timing.unwrap_or(true),
        buffers: request.buffers.unwrap_or(true),
        planning_time,
        execution_time,
    };
    let layout =
        ExplainOptions { parameters, settings: request.settings.then(|| changed_settings(state)), ..request.layout };
    let lines = cottle_optimizer::explain(compiled.plan(), &layout, &measurements, state)?;
    reply.table(state, &[column(explain)?], lines.into_iter().map(|line| vec![line.into()]))?;
    Ok("EXPLAIN".into())
}
