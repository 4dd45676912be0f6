//! Functions that ask about the catalog's objects: their types, comments and visibility.

use cottle_catalog::{Object, PG_CATALOG};
use cottle_types::{Builder, Column, Datum, Environment, Oid, Result, Row, RowSource, StoredRows, Type, Value};

use super::dictionary::{class, describe_object, operator_by_oid};
use super::object_names::{
    built_in_type_is_hidden, is_visible, routine_by_oid, routine_is_visible, search_path, type_is_visible,
};
use super::shared::{SHARED_COMMENTS, role_name};
use crate::statement::{DeclareWithSession, SessionRowFunction, SessionState};

const COMMENTS: Oid = Oid(2609);

fn format_type(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let Some(oid) = a.optional(0).map(|_| a.oid(0)) else { return out.put(Datum::Null) };
    let modifier = a.optional(1).map(|modifier| modifier.int() as i32);
    let ty = Type::from_oid(oid).or_else(|| a.environment().resolve_type(oid).ok());
    out.put(match ty.map(|ty| (ty, ty.element().unwrap_or(ty), if ty.is_array() { "[]" } else { "" })) {
        // The bare SQL names of these two mean a length of one.
        Some((_, Type::BPCHAR, brackets)) if modifier == Some(-1) => format!("bpchar{brackets}"),
        Some((_, Type::BIT, brackets)) if modifier == Some(-1) => format!("\"bit\"{brackets}"),
        Some((ty, ..)) => a.environment().type_name(ty, modifier.unwrap_or(-1)),
        None => (if oid == Oid::INVALID { "-" } else { "???" }).into(),
    })
}

/// The comment on an object or one of its columns, if the object is of the kind that `class` holds.
fn comment(state: &SessionState, a: &Row<'_>, catalog: Oid, class: Option<Oid>, column: i64) -> Result<Value> {
    let rows = super::look_up(state, catalog, "objoid", &a.oid(0).into())?;
    let fits =
        |row: &&Vec<Value>| class.is_none_or(|class| row[1] == class.into()) && row[2].as_int().unwrap_or(0) == column;
    Ok(rows.iter().find(fits).and_then(|row| row.last().cloned()).unwrap_or_default())
}

/// The catalog that the second argument names.
fn named_class(state: &SessionState, a: &Row<'_>) -> Option<Oid> {
    let catalog = state.catalog();
    a.optional(1).map(|name| catalog.named(PG_CATALOG, name.text()).map_or(Oid::INVALID, Object::oid))
}

/// Whether the object's bare name finds it, for each row. The search path is worked out once.
fn visibility<const CLASS: u32>(
    state: &SessionState,
    _: &cottle_types::Call<'_>,
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
) -> Result<()> {
    let (catalog, path) = (state.catalog(), search_path(state));
    let visible = |oid: Oid| match Type::from_oid(oid).filter(|_| Oid(CLASS) == class::TYPE) {
        Some(ty) => Some(!built_in_type_is_hidden(&catalog, &path, ty)),
        None if Oid(CLASS) == class::TYPE => catalog.type_owner(oid).map(|it| type_is_visible(&catalog, &path, it)),
        None if Oid(CLASS) == class::ROUTINE => {
            routine_by_oid(&catalog, oid).map(|it| routine_is_visible(&catalog, &path, &it))
        }
        None => catalog.type_owner(oid).map(|object| is_visible(&catalog, &path, object)),
    };
    (0..rows).try_for_each(|row| {
        out.put(if arguments[0].is_null(row) { None } else { visible(Oid(arguments[0].int(row) as u32)) })
    })
}

fn options_to_table(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (mut names, mut values) = (Column::of(Type::TEXT), Column::of(Type::TEXT));
    for option in a.array(0).iter() {
        let (name, value) =
            option.text().split_once('=').map_or((option.text(), None), |(name, value)| (name, Some(value)));
        names.put(name).and(values.put(value))?;
    }
    Ok(StoredRows::boxed(vec![names, values]))
}

/// With their categories, which are those of PostgreSQL's manual. Unreserved ones are ordinary names here.
fn keywords(_: &Row<'_>) -> Result<Box<dyn RowSource>> {
    use cottle_parser::Reservation;
    let mut columns = [Type::TEXT, Type::CHAR, Type::BOOL, Type::TEXT, Type::TEXT].map(Column::of);
    let mut words: Vec<_> = cottle_types::reserved_words().chain(cottle_parser::unreserved_keywords()).collect();
    words.sort_unstable();
    for word in words {
        let (code, description) = match cottle_parser::reservation(word) {
            Reservation::None => (b'U', "unreserved"),
            Reservation::ColumnOnly => (b'C', "unreserved (cannot be function or type name)"),
            Reservation::FunctionOnly => (b'T', "reserved (can be function or type name)"),
            Reservation::Full => (b'R', "reserved"),
        };
        let is_bare = !cottle_parser::needs_as(word);
        columns
            .iter_mut()
            .zip(super::row![
                word,
                code,
                is_bare,
                description,
                if is_bare { "can be bare label" } else { "requires AS" }
            ])
            .for_each(|(column, value)| column.push_value(&value));
    }
    Ok(StoredRows::boxed(columns.into()))
}

