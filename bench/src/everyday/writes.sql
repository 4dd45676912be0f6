-- single inserts! * 500
insert into imports (id, patient, line) values ({n}, {n}, 'line {n}') returning id
-- single updates! * 500
update supplies set on_hand = on_hand - 1, counted = now() where id = {n}7 returning on_hand
-- savepoint for each row! * 300
savepoint attempt; insert into imports (id, line) values ({n}, 'kept'); release attempt
-- copy rows!
insert into imports select id, patient, remark from visits where id <= 60000
-- update every row!
update supplies set on_hand = on_hand * 2
-- lengthen every row!
update supplies set shelf = shelf || ', second floor, behind the dispensary'
-- update an indexed column!
update visits set starts = starts + interval '1 hour' where doctor <= 400
-- update from a join!
update supplies s set on_hand = t.visits from (select patient, count(*) as visits from visits group by 1) t where t.patient = s.id
-- update with triggers!
update wards set beds = beds + id % 2
-- upsert!
insert into supplies select g, 5, 'new' from generate_series(60001, 100000) g on conflict (id) do update set on_hand = supplies.on_hand + excluded.on_hand
-- merge!
merge into supplies s using (select id * 2 as id, archived from patients) p on p.id = s.id
when matched and p.archived then delete when matched then update set on_hand = 0 when not matched then insert values (p.id, 1, 'new')
-- delete by a condition!
delete from charges where amount < 200
-- delete with a cascade!
delete from patients where id % 20 = 0
-- move to an archive!
with gone as (delete from visits where starts < '2021-06-01+00' returning id, patient, remark) insert into imports select * from gone
-- deferred checks!
set constraints all deferred;
insert into imports select g, 100000 + g, null from generate_series(1, 10000) g;
insert into patients select 100000 + g, 1, 'New', 'new' || g, '2000-01-01', '{}', false from generate_series(1, 10000) g;
set constraints all immediate
-- take from a queue! * 300
update reminders set sent = true where id in (select id from reminders where not sent order by due, id limit 5 for update skip locked)
-- migration!
alter table supplies add column minimum int not null default 3; create index on supplies (shelf); alter table supplies alter on_hand type bigint
