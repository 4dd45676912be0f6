//! Functions, procedures and aggregates, whether built in or the users' own.

use cottle_catalog::*;
use cottle_types::{AggregateKind, Function, Oid, Result, Type, Variadic, quote_literal};

use super::{Dictionary, Scan, Source, by_name, by_oid, options, vector};
use crate::system::array;
use crate::system::definitions::Tree;
use crate::system::fixed::language;
use crate::system::shared::acl;
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_proc",
        oid: 1255,
        columns: "oid oid, proname name, pronamespace oid, proowner oid, prolang oid, procost float4, prorows float4, \
            provariadic oid, prosupport regproc = 0, prokind char, prosecdef bool, proleakproof bool, proisstrict bool, \
            proretset bool, provolatile char, proparallel char, pronargs int2, pronargdefaults int2, prorettype oid, \
            proargtypes oidvector, proallargtypes _oid, proargmodes _char, proargnames _text, \
            proargdefaults pg_node_tree, protrftypes _oid = null, prosrc text, probin text = null, \
            prosqlbody pg_node_tree, proconfig _text, proacl _aclitem",
        keys: &[("oid", by_oid), ("proname", by_name)],
        describe: |scan, source| match source {
            Source::Object(Object::Routine(routine)) => {
                describe(scan, routine, if routine.is_procedure { b'p' } else { b'f' })
            }
            Source::Function(function) if function.aggregate_kind().is_some() => {
                describe(scan, &as_routine(function), b'a')
            }
            Source::Function(function) if function.window_function().is_some() => {
                describe(scan, &as_routine(function), b'w')
            }
            Source::Function(function) => describe(scan, &as_routine(function), b'f'),
            _ => Ok(()),
        },
    },
    Dictionary {
        name: "pg_aggregate",
        oid: 2600,
        columns: "aggfnoid regproc, aggkind char, aggnumdirectargs int2, aggtransfn regproc = 0, aggfinalfn regproc = 0, \
            aggcombinefn regproc = 0, aggserialfn regproc = 0, aggdeserialfn regproc = 0, aggmtransfn regproc = 0, \
            aggminvtransfn regproc = 0, aggmfinalfn regproc = 0, aggfinalextra bool = f, aggmfinalextra bool = f, \
            aggfinalmodify char = r, aggmfinalmodify char = r, aggsortop oid = 0, aggtranstype oid = 0, \
            aggtransspace int4 = 0, aggmtranstype oid = 0, aggmtransspace int4 = 0, agginitval text = null, \
            aggminitval text = null",
        keys: &[("aggfnoid", by_oid)],
        describe: |scan, source| {
            let Source::Function(function) = source else { return Ok(()) };
            match function.aggregate_kind() {
                Some(AggregateKind::Plain) => emit!(scan.out, function.oid, b'n', 0),
                Some(AggregateKind::OrderedSet { direct }) => emit!(scan.out, function.oid, b'o', direct),
                Some(AggregateKind::Hypothetical) => emit!(scan.out, function.oid, b'h', 1),
                None => Ok(()),
            }
        },
    },
];

/// A built-in function as if it had been created.
pub(in crate::system) fn as_routine(function: &Function) -> Routine {
    let first_default = function.arguments.len() - function.defaults.len();
    let input = |(position, (&ty, name)): (usize, (&Type, &&str))| {
        let is_variadic = function.variadic != Variadic::No && position + 1 == function.arguments.len();
        let default = position.checked_sub(first_default).map(|index| function.defaults[index]);
        Parameter {
            name: (*name).into(),
            mode: if is_variadic { ParameterMode::Variadic } else { ParameterMode::In },
            ty: ty.array_type().filter(|_| is_variadic).unwrap_or(ty),
            default: default.map(|text| Sql::plain(format!("{}::{ty}", quote_literal(text)))),
        }
    };
    let outputs = function.outputs.iter();
    let outputs = outputs.map(|field| Parameter {
        name: field.name.clone(),
        mode: ParameterMode::Out,
        ty: field.ty,
        default: None,
    });
    Routine {
        oid: function.oid,
        schema: PG_CATALOG,
        name: function.name.to_string(),
        is_procedure: false,
        parameters: function
            .arguments
            .iter()
            .zip(&function.argument_names)
            .enumerate()
            .map(input)
            .chain(outputs)
            .collect(),
        result: function.result,
        returns_set: function.returns_set(),
        language: Language::Native,
        body: RoutineBody::Source { text: function.name.to_string() },
        volatility: function.volatility,
        strict: function.strict,
        security_definer: false,
        leakproof: function.properties.leakproof,
        parallel: Parallel::Safe,
        cost: function.properties.cost,
        rows: if function.returns_set() { 1000.0 } else { 0.0 },
        settings: Options::new(),
        extension: None,
        owner: BOOTSTRAP_ROLE,
        acl: None,
        comment: None,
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
