//! EXPLAIN.

use cottle_optimizer::ExplainOptions;
use cottle_optimizer::plan::ResultColumn;
use cottle_parser::command::{Explain, OptionValue};
use cottle_types::{Error, Result, Type, bail};

use super::plan_origin;
use crate::session::{Reply, State, Tag, text_column};
use crate::settings::boolean;

fn options(explain: &Explain) -> Result<ExplainOptions> {
    let mut options = ExplainOptions { costs: true, ..ExplainOptions::default() };
    for (name, value) in &explain.options {
        let text = if let OptionValue::Text(text) = value { text } else { "on" };
        let flag = || boolean(text).ok_or_else(|| Error::syntax(format!("{name} requires a Boolean value")));
        match (&**name, text) {
            ("verbose", _) => options.verbose = flag()?,
            ("costs", _) => options.costs = flag()?,
            ("format", "text" | "json") => options.json = text == "json",
            ("format", "xml" | "yaml") => return Err(Error::unsupported(format!("EXPLAIN (FORMAT {text})"))),
            ("format", _) => {
                bail!(INVALID_PARAMETER_VALUE, "unrecognized value for EXPLAIN option \"format\": \"{text}\"")
            }
            (
                "analyze" | "buffers" | "timing" | "summary" | "settings" | "wal" | "memory" | "generic_plan"
                | "serialize",
                _,
            ) => {
                if flag()? {
                    return Err(Error::unsupported(format!("EXPLAIN ({})", name.to_uppercase())));
                }
            }
            _ => bail!(SYNTAX_ERROR, "unrecognized EXPLAIN option \"{name}\""),
        }
    }
    Ok(options)
}

pub(super) fn column(explain: &Explain) -> Result<ResultColumn> {
    Ok(ResultColumn { ty: if options(explain)?.json { Type::JSON } else { Type::TEXT }, ..text_column("QUERY PLAN") })
}

pub(super) fn explain(state: &State, explain: &Explain, reply: &mut Reply<'_>) -> Result<Tag> {
    let options = options(explain)?;
    let (compiled, parameters) = plan_origin(state, &explain.subject)?;
    let options = ExplainOptions { parameters, ..options };
    let lines = cottle_optimizer::explain(compiled.plan(), &options, state);
    let lines = if options.json { vec![lines.join("\n")] } else { lines };
    reply.table(state, &[column(explain)?], lines.into_iter().map(|line| vec![line.into()]))?;
    Ok("EXPLAIN".into())
}
