-- list tables * 20
select c.relname, c.relkind from pg_class c join pg_namespace n on n.oid = c.relnamespace where n.nspname = 'forms' and c.relkind in ('r', 'v') order by 1
-- describe a table * 100
select a.attname, format_type(a.atttypid, a.atttypmod), a.attnotnull, pg_get_expr(d.adbin, d.adrelid)
from pg_attribute a left join pg_attrdef d on (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
where a.attrelid = 'forms.form{n}'::regclass and a.attnum > 0 and not a.attisdropped order by a.attnum
-- indexes of a table * 100
select pg_get_indexdef(indexrelid), indisunique from pg_index where indrelid = 'forms.form{n}'::regclass order by 1
-- all foreign keys * 10
select conname, pg_get_constraintdef(oid) from pg_constraint where contype = 'f' and connamespace = 'forms'::regnamespace order by 1
-- standard columns * 40
select column_name, data_type, is_nullable from information_schema.columns where table_schema = 'forms' and table_name = 'form{n}' order by ordinal_position
-- standard keys * 10
select k.column_name from information_schema.table_constraints t
join information_schema.key_column_usage k using (constraint_schema, constraint_name)
where t.table_schema = 'forms' and t.table_name = 'form{n}' and t.constraint_type = 'PRIMARY KEY'
-- look up a type * 200
select t.oid, t.typname, t.typarray from pg_type t where t.oid = to_regtype('timestamptz')
-- create and drop! * 40
create table scratch{n} (id int primary key, patient int references patients, note text); drop table scratch{n}
