-- sort
select whole from name order by whole offset 999990
-- index!
create index on name (whole)
-- first_page
select whole from name order by whole limit 20
-- range
select count(*) from name where whole >= 'mar' and whole < 'o'
-- group_in_order
select whole, count(*) from name group by whole order by whole offset 500000 limit 5
-- indexed_pages * 200
select whole from listed where whole > 'Ka' || chr(97 + {n} % 26) order by whole limit 20
-- indexed_distinct * 200
select distinct whole from listed where whole > 'Jo' || chr(97 + {n} % 26) order by whole limit 20
-- indexed_look_up * 200
select count(*) from listed where whole = (select whole from name where id = {n})
-- indexed_join
select count(*) from name join listed using (whole) where name.id <= 20000
-- indexed_insert!
insert into listed select -id, whole || ' Jr' from name where id <= 100000