const SCALARS: &[(&str, SessionRowFunction)] = &[
    ("obj_description(oid) text", |state, a, out| out.put(comment(state, a, COMMENTS, None, 0)?)),
    ("obj_description(oid, name) text", |state, a, out| {
        out.put(comment(state, a, COMMENTS, named_class(state, a), 0)?)
    }),
    ("col_description(oid, int4) text", |state, a, out| {
        out.put(comment(state, a, COMMENTS, Some(class::RELATION), a.int(1))?)
    }),
    ("shobj_description(oid, name) text", |state, a, out| {
        out.put(comment(state, a, SHARED_COMMENTS, named_class(state, a), 0)?)
    }),
    ("pg_describe_object(oid, oid, int4) text", describe_object),
    ("pg_get_userbyid(oid) name", |state, a, out| {
        out.put(role_name(state, a.oid(0)).unwrap_or_else(|| format!("unknown (OID={})", a.oid(0))))
    }),
    ("oidvectortypes(oidvector) text", |_, a, out| {
        let name =
            |oid: Datum<'_>| Ok(a.environment().type_name(a.environment().resolve_type(Oid(oid.int() as u32))?, -1));
        out.put(a.array(0).iter().map(name).collect::<Result<Vec<_>>>()?.join(", "))
    }),
    ("pg_basetype(regtype) regtype", |state, a, out| {
        out.put(state.resolve_type(a.oid(0)).ok().map(|ty| state.catalog().base_type(ty, -1).0.oid))
    }),
    ("pg_collation_is_visible(oid) bool", |state, a, out| {
        out.put(state.catalog().collation(a.oid(0)).map(|it| super::object_names::collation_is_visible(state, it)))
    }),
    ("pg_collation_actual_version(oid) text", |state, a, out| {
        let (catalog, oid) = (state.catalog(), a.oid(0));
        let of_database =
            catalog.database(state.backend.database.oid).filter(|_| oid == cottle_catalog::DEFAULT_COLLATION);
        match of_database.map(|database| &database.locale).or(catalog.collation(oid).map(|found| &found.locale)) {
            Some(locale) => out.put(locale.version()),
            None => cottle_types::bail!(UNDEFINED_OBJECT, "collation with OID {oid} does not exist"),
        }
    }),
    ("pg_database_collation_actual_version(oid) text", |state, a, out| match state.catalog().database(a.oid(0)) {
        Some(database) => out.put(database.locale.version()),
        None => cottle_types::bail!(UNDEFINED_OBJECT, "database with OID {} does not exist", a.oid(0)),
    }),
    ("pg_operator_is_visible(oid) bool", |state, a, out| {
        out.put(operator_by_oid(&state.catalog(), a.oid(0)).map(|it| search_path(state).contains(&it.schema)))
    }),
    ("pg_opclass_is_visible(oid) bool", |state, a, out| {
        let schema = state.catalog().operator_classes().find(|class| class.oid == a.oid(0)).map(|class| class.schema);
        out.put(schema.map(|schema| search_path(state).contains(&schema)))
    }),
    ("pg_my_temp_schema() oid", |state, _, out| out.put(state.temporary.schema().unwrap_or_default())),
    ("pg_is_other_temp_schema(oid) bool", |state, a, out| {
        let is_temporary = state.current_catalog().object(a.oid(0)).is_some_and(|it| it.name().starts_with("pg_temp_"));
        out.put(is_temporary && state.temporary.schema() != Some(a.oid(0)))
    }),
    ("pg_relation_is_publishable(regclass) bool", |state, a, out| {
        let catalog = state.catalog();
        let is_kept =
            |table: &cottle_catalog::Table| table.query().is_none() && !table.is_temporary() && !table.unlogged;
        out.put(catalog.relation(a.oid(0)).map(|it| it.table.schema != PG_CATALOG && is_kept(&it.table)))
    }),
    ("pg_tablespace_location(oid) text", |_, _, out| out.put("")),
];

pub(super) fn declare(builder: &mut Builder) {
    for (signature, function) in SCALARS {
        builder.session_scalar(signature, *function).stable();
    }
    builder.scalar("format_type(oid, int4) text", format_type).stable().lax();
    builder.session_kernel("pg_table_is_visible(oid) bool", visibility::<{ class::RELATION.0 }>).stable();
    builder.session_kernel("pg_type_is_visible(oid) bool", visibility::<{ class::TYPE.0 }>).stable();
    builder.session_kernel("pg_function_is_visible(oid) bool", visibility::<{ class::ROUTINE.0 }>).stable();
    builder.set("pg_options_to_table(options_array text[]) (option_name text, option_value text)", options_to_table);
    builder.set("pg_available_extensions() (name name, default_version text, comment text)", |_| {
        let mut batch = cottle_types::Batch::new(&[Type::NAME, Type::TEXT, Type::TEXT]);
        super::fixed::extensions()
            .for_each(|(name, version, comment)| batch.push_row(&[name, version, comment].map(Value::from)));
        Ok(StoredRows::boxed(batch.columns))
    });
    builder.set("pg_get_keywords() (word text, catcode char, barelabel bool, catdesc text, baredesc text)", keywords);
    // No object of these kinds exists.
    for kind in ["conversion", "opfamily", "statistics_obj", "ts_config", "ts_dict", "ts_parser", "ts_template"] {
        builder.scalar(format!("pg_{kind}_is_visible(oid) bool").leak(), |_, out| out.put(Datum::Null)).stable();
    }
}
