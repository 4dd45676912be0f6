//! Constraints, which our catalog keeps with the table, index, domain or trigger that enforces each.

use cottle_catalog::{Check, Deferral, ForeignKey, Index, IndexKey, NotNull, Object, ReferentialAction};
use cottle_types::{Oid, Result, Type, find_operator};

use super::{Dictionary, Scan, Source, by_oid, by_table, numbers, object};
use crate::system::array;
use crate::system::definitions::Tree;
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[Dictionary {
    name: "pg_constraint",
    oid: 2606,
    row_type: 14_177,
    columns: "oid oid, conname name, connamespace oid, contype char, condeferrable bool, condeferred bool, \
        conenforced bool, convalidated bool, conrelid oid, contypid oid, conindid oid, conparentid oid = 0, \
        confrelid oid, confupdtype char, confdeltype char, confmatchtype char, conislocal bool = t, \
        coninhcount int2 = 0, connoinherit bool, conperiod bool = f, conkey _int2, confkey _int2, conpfeqop _oid, \
        conppeqop _oid, conffeqop _oid, confdelsetcols _int2, conexclop _oid = null, conbin pg_node_tree",
    keys: &[("oid", by_oid), ("conrelid", by_table), ("confrelid", by_table), ("contypid", by_oid)],
    describe: |scan, source: Source<'_>| {
        let holder = object!(source);
        constraints(holder).iter().try_for_each(|constraint| describe(scan, holder, constraint))
    },
}];

pub(in crate::system) struct Constraint<'a> {
    pub oid: Oid,
    pub name: &'a str,
    pub rule: Rule<'a>,
    pub deferral: Deferral,
    pub enforced: bool,
    pub validated: bool,
    pub comment: Option<&'a str>,
}

#[derive(Clone, Copy)]
pub(in crate::system) enum Rule<'a> {
    /// With the column's position, unless it is a domain's.
    NotNull(Option<usize>),
    Check(&'a Check),
    Key(&'a Index),
    Foreign(&'a ForeignKey),
    Trigger,
}

impl<'a> Constraint<'a> {
    fn new(oid: Oid, name: &'a str, rule: Rule<'a>, comment: &'a Option<String>) -> Self {
        let (deferral, comment) = (Deferral::NotDeferrable, comment.as_deref());
        Self { oid, name, rule, deferral, enforced: true, validated: true, comment }
    }

    fn of_check(check: &'a Check) -> Self {
        let Check { enforced, validated, .. } = *check;
        Self { enforced, validated, ..Self::new(check.oid, &check.name, Rule::Check(check), &check.comment) }
    }

    fn of_not_null(rule: &'a NotNull, position: Option<usize>, validated: bool) -> Self {
        Self { validated, ..Self::new(rule.oid, &rule.name, Rule::NotNull(position), &rule.comment) }
    }

    /// The positions of the columns of `table` that it constrains.
    pub fn columns(&self, table: Oid) -> Vec<usize> {
        match self.rule {
            Rule::NotNull(position) => position.into_iter().collect(),
            Rule::Check(check) => check.expression.columns_used(table).collect(),
            Rule::Key(index) => index.keys.iter().filter_map(IndexKey::column).collect(),
            Rule::Foreign(key) => key.columns.clone(),
            Rule::Trigger => Vec::new(),
        }
    }
}

/// Those that an object's own definition holds.
pub(in crate::system) fn constraints(holder: &Object) -> Vec<Constraint<'_>> {
    match holder {
        Object::Table(table) => {
            let not_null = table.live_columns().filter_map(|(position, column)| {
                Some(Constraint::of_not_null(column.not_null_constraint.as_ref()?, Some(position), column.not_null))
            });
            table.checks.iter().map(Constraint::of_check).chain(not_null).collect()
        }
        Object::Type(ty) if let Some(domain) = ty.domain() => {
            let not_null = domain.not_null.iter().map(|rule| Constraint::of_not_null(rule, None, true));
            domain.checks.iter().map(Constraint::of_check).chain(not_null).collect()
        }
        Object::Index(index) if let Some(key) = &index.constraint => {
            vec![Constraint {
                deferral: key.deferral,
                ..Constraint::new(key.oid, &index.name, Rule::Key(index), &key.comment)
            }]
        }
        Object::ForeignKey(key) => {
            let ForeignKey { deferral, enforced, validated, .. } = **key;
            vec![Constraint {
                deferral,
                enforced,
                validated,
                ..Constraint::new(key.oid, &key.name, Rule::Foreign(key), &key.comment)
            }]
        }
        Object::Trigger(trigger) if let Some(oid) = trigger.constraint => {
            vec![Constraint { deferral: trigger.deferral, ..Constraint::new(oid, &trigger.name, Rule::Trigger, &None) }]
        }
        Object::Schema(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => Vec::new(),
    }
}

fn describe(scan: &mut Scan<'_>, holder: &Object, constraint: &Constraint<'_>) -> Result<()> {
    let (subject, none) = (holder.table().and_then(|table| scan.catalog.object(table)).unwrap_or(holder), Oid::INVALID);
    let (table, domain) =
        if matches!(subject, Object::Type(_)) { (none, subject.oid()) } else { (subject.oid(), none) };
    let (kind, index, no_inherit) = match constraint.rule {
        Rule::NotNull(_) => (b'n', none, false),
        Rule::Check(check) => (b'c', none, check.no_inherit),
        Rule::Key(index) => (if index.is_primary() { b'p' } else { b'u' }, index.oid, true),
        Rule::Foreign(key) => (b'f', key.index, true),
        Rule::Trigger => (b't', none, true),
    };
    let foreign = if let Rule::Foreign(key) = constraint.rule { Some(key) } else { None };
    let action =
        |choose: fn(&ForeignKey) -> ReferentialAction| foreign.map_or(b' ', |key| b"arcnd"[choose(key) as usize]);
    let columns = constraint.columns(table);
    let equalities = foreign.zip(subject.columns()).map(|(_, all)| {
        let equality = |ty: Type| {
            let built_in = |ty: Type| find_operator("=", Some(ty), ty).map(|operator| operator.oid);
            let mut defined = scan.catalog.operators_named("=").filter(|it| it.left == Some(ty) && it.right == ty);
            let ty = match ty.kind {
                cottle_types::Kind::RANGE => Type::ANYRANGE,
                cottle_types::Kind::MULTIRANGE => Type::ANYMULTIRANGE,
                _ => ty,
            };
            built_in(ty).or_else(|| Some(defined.next()?.oid)).or_else(|| built_in(Type::TEXT))
        };
        array(Type::OID, columns.iter().map(|position| equality(all[*position].ty.base())))
    });
    emit!(
        scan.out,
        constraint.oid,
        constraint.name,
        subject.schema(),
        kind,
        constraint.deferral != Deferral::NotDeferrable,
        constraint.deferral == Deferral::InitiallyDeferred,
        constraint.enforced,
        constraint.validated,
        table,
        domain,
        index,
        foreign.map_or(none, |key| key.parent),
        action(|key| key.on_update),
        action(|key| key.on_delete),
        foreign.map_or(b' ', |key| if key.match_full { b'f' } else { b's' }),
        no_inherit,
        (!columns.is_empty()).then(|| numbers(&columns)),
        foreign.map(|key| numbers(&key.parent_columns)),
        equalities.clone(),
        equalities.clone(),
        equalities,
        foreign.filter(|key| !key.set_on_delete.is_empty()).map(|key| numbers(&key.set_on_delete)),
        (kind == b'c').then(|| Tree::Condition.of(constraint.oid, 0)),
    )
}
