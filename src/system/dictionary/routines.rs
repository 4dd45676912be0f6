//! Functions, procedures and aggregates, whether built in or the users' own.

use cottle_catalog::*;
use cottle_types::{AggregateKind, Oid, Result, Type};

use super::{Dictionary, Scan, Source, by_name, by_oid, options, routines_by_schema, vector};
use crate::system::array;
use crate::system::definitions::Tree;
use crate::system::fixed::language;
use crate::system::shared::acl;
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_proc",
        oid: 1255,
        row_type: 14_313,
        columns: "oid oid, proname name, pronamespace oid, proowner oid, prolang oid, procost float4, prorows float4, \
            provariadic oid, prosupport regproc = 0, prokind char, prosecdef bool, proleakproof bool, proisstrict bool, \
            proretset bool, provolatile char, proparallel char, pronargs int2, pronargdefaults int2, prorettype oid, \
            proargtypes oidvector, proallargtypes _oid, proargmodes _char, proargnames _text, \
            proargdefaults pg_node_tree, protrftypes _oid = null, prosrc text, probin text = null, \
            prosqlbody pg_node_tree, proconfig _text, proacl _aclitem",
        keys: &[("oid", by_oid), ("proname", by_name), ("pronamespace", routines_by_schema)],
        describe: |scan, source| match source {
            Source::Object(Object::Routine(routine)) if aggregate_kind(source).is_some() => {
                describe(scan, routine, b'a')
            }
            Source::Object(Object::Routine(routine)) => {
                describe(scan, routine, if routine.is_procedure { b'p' } else { b'f' })
            }
            Source::Function(function) if function.aggregate_kind().is_some() => {
                describe(scan, &Routine::of_function(function), b'a')
            }
            Source::Function(function) if function.window_function().is_some() => {
                describe(scan, &Routine::of_function(function), b'w')
            }
            Source::Function(function) => describe(scan, &Routine::of_function(function), b'f'),
            _ => Ok(()),
        },
    },
    Dictionary {
        name: "pg_aggregate",
        oid: 2600,
        row_type: 14_125,
        columns: "aggfnoid regproc, aggkind char, aggnumdirectargs int2, aggtransfn regproc = 0, aggfinalfn regproc = 0, \
            aggcombinefn regproc = 0, aggserialfn regproc = 0, aggdeserialfn regproc = 0, aggmtransfn regproc = 0, \
            aggminvtransfn regproc = 0, aggmfinalfn regproc = 0, aggfinalextra bool = f, aggmfinalextra bool = f, \
            aggfinalmodify char = r, aggmfinalmodify char = r, aggsortop oid = 0, aggtranstype oid = 0, \
            aggtransspace int4 = 0, aggmtranstype oid = 0, aggmtransspace int4 = 0, agginitval text = null, \
            aggminitval text = null",
        keys: &[("aggfnoid", by_oid)],
        describe: |scan, source| match aggregate_kind(source) {
            Some((oid, AggregateKind::Plain)) => emit!(scan.out, oid, b'n', 0),
            Some((oid, AggregateKind::OrderedSet { direct })) => emit!(scan.out, oid, b'o', direct),
            Some((oid, AggregateKind::Hypothetical)) => emit!(scan.out, oid, b'h', 1),
            None => Ok(()),
        },
    },
];

/// The OID and the kind of an aggregate.
fn aggregate_kind(source: Source<'_>) -> Option<(Oid, AggregateKind)> {
    match source {
        Source::Function(function) => Some((function.oid, function.aggregate_kind()?)),
        Source::Object(Object::Routine(routine)) => Some((routine.oid, routine.native()?.aggregate_kind()?)),
        Source::Object(_) | Source::Type(_) | Source::OtherBuiltIns | Source::Collation(_) => None,
    }
}

fn describe(scan: &mut Scan<'_>, routine: &Routine, kind: u8) -> Result<()> {
    let all = || routine.parameters.iter();
    let (has_modes, has_names) = (all().any(|it| it.mode != ParameterMode::In), all().any(|it| !it.name.is_empty()));
    let variadic = all().find(|it| it.mode == ParameterMode::Variadic).map(|it| it.ty.element().unwrap_or(it.ty).oid);
    let defaults = all().filter(|it| it.default.is_some()).count();
    let source = if let RoutineBody::Source { text } = &routine.body { Some(&**text) } else { None };
    emit!(
        scan.out,
        routine.oid,
        &*routine.name,
        routine.schema,
        routine.owner,
        language(routine.language).0,
        routine.cost,
        if routine.returns_set { routine.rows } else { 0.0 },
        variadic.unwrap_or(Oid::INVALID),
        kind,
        routine.security_definer,
        routine.leakproof,
        routine.strict,
        routine.returns_set,
        b"isv"[routine.volatility as usize],
        b"urs"[routine.parallel as usize],
        routine.inputs().count(),
        defaults,
        routine.result.oid,
        vector(Type::OID, routine.inputs().map(|it| it.ty.oid))?,
        has_modes.then(|| array(Type::OID, all().map(|it| it.ty.oid))),
        has_modes.then(|| array(Type::CHAR, all().map(|it| b"iobvt"[it.mode as usize]))),
        has_names.then(|| array(Type::TEXT, all().map(|it| &*it.name))),
        (defaults > 0).then(|| Tree::Default.of(routine.oid, 0)),
        source.unwrap_or_default(),
        source.is_none().then(|| Tree::Query.of(routine.oid, 0)),
        options(&routine.settings),
        acl(scan.state, &routine.acl),
    )
}
