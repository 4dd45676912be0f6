-- group by a nested field
select result #>> '{lab,site}', avg((result -> 'values' -> 0 ->> 'level')::int) from lab_results group by 1 order by 1
-- containment * 3
select count(*) from lab_results where result @> '{"urgent": true, "lab": {"bench": {n}}}'
-- path with a filter
select count(*) from lab_results where jsonb_path_exists(result, '$.values[*] ? (@.name == "salt" && @.level > 80)')
-- unnest elements
select item ->> 'name', max((item ->> 'level')::int) from lab_results, jsonb_array_elements(result -> 'values') item group by 1 order by 1
-- json_table
select sum(level) from lab_results, json_table(result, '$.values[*]' columns (level int path '$.level')) levels where id <= 20000
-- nested response * 100
select json_build_object('id', p.id, 'visits', (select json_agg(json_build_object('at', v.starts, 'minutes', v.minutes) order by v.starts) from visits v where v.patient = p.id))
from patients p where p.id between {n}0 and {n}9 order by p.id
-- rows as documents
select sum(length(to_jsonb(v)::text)) from visits v where id <= 40000
-- text round trip
select count(*) from lab_results where result::text::jsonb = result - 'absent' and id <= 30000
-- field of a large document * 10
select sum((findings -> 'slices' -> {n} ->> 'density')::int) from scans
-- set a field!
update lab_results set result = jsonb_set(result, '{lab,checked}', 'true') where id <= 20000
